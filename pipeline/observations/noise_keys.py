"""From the keys ``noise``, ``dispersion``, ``sd`` and ``out_of`` to a series' `Noise`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.observations.noise import COUNTS, Family, Noise
from trajecta.pipeline.observations.observed import Observed, when
from trajecta.pipeline.observations.own_likelihood import OwnLikelihood
from trajecta.pipeline.observations.roughness import spread_by_roughness, spread_prior
from trajecta.pipeline.observations.series import Array, Series
from trajecta.pipeline.observations.settings import ObservationSettings
from trajecta.simulators import SimulatorError
from trajecta.simulators.function import user_function


def with_noise(
    series: Series,
    observed: Observed,
    settings: ObservationSettings,
    *,
    clock: Clock,
    directory: Path,
    middles: Mapping[str, float],
) -> Series:
    """The series with its noise, if it has any. ``middles`` are those of the parameters' ranges."""
    if settings.noise is None:
        return series
    family, key = cast(Family, settings.family), f"observations.{series.output}"
    _check_values(series, family, key, clock)
    values, (role, given) = series.values, settings.spread
    noise = Noise(family, values, np.zeros(len(values)))
    if family == "binomial":
        trials = _per_value(series, observed, settings, clock)
        _check_trials(series, trials, key, clock)
        shares = values / trials
        return replace(series, values=shares, noise=replace(noise, observed=shares, out_of=trials))
    if family == "own":
        own = _loaded(settings, f"{key}.noise", directory, middles)
        noise = replace(noise, own=own.for_series(series.times, values))
    if isinstance(given, str) and given in middles:
        noise = replace(noise, spread=noise.spread + middles[given], unknown=given)
    elif given is not None:
        noise = replace(noise, spread=_per_value(series, observed, settings, clock))
    elif role:
        noise = replace(
            noise,
            spread=noise.spread + spread_by_roughness(family, series.times, values),
            unknown=f"{series.output}_{role}",
            prior=spread_prior(family, values),
        )
        if noise.unknown in middles:
            raise InputError(
                f'{key}.{role}: there is a parameter "{noise.unknown}", which is the name of an '
                f'estimated {role}. Set {role} = "{noise.unknown}" to use it, or rename it.'
            )
    return replace(series, noise=noise)


def _loaded(
    settings: ObservationSettings, key: str, directory: Path, middles: Mapping[str, float]
) -> OwnLikelihood:
    assert settings.noise is not None
    try:
        found = user_function(settings.noise, directory)
        signature = inspect.signature(found.loaded)
    except (SimulatorError, ValueError) as error:
        raise InputError(f"{key}: {error}") from error
    own = OwnLikelihood(key, found.name, found.digest, function=found.portable, usual=middles)
    return own.taking(signature)


def _per_value(
    series: Series, observed: Observed, settings: ObservationSettings, clock: Clock
) -> Array:
    """A number for each compared value. Where reports are added up, so are their variances."""
    role, given = settings.spread
    key = f"observations.{series.output}.{role}"
    if isinstance(given, float):
        return np.full(len(series.times), given)
    assert observed.beside is not None
    starts = series.starts if observed.kind == series.kind == "new" else series.times - 1e-9
    first, last = (np.searchsorted(observed.times, t, "right") for t in (starts, series.times))
    parts = [observed.beside[a:b] for a, b in zip(first, last, strict=True)]
    for time, part in zip(series.times, parts, strict=True):
        if not (len(part) and (part > 0).all()):
            found = "missing" if np.isnan(part).any() or not len(part) else f"{part.min():g}"
            raise InputError(
                f"{key}: it is {found} at time {when(time, clock)}, where there is a value. Give a "
                "number above 0 there, or leave that value out."
            )
    if role == "dispersion":
        return np.array([part.sum() for part in parts])
    if settings.family == "lognormal":
        return np.array([np.sqrt(np.sum(part**2)) / len(part) for part in parts])
    return np.array([np.sqrt(np.sum(part**2)) for part in parts])


def _check_values(series: Series, family: Family, key: str, clock: Clock) -> None:
    values = series.values

    def refuse(wrong: NDArray[np.bool_], needs: str, fix: str) -> None:
        if wrong.any():
            first = int(np.argmax(wrong))
            more = f", and {wrong.sum() - 1:,} more" if wrong.sum() > 1 else ""
            raise InputError(
                f'{key}.noise: "{family}" needs {needs}, but the data has {values[first]:.10g} at '
                f"time {when(series.times[first], clock)}{more}. {fix}"
            )

    if family in COUNTS:
        refuse(values < 0, "counts of 0 or more", 'Correct the data, or use noise = "normal".')
        refuse(
            np.abs(values - values.round()) > 1e-9,
            "whole numbers",
            "Give the counts of positives, not their shares."
            if family == "binomial"
            else 'Give raw counts, not rates or averages, or use noise = "lognormal" or "normal".',
        )
    if family == "lognormal":
        refuse(
            values <= 0,
            "values above 0",
            'Use noise = "negative_binomial" for counts, or leave those out with since or at.',
        )


def _check_trials(series: Series, trials: Array, key: str, clock: Clock) -> None:
    for time, positives, tests in zip(series.times, series.values, trials, strict=True):
        if positives > tests or tests != round(tests):
            fault = "not a whole number" if tests != round(tests) else "fewer than the positives"
            raise InputError(
                f"{key}.out_of: at time {when(time, clock)} the data has {positives:g} out of "
                f"{tests:g}, which is {fault}. Correct the data, or check that column and out_of "
                "are not swapped."
            )

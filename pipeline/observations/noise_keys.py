"""From the keys ``noise``, ``dispersion``, ``sd`` and ``out_of`` to a series' `Noise`."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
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
from trajecta.pipeline.observations.spreads import pooled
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
    _check_values(series, settings, key, clock)
    values, (role, given) = series.values, settings.spread
    noise = Noise(family, values, np.zeros(len(values)))
    if family == "binomial":
        trials = _per_value(series, observed, settings, clock)
        _check_trials(series.times, values, trials, key, clock)
        shares = values / trials
        return replace(series, values=shares, noise=replace(noise, observed=shares, out_of=trials))
    if family == "own":
        own = _loaded(settings, f"{key}.noise", directory, middles)
        noise = replace(noise, own=own.for_series(series.times, values))
        series = replace(series, warnings=(*series.warnings, *_off_centre(noise, key)))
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


def column_faults(observed: Observed, settings: ObservationSettings, clock: Clock) -> list[str]:
    """What `with_noise` would refuse in ``out_of``, ``sd`` or ``dispersion``, were all compared."""
    key, (role, given) = f"observations.{observed.name}", settings.spread
    spreads = np.full(len(observed.times), given) if isinstance(given, float) else observed.beside
    try:
        if spreads is not None:
            _check_spreads(observed.times, spreads, f"{key}.{role}", clock)
            if role == "out_of":
                _check_trials(observed.times, observed.values, spreads, key, clock)
    except InputError as error:
        return [str(error)]
    return []


def _off_centre(noise: Noise, key: str) -> Iterator[str]:
    ratio = np.abs(noise.centre).sum() / (np.abs(noise.observed).sum() or np.nan)
    if abs(ratio - 1) > 0.2:
        yield (
            f"{key}.noise: {noise.describe()} is greatest where runs are {ratio:.3g} times the "
            "data. The fit allows for that, but figures and forecasts show runs unscaled. If it "
            f"applies a reporting fraction, state that as {key}.fraction instead."
        )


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
    # The data's kind may be the output's, for want of any other.
    summed = series.kind == "new" and (
        observed.kind == "new" or (settings.kind is None and series.output_kind == "new")
    )
    starts = series.starts if summed else series.times - 1e-9
    first, last = (np.searchsorted(observed.times, t, "right") for t in (starts, series.times))
    parts = [observed.beside[a:b] for a, b in zip(first, last, strict=True)]
    spreads = np.array([pooled(settings.family, part) if len(part) else np.nan for part in parts])
    _check_spreads(series.times, spreads, key, clock)
    return spreads


def _check_spreads(times: Array, spreads: Array, key: str, clock: Clock) -> None:
    for time, spread in zip(times, spreads, strict=True):
        if not spread > 0:
            raise InputError(
                f"{key}: it is {'missing' if np.isnan(spread) else f'{spread:g}'} at time "
                f"{when(time, clock)}, where there is a value. Give a number above 0 there, or "
                "leave that value out."
            )


def _check_values(series: Series, settings: ObservationSettings, key: str, clock: Clock) -> None:
    values, family = series.values, settings.family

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
        fix = 'Give raw counts, not rates or averages, or use noise = "lognormal" or "normal".'
        if family == "binomial":
            fix = "Give the counts of positives, not their shares."
        if settings.suppressed != "missing":
            fix += " If it stands for a suppressed count, set suppressed to a whole number."
        refuse(np.abs(values - values.round()) > 1e-9, "whole numbers", fix)
    if family == "lognormal":
        refuse(
            values <= 0,
            "values above 0",
            'Use noise = "negative_binomial" for counts, or leave those out with since or at.',
        )


def _check_trials(times: Array, values: Array, trials: Array, key: str, clock: Clock) -> None:
    for time, positives, tests in zip(times, values, trials, strict=True):
        if positives > tests or tests != round(tests):
            fault = "not a whole number" if tests != round(tests) else "fewer than the positives"
            raise InputError(
                f"{key}.out_of: at time {when(time, clock)} the data has {positives:g} out of "
                f"{tests:g}, which is {fault}. Correct the data, or check that column and out_of "
                "are not swapped."
            )

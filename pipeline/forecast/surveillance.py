"""From the epidemic to what surveillance would show of it: a fraction, a delay and noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.stats import poisson

from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.observations import Observed, Series, align
from trajecta.pipeline.observations.amounts import flows, from_flows
from trajecta.pipeline.observations.series import period_edges

RECENT_VALUES = 42


def whole_series(study: Study, observed: Observed) -> Series:
    """Every value of a series, also those that the campaign does not compare."""
    settings = study.settings.observations[observed.name].model_copy(
        update={"at": None, "until": None, "interpolate": True}
    )
    clock = Clock(np.union1d(study.clock.times, observed.times), study.clock.start)
    return align(observed, settings, output_kind=study.outputs[observed.name], clock=clock)


def expected_reports(series: Series, values: Array, params: Mapping[str, Array]) -> Array:
    """``(scenario, sample, time)`` with the series' fraction and delay, in the output's kind."""
    times, kind = series.run_times, series.output_kind
    starts = period_edges(times, kind)[:-1] if kind == "new" else np.full(len(times), -np.inf)
    rule = replace(series, times=times, starts=starts, gaps=np.empty((0, 3)))
    return np.stack([rule.simulated(scenario, params) for scenario in values])


def with_noise(
    series: Series, expected: Array, dispersion: float, rng: np.random.Generator
) -> Array:
    """Negative binomial counts after the series' end, with variance μ + μ² / ``dispersion``.

    An infinite dispersion gives Poisson counts. Scenarios share their random numbers.
    """
    later = series.run_times > series.times[-1]
    steps = flows(expected, series.output_kind).copy()
    means = steps[..., later].clip(min=0)
    if np.isfinite(dispersion):
        means = means * rng.gamma(dispersion, 1 / dispersion, means.shape[1:])
    steps[..., later] = poisson.ppf(rng.uniform(1e-12, 1, means.shape[1:]), means)
    return from_flows(steps, series.output_kind)


def estimate_dispersion(whole: Series, end: float, step: float) -> float:
    """The dispersion of a count over ``step``, from how rough the data is up to time ``end``.

    Where the mean is smooth, a value's distance from the mean of its two neighbours has 1.5 times
    the variance of one value. On the square-root scale that is 1/4 + μ / (4 dispersion).
    """
    counts = whole.period_counts()
    known = np.flatnonzero((counts.times <= end) & (counts.values >= 0))[-RECENT_VALUES:]
    if len(known) < 3:
        return np.inf
    values, roots = counts.values[known], np.sqrt(counts.values[known] + 3 / 8)
    variance = np.mean((np.diff(roots, 2) / 2) ** 2) / 1.5
    if variance <= 1 / 4:
        return np.inf
    dispersion = float(values.mean() / (4 * variance - 1))
    if counts.kind == "level":
        return dispersion
    # The dispersions of independent counts add up over a longer period.
    return dispersion * step / float(np.median((counts.times - counts.starts)[known]))

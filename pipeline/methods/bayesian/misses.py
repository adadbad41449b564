"""Data that the runs do not reach, or that the posterior's curves do not follow.

A posterior exists however bad the model is: the errors and the discrepancy grow until it fits. Each
sentence from here is therefore a reason not to call the model calibrated.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.methods.bayesian.noise import suited
from trajecta.pipeline.observations import Series

MOST_BEYOND_RUNS = 0.1
MOST_BEYOND_REPLICATES = 0.25
MOST_MISFIT = 1 / 3
"""The summed distance of a curve from the data, as a share of the data's sum."""
LEAST_FIT = "The posterior is only the least bad fit."


def outside_the_ensemble(series: Series, seen: Array) -> Iterator[str]:
    """``seen`` (runs, n) is what the series would have been, had each run been the truth."""
    values, noise, low, high = suited(series), series.noise, seen.min(axis=0), seen.max(axis=0)
    # Data scatter about even the right curve, so a near miss does not count.
    slack = 0.1 * np.abs(values) + _whole(values) * 3 * np.sqrt(np.abs(values) + 1)
    if noise:
        ends = noise.quantile(np.array([[0.001], [0.999]]), np.array([low, high]))
    else:
        ends = np.exp(3 * _roughness(values) * np.array([[-1], [1]])) * np.array([low, high])
    least, most = np.minimum(low - slack, ends[0]), np.maximum(high + slack, ends[1])
    for side, beyond in ("above", values > most), ("below", values < least):
        if beyond.mean() >= MOST_BEYOND_RUNS:
            first = int(np.argmax(beyond))
            yield (
                f"observations.{series.output}: the data lie outside what the ensemble can "
                f"produce, {side} every run at {beyond.sum()} of {len(beyond)} times. At time "
                f"{series.times[first]:g} they are {values[first]:,.6g}, and the runs give "
                f"{low[first]:,.6g} to {high[first]:,.6g}. {LEAST_FIT} Check the data's kind and "
                "dates, or widen the ranges."
            )
    impossible = (high <= 0) & (values > 0)
    if noise and noise.family not in ("normal", "own") and impossible.any():
        first = int(np.argmax(impossible))
        yield (
            f"observations.{series.output}: every run gives 0 at time {series.times[first]:g}, "
            f"where the data have {values[first]:,.6g}, which is impossible with "
            f"{noise.describe()}. {LEAST_FIT} Start the model earlier, or leave that value out."
        )


def beside_the_fit(series: Series, fitted: Array, replicated: Array) -> Iterator[str]:
    """From draws ``(k, n)`` of the model's own series, and of the data with every error."""
    values = suited(series)
    low, high = np.quantile(replicated, [0.005, 0.995], axis=0)
    slack = 0.02 * np.abs(values) + 1e-3 * np.abs(values).max() + _whole(values)
    beyond = (values < low - slack) | (values > high + slack)
    misfit = _systematic_misfit(series, np.median(fitted, axis=0))
    if beyond.mean() >= MOST_BEYOND_REPLICATES:
        yield (
            f"observations.{series.output}: {beyond.sum()} of the {len(values)} values lie outside "
            f"the posterior predictive's 99% intervals. {LEAST_FIT} Either the model cannot follow "
            "the data, or the data are noisier than is assumed."
        )
    elif misfit > MOST_MISFIT:
        yield (
            f"observations.{series.output}: the fitted curve stays above or below the data for "
            f"long stretches, and is off by {misfit:.0%} of their sum. {LEAST_FIT} Check the "
            "data's kind and dates, widen the ranges, or give the model what it lacks."
        )


def _systematic_misfit(series: Series, curve: Array) -> float:
    """As `MOST_MISFIT` measures it, or 0 if neighbouring residuals are no more alike than noise."""
    values = suited(series)
    if series.kind == "cumulative":
        values, curve = np.diff(values, prepend=0.0), np.diff(curve, prepend=0.0)
    # On the scale of roots, so that the few values at the peak do not decide alone.
    residuals = np.sign(values) * np.abs(values) ** 0.5 - np.sign(curve) * np.abs(curve) ** 0.5
    least = np.clip(3 / np.sqrt(len(values)), 0.5, 0.7)
    if residuals[1:] @ residuals[:-1] <= least * (residuals @ residuals) or not values.any():
        return 0.0
    return float(np.abs(values - curve).sum() / np.abs(values).sum())


def _roughness(values: Array) -> float:
    """The sd of the noise in the values' logs, from their second differences, if there are many."""
    bends = np.diff(np.log(values[values > 0]), 2)
    return float(np.median(np.abs(bends))) / (0.6745 * np.sqrt(6)) if len(bends) >= 8 else 0.0


def _whole(values: Array) -> bool:
    return np.array_equal(values, np.round(values))

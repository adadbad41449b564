"""Trajectories and data as amounts per period: counts within it, or a level at its end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from trajecta.pipeline.observations.series import Array, Kind, Series, period_edges


def amounts(values: Array, times: Array, kind: Kind, starts: Array, ends: Array) -> Array:
    """Trajectories ``(..., times)`` as amounts ``(..., periods)``, interpolated where need be."""
    rule = Series(
        "",
        "level" if kind == "level" else "new",
        ends,
        np.zeros(len(ends)),
        np.full(len(ends), -np.inf) if kind == "level" else starts,
        kind,
        times,
    )
    return rule.simulated(values.reshape(-1, len(times))).reshape(*values.shape[:-1], len(ends))


def flows(values: Array, kind: Kind) -> Array:
    """What each step adds to a running total. The other kinds are returned as they are."""
    return np.diff(values, prepend=0.0) if kind == "cumulative" else values


def from_flows(steps: Array, kind: Kind) -> Array:
    return steps.cumsum(axis=-1) if kind == "cumulative" else steps


def grid(anchor: float, period: float, first: float, last: float) -> Array:
    """The times from ``first`` to ``last`` that lie a whole number of periods from ``anchor``."""
    low, high = np.ceil((first - anchor) / period - 1e-9), np.floor((last - anchor) / period + 1e-9)
    return np.round(anchor + period * np.arange(low, high + 1), 9)


def coarsened(series: Series, edges: Array) -> Series:
    """The series over the periods between ``edges``, less those that its data does not fill."""
    if series.kind == "level":
        return _at(series, edges[1:])
    if series.kind == "cumulative":
        series = _at(replace(series, starts=_finite_starts(series)), edges)
        series = series.period_counts() if len(series.times) else series
    inside = (series.starts >= edges[:-1, None]) & (series.times <= edges[1:, None])
    complete = np.isclose(inside @ (series.times - series.starts), np.diff(edges))
    return replace(
        series,
        times=edges[1:][complete],
        values=(inside @ series.values)[complete],
        starts=edges[:-1][complete],
    )


def recent_blocks(series: Series, length: float, count: int) -> Series:
    """The end of a series as up to ``count`` periods, of at least ``length`` where it can."""
    edges = [float(series.times[-1])]
    bounds = np.union1d(series.times, _finite_starts(series))
    while len(edges) <= count and edges[-1] > bounds[0]:
        earlier = bounds[bounds <= edges[-1] - length + 1e-9]
        edges.append(float(earlier[-1] if len(earlier) else bounds[0]))
    return coarsened(series, np.array(edges[::-1]))


def running_total(series: Series) -> Series | None:
    """Counts as totals since the beginning, as far as the data tells those."""
    if series.kind == "cumulative":
        return None if np.isfinite(series.starts[0]) else series
    if series.starts[0] > max(period_edges(series.run_times, series.output_kind)[0], 0):
        return None
    unbroken = np.cumsum(series.starts > np.append(series.starts[0], series.times[:-1])) == 0
    totals = replace(series, kind="cumulative", values=series.values.cumsum(), noise=None)
    return _at(replace(totals, starts=np.full(len(unbroken), -np.inf)), series.times[unbroken])


def _finite_starts(series: Series) -> Array:
    """The starts, with the time at which a run begins to count for "since the beginning"."""
    beginning = period_edges(series.run_times, series.output_kind)[0]
    return np.where(np.isinf(series.starts), min(beginning, series.times[0] - 1e-6), series.starts)


def _at(series: Series, times: Array) -> Series:
    keep = np.isin(series.times, times)
    return replace(
        series, times=series.times[keep], values=series.values[keep], starts=series.starts[keep]
    )

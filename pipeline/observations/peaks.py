"""The peak and the total of a curve, as every method and forecast defines them."""

from __future__ import annotations

import numpy as np

from trajecta.pipeline.observations.amounts import amounts, flows
from trajecta.pipeline.observations.series import Array, Kind, period_edges


def trailing(values: Array, times: Array, kind: Kind, period: float) -> tuple[Array, Array]:
    """Times, and at each the level or the count in the ``period`` that ends then."""
    if kind == "level":
        return times, values
    earliest = min(period_edges(times, kind)[0] + period, times[-1])
    ends = times[times >= earliest - 1e-9]
    return ends, amounts(values, times, kind, ends - period, ends)


def landmarks(
    values: Array, times: Array, kind: Kind, period: float | None = None
) -> dict[str, Array]:
    """``peak_time``, ``peak_size`` and, unless it is a level, ``total`` of curves (..., times).

    A count peaks in the stretch with the most events per unit of time, and its size is that
    stretch's count. The stretches are the recorded steps, or windows of ``period`` that end at
    them. A step's time is its end, and a window's that of its middle step. What a cumulative curve
    holds at time 0 belongs to no step.
    """
    total = {} if kind == "level" else {"total": flows(values, kind).sum(axis=-1)}
    if kind == "level":
        heights = rates = values
    elif period:
        ends, heights = trailing(values, times, kind, period)
        rates, times = heights, ends - max(period - np.diff(times).max(), 0) / 2
    else:
        heights, lengths = flows(values, kind), np.diff(period_edges(times, kind))
        if kind == "cumulative" and times[0] <= 0 and len(times) > 1:
            lengths[0] = np.inf
        rates = heights / lengths.round(9)
    peak = np.argmax(rates, axis=-1)
    size = np.take_along_axis(heights, peak[..., None], axis=-1)[..., 0]
    return {"peak_time": times[peak], "peak_size": size, **total}

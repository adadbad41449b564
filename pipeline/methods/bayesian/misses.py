"""Data that the runs do not reach."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from trajecta.emulators.calibration import Summaries
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.observations import Series


def outside_the_ensemble(series: Series, seen: Array, summaries: Summaries) -> Iterator[str]:
    """``seen`` (runs, n) is what the series would have been, had each run been the truth."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    # Counts scatter about even the right curve, so a near miss does not count.
    counts = np.array_equal(series.values, np.round(series.values))
    slack = 0.1 * np.abs(series.values) + counts * 3 * np.sqrt(np.abs(series.values) + 1)
    for side, beyond in (
        ("above", series.values > high + slack),
        ("below", series.values < low - slack),
    ):
        if beyond.mean() >= 0.1:
            first = int(np.argmax(beyond))
            yield (
                f"observations.{series.output}: the data lie outside what the ensemble can "
                f"produce, {side} every run at {beyond.sum()} of {len(beyond)} times. At time "
                f"{series.times[first]:g} they are {series.values[first]:,.6g}, and the runs at "
                f"{len(summaries.x)} points give {low[first]:,.6g} to {high[first]:,.6g}. The "
                "posterior is only the least bad fit. Check the data's kind and dates, or widen "
                "the ranges."
            )

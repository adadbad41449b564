"""How the workers spent their time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import exhibit
from trajecta.pipeline.results.status import AWAY_SECONDS
from trajecta.pipeline.results.view import Results, Source

SLICES = 120


@exhibit(
    "Workers and failures",
    "Worker use",
    "Calibration runs only. Stretches of over ten minutes with no run are cut out.",
)
def worker_use(store: Source) -> Figure:
    """How many workers were simulating over time, and how long runs took."""
    results = Results.of(store)
    table = results.runs
    started, duration = table.column("started"), table.column("duration")
    timed = np.flatnonzero((table.status >= Status.DONE) & np.isfinite(started) & (duration > 0))
    if not len(timed):
        raise results.lacks("timed run")
    timed = timed[np.argsort(started[timed])]
    duration, failed = duration[timed], table.status[timed] == Status.FAILED
    began = _without_absences(started[timed], duration)
    edges = np.linspace(0, (began + duration).max(), SLICES + 1)
    busy = (
        np.diff(_seconds_since(began, edges) - _seconds_since(began + duration, edges)) / edges[1]
    )
    unit, size = (
        ("hours", 3600)
        if edges[-1] > 7200
        else ("minutes", 60)
        if edges[-1] > 300
        else ("seconds", 1)
    )

    figure, (left, right) = style.panels(2, height=2.8)
    left.stairs(busy, edges / size, fill=True, color=style.BLUE)
    left.set(xlabel=f"Time since the first run ({unit})", ylabel="Workers simulating")
    bins = np.geomspace(duration.min() / 1.1, duration.max() * 1.1, 31).tolist()
    right.hist(duration[~failed], bins, color=style.BLUE, label="Done")
    if failed.any():
        left.plot(
            began[failed] / size, np.zeros(failed.sum()), "x", color=style.VERMILION, clip_on=False
        )
        right.hist(duration[failed], bins, histtype="step", color=style.VERMILION, label="Failed")
        style.legend(figure)
    right.set(xlabel="A run's duration (seconds)", ylabel="Runs")
    style.log_scale(right, "x")
    return figure


def _without_absences(started: Array, duration: Array) -> Array:
    """Sorted start times counted from the first, less the stretches in which no driver ran."""
    idle = started[1:] - np.maximum.accumulate(started + duration)[:-1]
    began: Array = started - started[0] - np.r_[0, np.cumsum(idle * (idle > AWAY_SECONDS))]
    return began


def _seconds_since(events: Array, moments: Array) -> Array:
    """For each moment, the time since each earlier event, summed."""
    events = np.sort(events)
    count = np.searchsorted(events, moments)
    seconds: Array = count * moments - np.r_[0, events.cumsum()][count]
    return seconds

"""An observed series as read, before it meets a simulator."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.observations.series import Array, Kind


@dataclass(frozen=True, eq=False)
class Observed:
    """Values in time order and in their own kind.

    A ``new`` value counts the period from its entry in ``starts`` to its entry in ``times``; the
    start is NaN if the data does not tell. ``missing`` are the times that the data has no value
    for, and ``time_name`` is what the file calls its time. ``notes`` say how each guess was made.
    """

    name: str
    kind: Kind
    times: Array
    values: Array
    starts: Array
    missing: Array
    time_name: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    beside: Array | None = None
    """For each value, its entry in the column that ``out_of``, ``sd`` or ``dispersion`` names."""


def rises_and_falls(values: Array) -> bool:
    """Whether a series falls by too much to be a running total with corrections."""
    changes = np.diff(values)
    return bool(-changes[changes < 0].sum() > 0.25 * changes[changes > 0].sum())


def within(
    times: Array,
    since: float | dt.date | None,
    until: float | dt.date | None,
    clock: Clock,
    *,
    key: str,
) -> NDArray[np.bool_]:
    """Which times lie from ``since`` to ``until``, both included."""
    low = -np.inf if since is None else clock.time_of(since, key=f"{key}.since")
    high = np.inf if until is None else clock.time_of(until, key=f"{key}.until")
    return (times >= low) & (times <= high)


def when(time: float, clock: Clock) -> str:
    """A time for a message, with its date if it has one."""
    date = clock.date_of(time)
    return f"{time:.10g} ({date})" if date else f"{time:.10g}"


def whens(times: Array, clock: Clock) -> str:
    listed = ", ".join(when(time, clock) for time in times[:3])
    more = f" and {len(times) - 3:,} more" if len(times) > 3 else ""
    return f"time{'s' * (len(times) > 1)} {listed}{more}"

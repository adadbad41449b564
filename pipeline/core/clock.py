"""Simulator time and the calendar."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Clock:
    """The times at which runs are recorded, and the date of time 0 if there is one."""

    times: NDArray[np.float64]
    start: dt.date | None = None

    def time_of(self, moment: float | dt.date, *, key: str) -> float:
        """A number as it is, or a date in days since the start. ``key`` says where it was given."""
        if not isinstance(moment, dt.date):
            return float(moment)
        if self.start is None:
            raise InputError(
                f"{key}: {moment} is a date, but the campaign does not say which date is time 0. "
                "Set simulator.start, for example start = 2020-02-22."
            )
        return float(moment.toordinal() - self.start.toordinal())

    def date_of(self, time: float) -> dt.date | None:
        """The day in which a time falls, if there is a start and the calendar reaches that far."""
        if self.start is None:
            return None
        day = self.start.toordinal() + int(np.floor(time))
        return dt.date.fromordinal(day) if 1 <= day <= dt.date.max.toordinal() else None

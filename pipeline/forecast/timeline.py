"""Where a forecast begins and ends, and the times at which it is recorded."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np
from pydantic import TypeAdapter

from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.observations.observed import when
from trajecta.pipeline.observations.periods import usual_step
from trajecta.pipeline.observations.settings import Moment

When = float | dt.date | str
"""A simulator time or a date, or either as text."""

WEEK = 7.0
MOST_TIMES = 100_000


@dataclass(frozen=True, eq=False)
class Timeline:
    times: Array
    """The campaign's times, cut short or carried on."""
    origin: float
    """The time of the last observation."""
    period: float
    """The stretch over which counts are summed for summaries and scores."""

    @classmethod
    def of(cls, study: Study, until: When | None = None) -> Timeline:
        settings, clock = study.settings.forecast, study.clock
        origin, period = origin_of(study), period_of(study)
        key = "forecast.until" if until is None else "--until"
        until = settings.until if until is None else until
        end = origin + settings.horizon * period if until is None else time_of(until, clock, key)
        if end <= origin:
            raise InputError(
                f"{key}: {when(end, clock)} is not after the last observation, at time "
                f"{when(origin, clock)}. Give a later time. To forecast from an earlier date, set "
                "until in each table of [observations], or do trajecta backtest."
            )
        return cls(_times_to(round(end, 9), study, key), origin, period)


def time_of(moment: When, clock: Clock, key: str) -> float:
    try:
        if isinstance(moment, str) and "-" not in moment[1:]:
            moment = float(moment)
        return clock.time_of(TypeAdapter(Moment).validate_python(moment), key=key)
    except ValueError:
        raise InputError(
            f'{key}: "{moment}" is not a time such as 128, or a date such as 2020-06-29.'
        ) from None


def origin_of(study: Study) -> float:
    """The last time that the calibration knows anything about."""
    ends = [float(each.times[-1]) for each in study.comparison.series.values()]
    return max([*ends, *target_times(study).values()], default=float(study.clock.times[0]))


def target_times(study: Study) -> dict[str, float]:
    last, clock = float(study.clock.times[-1]), study.clock
    return {
        name: clock.time_of(last if each.time is None else each.time, key=f"targets.{name}.time")
        for name, each in study.settings.targets.items()
    }


def period_of(study: Study) -> float:
    """As set; else a week for four or more weeks of daily data; else the finest usable step."""
    if period := study.settings.forecast.period:
        return period
    series = [each.times for each in study.observed.values()]
    finest = min((usual_step(times) for times in series if len(times) > 1), default=0.0)
    step = float(np.fmax(finest, usual_step(study.clock.times))) or 1.0
    span = max(np.ptp(times) for times in series or [study.clock.times])
    return WEEK if step == 1 and span >= 4 * WEEK - 1 else step


def _times_to(end: float, study: Study, key: str) -> Array:
    stored = study.clock.times
    if end <= stored[-1]:
        return stored[: np.searchsorted(stored, end) + 1]
    step = round(stored[-1] - stored[-2], 9) if len(stored) > 1 else 1.0
    count = math.ceil((end - stored[-1]) / step - 1e-9)
    if count > MOST_TIMES:
        raise InputError(f"{key}: {end:g} is more than {MOST_TIMES:,} steps ahead. Check it.")
    later = np.round(stored[-1] + step * np.arange(1, count + 1), 9)
    # A last period that was cut short would make a new count look like a drop.
    if "new" not in study.outputs.values():
        later[-1] = end
    return np.append(stored, later)

"""The stretch of time that each row of a series stands for."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.observations.observed import whens
from trajecta.pipeline.observations.series import Array
from trajecta.pipeline.observations.settings import ObservationSettings
from trajecta.pipeline.tables.source import Source, quoted
from trajecta.pipeline.tables.times import Form

_BEGINNING = re.compile(r"start|beginning|commenc|\bweek.?of\b|\bw/[bc]\b", re.IGNORECASE)
_WEEK = re.compile(r"week|period|\bw/[bc]\b|^start.?date$", re.IGNORECASE)
_LAST_WEEKDAY = {"mmwr": 5, "iso": 6}


def period_ends(
    times: Array, form: Form, name: str, settings: ObservationSettings, source: Source, clock: Clock
) -> tuple[Array, Form]:
    """Move sorted ``times`` from a period's first day to its last, where they are so dated."""
    if form in ("weeks", "months"):
        if settings.dated:
            raise source.error(
                f"its {form} are named, not dated. Remove {source.setting('dated')}."
            )
        return times, form
    step = settings.step or usual_step(times)
    if form == "dates" and step >= 28 and not settings.step:
        days = _days(times, clock)
        months = days.astype("datetime64[M]")
        last_days = months + np.timedelta64(1, "M") - np.timedelta64(1, "D")
        if step <= 31 and (days == last_days).all():
            return times, "months"
        if step <= 31 and (days == months).all() and _dated_by_first(settings):
            source.note("dates are firsts of months, and stand for those months' last days.")
            return times + (last_days - days).astype(float), "months"
    if settings.weeks and not settings.dated:
        return _in_weeks(times, form, step, settings.weeks, source, clock), "weeks"
    begins = settings.dated is None and _BEGINNING.search(name) and _WEEK.search(name)
    if settings.dated == "start" and np.isnan(step):
        raise source.error(
            f"one time does not show how long a period is. Set {source.setting('step')}."
        )
    if step > 1 and (begins or settings.dated == "start"):
        why = (
            f"as its name suggests (or set {source.setting('dated', 'end')})"
            if begins
            else "as given"
        )
        source.note(
            f"{quoted(name or 'the time')} is a period's first day, {why}. Its time is its last."
        )
        return times + period_lengths(times, step, forward=True) - 1, form
    if form == "dates" and step == 7 and settings.dated is None:
        day = _days(times[:1], clock)[0].item().strftime("%A")
        # Hardly any agency ends its weeks on a Monday.
        say = source.warn if day == "Monday" and "end" not in name.lower() else source.note
        say(
            f"dates are weekly, on {day}s, and each is taken as its week's last day. If it is the "
            f"first, set {source.setting('dated', 'start')}."
        )
    return times, form


def _dated_by_first(settings: ObservationSettings) -> bool:
    return settings.dated == "start" or (settings.dated is None and settings.kind in (None, "new"))


def _in_weeks(
    times: Array, form: Form, step: float, system: str, source: Source, clock: Clock
) -> Array:
    if form == "numbers" or step < 7 or clock.start is None:
        raise source.error(
            f"{source.setting('weeks')} is for weekly dates, or a year and a week as in "
            'time = ["YEAR", "WEEK"], and these times are neither. Remove it.'
        )
    source.note(f"each date stands for its {system.upper()} week, whose time is its last day.")
    return times + (_LAST_WEEKDAY[system] - clock.start.weekday() - times) % 7


def _days(times: Array, clock: Clock) -> NDArray[np.datetime64]:
    return np.asarray(np.datetime64(clock.start, "D") + times.astype("timedelta64[D]"))


def usual_step(times: Array) -> float:
    """The commonest interval between different times, or NaN if there is only one time."""
    steps, counts = np.unique(np.diff(np.unique(times)).round(9), return_counts=True)
    return float(steps[np.argmax(counts)]) if len(steps) else np.nan


def period_lengths(times: Array, step: float, *, forward: bool = False) -> Array:
    """How long the period is that ends, or with ``forward`` begins, at each time.

    If the times lie on a grid of ``step``, a longer interval is a period and a gap, unless three in
    a row show that reporting has slowed. Off a grid, periods fill the intervals.
    """
    distinct, index = np.unique(times, return_inverse=True)
    intervals = np.diff(distinct).round(9)
    if not len(intervals):
        return np.full(len(times), step)
    if np.allclose(intervals / step, np.round(intervals / step), rtol=0, atol=1e-6):
        run = np.cumsum(np.diff(intervals, prepend=intervals[0]) != 0)
        intervals = np.where(np.bincount(run)[run] >= 3, intervals, step)
    lengths = np.append(intervals, intervals[-1]) if forward else np.append(intervals[0], intervals)
    return lengths[index]


def period_starts(times: Array, form: Form, settings: ObservationSettings, clock: Clock) -> Array:
    """When the period that ends at each of the sorted, different ``times`` began."""
    if form == "months":
        days = _days(times, clock)
        return np.asarray(times - 1 - (days - days.astype("datetime64[M]")).astype(float))
    if form == "weeks" or settings.step:
        starts = times - (settings.step or 7)
        return np.asarray(np.maximum(starts, np.append(-np.inf, times[:-1])).round(9))
    return (times - period_lengths(times, usual_step(times))).round(9)


def report_spacing(
    times: Array, starts: Array, source: Source, clock: Clock, *, form: Form
) -> None:
    """Warn of new counts whose periods leave gaps, or differ in length."""
    lengths = (times - starts).round(9)
    if form != "months" and len(times) > 1 and lengths.min() != lengths.max():
        source.warn(
            f"its times are unevenly spaced, {lengths.min():g} to {lengths.max():g} apart. Each "
            "count is taken to cover the time since the one before. If all periods are equally "
            f"long, give that length in {source.setting('step')}."
        )
    if (absent := starts[1:] > times[:-1]).any():
        source.warn(
            f"rows are absent after {whens(times[:-1][absent], clock)}. Those periods count as "
            f'unknown. Set {source.setting("gaps", "zero")} if they had no cases, or "carried" if '
            "the next count includes them."
        )

"""Epidemiological weeks: MMWR weeks run from Sunday to Saturday, ISO weeks Monday to Sunday."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping

from epiweeks import Week

from trajecta.pipeline.tables.source import Source

YearWeek = tuple[int, int]

_LAST_DAYS = {"mmwr": "Saturday", "iso": "Sunday"}


def week_ends(
    lines: Mapping[YearWeek, int], source: Source, *, header: str, iso_labels: bool = False
) -> dict[YearWeek, dt.date]:
    """The last day of each week that ``lines`` locates."""
    system, reason = _system(lines, source, header, iso_labels)
    ends = {}
    for week, line in lines.items():
        if (end := _end(week, system)) is None:
            raise source.error(
                f"{week[0]} has no week {week[1]} in the {system.upper()} system. Mend the row, or "
                f"check {source.setting('weeks')}.",
                line=line,
            )
        ends[week] = end
    source.note(
        f"weeks are {system.upper()} weeks, {reason}; each is dated by its last day, a "
        f"{_LAST_DAYS[system]}."
    )
    return ends


def _end(week: YearWeek, system: str) -> dt.date | None:
    try:
        return Week(*week, system="cdc" if system == "mmwr" else "iso").enddate()
    except (ValueError, OverflowError):
        return None


def _system(
    lines: Mapping[YearWeek, int], source: Source, header: str, iso_labels: bool
) -> tuple[str, str]:
    if source.form.weeks:
        return source.form.weeks, "as the campaign says"
    named = [s for s in _LAST_DAYS if re.search(rf"(?<![a-z]){s}(?![a-v])", header.lower())]
    if len(named) == 1:
        return named[0], "as the header says"
    fitting = [system for system in _LAST_DAYS if all(_end(week, system) for week in lines)]
    if len(fitting) == 1:
        return fitting[0], "since only that system has the file's week 53"
    if iso_labels or not fitting:
        return "iso", "by the form of their labels"
    week, line = next(iter(lines.items()))
    raise source.error(
        f"week {week[1]} of {week[0]} ends on {_end(week, 'mmwr')} in the MMWR system (the US "
        f"CDC's) and on {_end(week, 'iso')} in the ISO system. "
        f"Set {source.setting('weeks', 'mmwr', 'iso')}.",
        line=line,
    )

"""From one, two or three columns of a table to simulator time."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from epiweeks import Week

from trajecta.pipeline.tables.dates import WEEK_FIRST, WEEK_LABEL, month_end, read_dates
from trajecta.pipeline.tables.numbers import is_missing, looks_like_number, read_numbers
from trajecta.pipeline.tables.source import Source, quoted
from trajecta.pipeline.tables.table import Array, Cells, Indices, Table

Form = Literal["numbers", "dates", "weeks", "months"]
YearWeek = tuple[int, int]

WEEK_WORD = re.compile("week|woche|semaine|semana|settimana|wk|kw", re.IGNORECASE)
_DATE_WORD = re.compile("date|datum|fecha", re.IGNORECASE)
_YEAR_WORD = re.compile("year|yr|jahr|ann[eé]e|a[nñ]o|jaar", re.IGNORECASE)
_MONTH_WORD = re.compile("month|monat|mois|^m[eê]s|maand", re.IGNORECASE)

_NUMBERED = re.compile(r"(day|week|wk)[ _]?(\d{1,6})", re.IGNORECASE)

# MMWR weeks run from Sunday to Saturday, and ISO weeks from Monday to Sunday.
_LAST_DAYS = {"mmwr": "Saturday", "iso": "Sunday"}

_SERIAL_ZERO = {"serial": dt.date(1899, 12, 30), "serial1904": dt.date(1904, 1, 1)}
_SERIALS = (20_000, 80_000)  # 1954 to 2119


@dataclass(frozen=True)
class Times:
    """Each row's time, or NaN. Weeks and months have the time of their last day."""

    values: Array
    form: Form


def read_times(table: Table, columns: Sequence[Cells], start: dt.date | None) -> Times:
    """``columns`` is one column, or year and week, or year and month, or year, month and day."""
    source = table.source
    codes, texts, others = _joined(columns, source)
    used, first_rows = np.unique(codes, return_index=True)
    lines = {
        texts[code]: int(table.lines[row])
        for row, code in sorted(zip(first_rows.tolist(), used.tolist(), strict=True))
        if not is_missing(texts[code], source.form)
    }
    if not lines:
        raise source.error(f"{quoted(columns[0].name)} holds no times.")
    header = " ".join(column.name for column in columns)
    if all(map(_NUMBERED.fullmatch, lines)):
        source.note(
            f"the numbers in labels such as {quoted(next(iter(lines)))} are simulator time."
        )
        numbers = [_NUMBERED.fullmatch(text) for text in texts]
        return Times(np.array([float(n[2]) if n else np.nan for n in numbers])[codes], "numbers")
    if len(columns) == 1 and _are_plain_numbers(list(lines), header, source, start):
        _refuse_coded_dates(lines, header, source, start)
        source.note(f"{quoted(header)} holds numbers, which are taken as simulator time.")
        return Times(_checked_numbers(table, columns[0]), "numbers")
    if start is None:
        text, line = next(iter(lines.items()))
        raise source.error(
            f"{quoted(text)} is not a number in simulator time, and dates need the date of time 0. "
            "Set simulator.start, for example start = 2020-02-22.",
            line=line,
        )
    dates, form = _calendar(lines, others, columns, source, start)
    days = np.array([(dates[text] - start).days if text in dates else np.nan for text in texts])
    return Times(days[codes].astype(float), form)


def _joined(columns: Sequence[Cells], source: Source) -> tuple[Indices, list[str], list[str]]:
    """Each row's code, the text of each code with the year first, and a lone column's texts."""
    if len(columns) == 1:
        codes, texts = columns[0].distinct()
        return codes, texts, texts
    ranked = sorted(
        columns, key=lambda c: (not _YEAR_WORD.search(c.name), not _MONTH_WORD.search(c.name))
    )
    parts = [column.distinct() for column in ranked]
    rows, codes = np.unique(np.column_stack([p[0] for p in parts]), axis=0, return_inverse=True)
    texts = []
    for row in rows:
        cells = [re.sub(r"\.0+$", "", part[1][code]) for part, code in zip(parts, row, strict=True)]
        cells = [re.sub(r"^([1-9])[,. ](\d{3})$", r"\1\2", cell) for cell in cells]  # 2,020
        texts.append("" if any(is_missing(c, source.form) for c in cells) else " ".join(cells))
    return codes.ravel(), texts, []


def _are_plain_numbers(
    texts: list[str], header: str, source: Source, start: dt.date | None
) -> bool:
    given = source.form.date_format
    if given:
        return given == "number"
    if 2 * sum(map(looks_like_number, texts)) <= len(texts):
        return False
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", text) for text in texts):
        return False
    if all(re.fullmatch(r"(19|20)\d\d[0-5]\d", text) for text in texts):
        return not (start or source.form.weeks or WEEK_WORD.search(header))
    if any(_is_serial(text) for text in texts) and (start or _DATE_WORD.search(header)):
        return not all(_is_serial(text) or not looks_like_number(text) for text in texts)
    return True


def _checked_numbers(table: Table, column: Cells) -> Array:
    source, values = table.source, read_numbers(table, column).values
    if (huge := np.abs(values) > 1e15).any():
        row = np.argmax(huge)
        raise table.error(
            row, f"{quoted(column.cell(row))} is too large for a time. Mend the cell."
        )
    if WEEK_WORD.search(column.name) and not source.form.date_format and len(values) <= 53:
        steps = np.diff(values)
        if np.count_nonzero(steps != 1) == 1 and steps.min() in (-51, -52):
            raise table.error(
                np.argmin(steps) + 1,
                "the week numbers start again with the new year. Give the year's column too, as "
                'in time = ["year", "week"], or replace time by first and step.',
            )
    return values


def _refuse_coded_dates(
    lines: Mapping[str, int], header: str, source: Source, start: dt.date | None
) -> None:
    """Such as 01032020, or seconds since 1970, which as days would be thousands of years."""
    text, line = next(iter(lines.items()))
    dated = start or _DATE_WORD.search(header)
    if dated and not source.form.date_format and re.fullmatch(r"\d{6,}", text):
        raise source.error(
            f"{quoted(text)} is too large for a number of days. If it is a date, give its pattern, "
            f'such as {source.setting("date_format", "%d%m%Y")}; if not, "number".',
            line=line,
        )


def _is_serial(text: str) -> bool:
    return (
        bool(re.fullmatch(r"\d{5}([.,]\d+)?", text)) and _SERIALS[0] <= int(text[:5]) < _SERIALS[1]
    )


def _calendar(
    lines: Mapping[str, int],
    others: list[str],
    columns: Sequence[Cells],
    source: Source,
    start: dt.date,
) -> tuple[dict[str, dt.date], Form]:
    header = " ".join(column.name for column in columns)
    given = source.form.date_format
    if not (given and "%" in given):
        if weeks := _as_weeks(lines, header, source, two_columns=len(columns) == 2):
            labelled = len(columns) == 1 and all(re.search(r"\d-?W\d", t, re.I) for t in lines)
            located = {week: lines[text] for text, week in weeks.items()}
            ends = _week_ends(located, source, header=header, iso_labels=labelled)
            return {text: ends[week] for text, week in weeks.items()}, "weeks"
        if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", text) for text in lines):
            return {text: month_end(int(text[:4]), int(text[4:])) for text in lines}, "months"
    serials = _serials(lines, source)
    written = {text: line for text, line in lines.items() if text not in serials}
    if not written:
        return serials, "dates"
    dates = read_dates(written, others, source, near=start)
    return serials | dates.by_text, "months" if dates.months else "dates"


def _as_weeks(
    lines: Mapping[str, int], header: str, source: Source, *, two_columns: bool
) -> dict[str, YearWeek]:
    """The year and week of every text, or nothing if the column is not one of weeks."""
    weeks, labelled = {}, False
    for text in lines:
        if found := WEEK_LABEL.fullmatch(text):
            weeks[text], labelled = (int(found[1]), int(found[2])), True
        elif found := WEEK_FIRST.fullmatch(text):
            weeks[text], labelled = (int(found[2]), int(found[1])), True
        elif found := re.fullmatch(r"(\d{4})(?:[-_/ ]|(?=\d\d))(\d{1,2})", text):
            weeks[text] = int(found[1]), int(found[2])
        elif found := re.fullmatch(r"(\d{1,2})[-_/ ](\d{4})", text):
            weeks[text] = int(found[2]), int(found[1])
    if 2 * len(weeks) < len(lines):
        return {}
    said = labelled or source.form.weeks or WEEK_WORD.search(header)
    if not said and (_MONTH_WORD.search(header) or all(week <= 12 for _, week in weeks.values())):
        if two_columns and not _MONTH_WORD.search(header):
            raise source.error(
                f"the columns {quoted(header)} could hold weeks or months. Set "
                f"{source.setting('weeks', 'mmwr', 'iso')}, or rename the second to month."
            )
        return {}
    for text, line in lines.items():
        if text not in weeks:
            raise source.error(
                f"{quoted(text)} is not a year and a week, as the other rows are. Mend the row.",
                line=line,
            )
    return weeks


def _week_ends(
    lines: Mapping[YearWeek, int], source: Source, *, header: str, iso_labels: bool
) -> dict[YearWeek, dt.date]:
    """The last day of each week that ``lines`` locates."""
    system, reason = _week_system(lines, source, header, iso_labels)
    ends = {}
    for week, line in lines.items():
        if (end := _week_end(week, system)) is None:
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


def _week_end(week: YearWeek, system: str) -> dt.date | None:
    try:
        return Week(*week, system="cdc" if system == "mmwr" else "iso").enddate()
    except (ValueError, OverflowError):
        return None


def _week_system(
    lines: Mapping[YearWeek, int], source: Source, header: str, iso_labels: bool
) -> tuple[str, str]:
    if source.form.weeks:
        return source.form.weeks, "as the campaign says"
    named = [s for s in _LAST_DAYS if re.search(rf"(?<![a-z]){s}(?![a-v])", header.lower())]
    if len(named) == 1:
        return named[0], "as the header says"
    fitting = [system for system in _LAST_DAYS if all(_week_end(week, system) for week in lines)]
    if len(fitting) == 1:
        return fitting[0], "since only that system has the file's week 53"
    if iso_labels or not fitting:
        return "iso", "by the form of their labels"
    week, line = next(iter(lines.items()))
    raise source.error(
        f"week {week[1]} of {week[0]} ends on {_week_end(week, 'mmwr')} in the MMWR system (the US "
        f"CDC's) and on {_week_end(week, 'iso')} in the ISO system. "
        f"Set {source.setting('weeks', 'mmwr', 'iso')}.",
        line=line,
    )


def _serials(lines: Mapping[str, int], source: Source) -> dict[str, dt.date]:
    """The texts that count days as spreadsheets do."""
    given = source.form.date_format or ""
    if given in _SERIAL_ZERO:
        texts = [text for text in lines if re.fullmatch(r"\d{1,6}([.,]\d+)?", text)]
    else:
        texts = [text for text in lines if _is_serial(text) and "%" not in given]
    zero = _SERIAL_ZERO.get(given, _SERIAL_ZERO["serial"])
    dates = {text: zero + dt.timedelta(int(re.split("[.,]", text)[0])) for text in texts}
    if dates:
        source.note(
            f"{texts[0]} is taken as a spreadsheet's count of days, and so as {dates[texts[0]]}. "
            f"Otherwise set {source.setting('date_format', 'number', 'serial1904')}."
        )
    return dates

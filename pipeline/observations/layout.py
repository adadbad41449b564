"""Finding one series in a table, whether its times run down, across, or are not written at all."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.observations.settings import ObservationSettings
from trajecta.pipeline.tables.dates import looks_like_time
from trajecta.pipeline.tables.header import Expected
from trajecta.pipeline.tables.numbers import is_marker, looks_like_number, read_numbers
from trajecta.pipeline.tables.rows import data_rows, is_total
from trajecta.pipeline.tables.source import printable, quoted, some
from trajecta.pipeline.tables.table import Array, Cells, Indices, Mask, Table, fold
from trajecta.pipeline.tables.times import Form, Times, read_times

_TIME_NAMES = ("date", "time", "day", "week", "t", "weekending", "epiweek", "yearweek", "month")


@dataclass(frozen=True, eq=False)
class Entries:
    """A time and a value, either of which may be NaN, for each of ``rows`` of ``table``.

    ``suppressed`` marks the values that the file gives only as a range. ``labels`` are the names of
    the other columns, which might tell series apart.
    """

    times: Array
    values: Array
    suppressed: Mask
    form: Form
    time_name: str
    table: Table
    rows: Indices
    labels: tuple[str, ...] = ()

    @property
    def lines(self) -> Indices:
        return self.table.lines[self.rows]

    def take(self, index: Indices | Mask) -> Entries:
        return replace(
            self,
            times=self.times[index],
            values=self.values[index],
            suppressed=self.suppressed[index],
            rows=self.rows[index],
        )


def expected_in_file(name: str, settings: ObservationSettings) -> Expected:
    return Expected(
        names=[*settings.time, *settings.column, *settings.where],
        likely=[*_TIME_NAMES, "year", name],
        texts=[text for texts in settings.where.values() for text in texts],
    )


def find_entries(table: Table, name: str, settings: ObservationSettings, clock: Clock) -> Entries:
    key = table.source.key
    time = table.select(settings.time, key=f"{key}.time")
    if not time and settings.first is None:
        if settings.across or (not settings.column and _has_dates_across(table)):
            return _across(table, settings, clock)
        time = _guess_time(table, settings)
    values = table.select(settings.column, key=f"{key}.column") or [
        _guess_column(table, name, time, settings)
    ]
    if any(looks_like_time(c.name) or looks_like_number(c.name) for c in (*time, *values)):
        _require_header(table, settings)
    if shared := [column for column in values if column in time]:
        raise InputError(f"{key}: {quoted(shared[0].name)} is both the time and the column.")
    labels = tuple(column.name for column in table.columns if column not in (*time, *values))
    keep = data_rows(table, keys=time, values=values)
    if not time and not settings.where:
        keep = _with_blank_periods(table, keep)
    keep &= _selected(table, keep, settings)
    keep = keep if time else _without_total(table, keep)
    table, time, values = table.take(keep), _take(time, keep), _take(values, keep)
    if settings.first is None:
        times = read_times(table, time, clock.start)
    else:
        times = stepped_times(len(table), settings, clock, key=key)
    parts = [_counts(table, column, settings) for column in values]
    if len(parts) > 1:
        table.source.note(f"added {len(parts)} columns; a sum is missing if any part of it is.")
    return Entries(
        times.values,
        np.sum([counts for counts, _ in parts], axis=0),
        np.any([suppressed for _, suppressed in parts], axis=0).reshape(-1),
        times.form,
        " ".join(column.name for column in time),
        table,
        np.arange(len(table)),
        labels,
    )


def stepped_times(count: int, settings: ObservationSettings, clock: Clock, *, key: str) -> Times:
    assert settings.first is not None and settings.step is not None
    first = clock.time_of(settings.first, key=f"{key}.first")
    form: Form = "numbers" if isinstance(settings.first, float) else "dates"
    return Times(first + settings.step * np.arange(count, dtype=float), form)


def _take(columns: Sequence[Cells], rows: Mask) -> list[Cells]:
    return [column.take(rows) for column in columns]


def _share(column: Cells, test: Callable[[str], bool], settings: ObservationSettings) -> float:
    """The share of a column's first filled cells that pass ``test``."""
    cells = (column.cell(row) for row in np.flatnonzero(~column.blank())[:50])
    passed = [test(cell) for cell in cells if test(cell) or not is_marker(cell, settings)]
    return sum(passed) / max(len(passed), 1)


def _guess_time(table: Table, settings: ObservationSettings) -> list[Cells]:
    source = table.source
    free = [c for c in table.columns if fold(c.name) not in map(fold, settings.column)]
    full = [c for c in free if c.blank().mean() <= 0.5] if len(table) else free
    dated = [c for c in full if _share(c, looks_like_time, settings) > 0.5]
    years = [c for c in free if re.fullmatch("(mmwr|iso|epi)?year", fold(c.name))]
    weeks = [c for c in free if re.fullmatch("(mmwr|iso|epi)?week|month", fold(c.name))]
    named = [c for c in free if fold(c.name) in _TIME_NAMES]
    if not dated and len(years) == len(weeks) == 1 and named in ([], weeks):
        found = years + weeks
    elif len(dated or named) == 1:
        found = dated or named
    elif dated or named:
        raise source.error(
            f"the time could be in any of {some(quoted(c.name) for c in dated or named)}. "
            f"Name one, such as {source.setting('time', (dated or named)[0].name)}."
        )
    else:
        raise source.error(
            f"none of its columns ({some(quoted(c.name) for c in table.columns)}) looks like a "
            f"time. Name one in {source.setting('time')} or, if there is none, give the first "
            "row's time and the step, such as first = 2009-06-07 and step = 7."
        )
    source.note(f"the time is taken from {' and '.join(quoted(c.name) for c in found)}.")
    return found


def _guess_column(
    table: Table, name: str, time: Sequence[Cells], settings: ObservationSettings
) -> Cells:
    source = table.source
    if (named := table.find(name)) is not None and named not in time:
        source.note(f"the values are taken from {quoted(named.name)}, which has the output's name.")
        return named
    taken = [*time, *(table.find(key) for key in settings.where)]
    free = [c for c in table.columns if c.name and c not in taken]
    numeric = [c for c in free if _share(c, looks_like_number, settings) > 0.5] or free
    if len(numeric) != 1:
        raise InputError(
            f"{source.key}.column: say which column of {source.name} holds the values, since none "
            f"is called {quoted(name)}. {suggest(name, [printable(c.name) for c in numeric])}"
        )
    source.note(f"the values are taken from {quoted(numeric[0].name)}, the only column of numbers.")
    return numeric[0]


def _require_header(table: Table, settings: ObservationSettings) -> None:
    if settings.header is None and not settings.column and table.header_line:
        raise table.source.error(
            "this looks like a row of data, not a header. If the file has none, set "
            f'{table.source.setting("header", 0)}, and call the columns "1", "2" and so on.',
            line=table.header_line,
        )


def _without_total(table: Table, keep: Mask) -> Mask:
    """With no time to give it away, a last row of totals would pass for data."""
    rows = np.flatnonzero(keep).tolist()
    if len(rows) > 1 and is_total(table, rows[-1]) and not is_total(table, rows[-2]):
        table.source.note(f"left out the totals on {table.source.places(table.lines[rows[-1:]])}.")
        keep = keep.copy()
        keep[rows[-1]] = False
    return keep


def _with_blank_periods(table: Table, keep: Mask) -> Mask:
    """With no time column a row's position is its time, so a blank row cannot just be dropped."""
    rows = np.flatnonzero(keep)
    inside = table.blank()
    inside[: rows[0] if len(table.columns) > 1 else 0] = inside[rows[-1] :] = False
    if inside.any():
        table.source.warn(
            f"a blank row ({table.source.places(table.lines[inside])}) is taken as a period with "
            "no value. If it is only spacing, remove it, or every later row is a step late."
        )
    return keep | inside


def _selected(table: Table, among: Mask, settings: ObservationSettings) -> Mask:
    """The rows that ``where`` chooses, comparing text with text."""
    source, chosen = table.source, among.copy()
    for name, wanted in settings.where.items():
        column = table.column(name, key=f"{source.key}.where")
        codes, texts = column.distinct()
        present = {texts[code]: code for code in np.unique(codes[chosen]).tolist()}
        found = []
        for text in wanted:
            alike = [other for other in present if fold(other) == fold(text)]
            if not alike:
                narrowed = "" if (chosen == among).all() else " among those chosen so far"
                hint = suggest(text, [printable(other) for other in present if other])
                raise InputError(
                    f"{source.key}.where: no row of {source.name}{narrowed} has {quoted(text)} in "
                    f"{quoted(column.name)}. {hint}"
                )
            # Spacing never tells regions apart, but case may, as in NA and Na.
            same = [other for other in alike if _unspaced(other) == _unspaced(text)]
            found += same or alike
            near = [other for other in present if _bare(other) == _bare(text) != ""]
            if left := [other for other in near if other not in (*found, *wanted)]:
                source.warn(
                    f"rows with {some(map(quoted, left))} in {quoted(column.name)} are left out. "
                    f"If they are {quoted(text)} too, give both in a list in "
                    f"{source.setting('where')}."
                )
        hit = np.isin(codes, [present[text] for text in found])
        if "" in present and "" not in wanted and np.count_nonzero(chosen & hit) == 1:
            source.warn(
                f"one row has {quoted(found[0])} in {quoted(column.name)}, and others are blank. "
                f"If a name holds for the rows below it, set {source.setting('fill_down', [name])}."
            )
        chosen &= hit
    if settings.where:
        source.note(f"where keeps {chosen.sum():,} of {counted(among.sum(), 'row')}.")
    return chosen


def _unspaced(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).split())


def _bare(text: str) -> str:
    """Without the tags, accents and footnote marks that may have crept into one row's label."""
    untagged = re.sub(r"<[^<>]*>|[¹²³]", "", text)
    return re.sub(r"[*†‡\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(untagged)))


def _counts(table: Table, column: Cells, settings: ObservationSettings) -> tuple[Array, Mask]:
    """A column's values, and which of them were suppressed."""
    numbers = read_numbers(table, column, counts=True)
    stand_ins = np.full(len(column.labels), np.nan)
    for code, (low, high) in numbers.bounds.items():
        if settings.suppressed == "midpoint" and np.isinf(high):
            row = np.argmax(column.codes == code)
            raise table.error(
                row,
                f"{quoted(column.cell(row))} has no range and so no midpoint. Give the count to "
                f"use, such as {table.source.setting('suppressed', 2)}.",
            )
        choices: dict[str | float, float] = {"missing": np.nan, "midpoint": (low + high) / 2}
        stand_ins[code] = choices.get(settings.suppressed, settings.suppressed)
    suppressed = np.isin(column.codes, list(numbers.bounds))
    return np.where(suppressed, stand_ins[column.codes], numbers.values), suppressed


def _has_dates_across(table: Table) -> bool:
    return sum(looks_like_time(column.name) for column in table.columns) >= 3


def _across(table: Table, settings: ObservationSettings, clock: Clock) -> Entries:
    """Turn a table with a column for each time on its side."""
    source = table.source
    dated = [
        index
        for index, column in enumerate(table.columns)
        if looks_like_time(column.name) or looks_like_number(column.name)
    ]
    if not dated:
        raise source.error(f"no column is headed by a time, as {source.setting('across')} says.")
    # Columns between two times are taken too, so that a mistyped date is refused and not skipped.
    wide = [column for column in table.columns[dated[0] : dated[-1] + 1] if column.name]
    source.note(f"times run across the columns, {quoted(wide[0].name)} to {quoted(wide[-1].name)}.")
    keep = data_rows(table, keys=[], values=wide)
    keep = _without_total(table, keep & _selected(table, keep, settings))
    heading = Cells.of("the header", [column.name for column in wide])
    header = Table(source, (heading,), np.full(len(wide), table.header_line))
    times = read_times(header, [heading], clock.start)
    labels = tuple(column.name for column in table.columns if column not in wide)
    table = table.take(keep)
    rows = np.tile(np.arange(len(table)), len(wide))
    stacked = Cells.stack("the dated columns", _take(wide, keep))
    values, suppressed = _counts(Table(source, (stacked,), table.lines[rows]), stacked, settings)
    every = np.repeat(times.values, len(table))
    return Entries(every, values, suppressed, times.form, "", table, rows, labels)

"""Telling the rows of data from the blank rows, comments and footnotes around them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from trajecta.pipeline.core.text import counted
from trajecta.pipeline.tables.dates import looks_like_time
from trajecta.pipeline.tables.numbers import is_marker, looks_like_number
from trajecta.pipeline.tables.source import quoted
from trajecta.pipeline.tables.table import Cells, Mask, Table, matches

_NOTE = re.compile(r"(sources?|notes?|quelle|fuente|fonte)( ?:| \D)", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?|gesamt|summe|totaal|totale", re.IGNORECASE)


def data_rows(table: Table, *, keys: Sequence[Cells], values: Sequence[Cells]) -> Mask:
    """Which rows hold data.

    ``keys`` are the columns that every such row fills with a number or a date, and ``values`` those
    that hold numbers or missing markers. Prose is dropped only above the first row of data and
    below the last. Between them it stays, to be refused where it is parsed.
    """
    keep = ~table.blank()
    skipped = _comments(table) | _repeated_headers(table)
    rows = np.flatnonzero(keep & ~skipped)
    if not len(rows):
        raise table.source.error("it has a header but no rows.")
    # Without keys a row's position is its time, so nothing but units is dropped from the top.
    for end in (rows[::-1], rows) if keys else (rows[::-1],):
        for row in end:
            if not _is_prose(table, int(row), keys, values):
                break
            skipped[row] = True
    if len(rows) > 1 and _gives_units(table, rows[0], rows[1], keys):
        skipped[rows[0]] = True
    if skipped[rows].all():  # then it is not prose, and parsing it will say what is wrong
        skipped[rows] = False
    keep &= ~skipped
    if skipped.any():
        _report(table, skipped, values)
    _check_widths(table, keep)
    return keep


def _comments(table: Table) -> Mask:
    """Rows such as ``# revised``, and the row of hashtags that humanitarian data sets carry."""
    first = table.columns[0]
    if first.is_numeric:
        return np.zeros(len(table), dtype=bool)
    return matches(first.labels, r"^#($|[\s#a-z]|[A-Z][a-z])")[first.codes]


def _repeated_headers(table: Table) -> Mask:
    """Files joined end to end repeat their header."""
    same = np.ones(len(table), dtype=bool)
    renamed = table.source.form.rename.values()
    for column in table.columns:
        if column.is_numeric:
            return np.zeros(len(table), dtype=bool)
        if same.any() and column.name not in renamed:
            same &= np.array(pc.equal(column.labels, column.name), dtype=bool)[column.codes]
    return same if any(c.name not in renamed for c in table.columns) else ~same


def _is_prose(table: Table, row: int, keys: Sequence[Cells], values: Sequence[Cells]) -> bool:
    form = table.source.form
    words = [cell for cell in table.row(row) if not is_marker(cell, form)]
    cells = [column.cell(row) for column in keys or values]
    if not words or looks_like_number(words[0]) or any(map(looks_like_time, (words[0], cells[0]))):
        return False
    if _NOTE.match(words[0]):
        return True
    if looks_like_number(cells[0]):
        return False
    if not any(looks_like_number(column.cell(row)) for column in (*keys, *values)):
        # Without keys, a label beside blank values is a period with no count.
        wordy = not re.fullmatch(r"(\S+ )?\S*\d\S*", words[0])
        return bool(keys) or (wordy and (" " in words[0] or words[0] in cells))
    # A row with numbers is data with a mistyped or missing cell, unless it begins as prose does.
    return is_total(table, row) or (words[0] == cells[0] and bool(re.match(r"\D\S* \D", cells[0])))


def _gives_units(table: Table, row: int, below: int, keys: Sequence[Cells]) -> bool:
    """Whether a row has only words or dashes, and has them above numbers or dates."""
    pairs = zip(table.row(row), table.row(below), strict=True)
    words = [pair for pair in pairs if not is_marker(pair[0], table.source.form)]
    if not keys and len(table.columns) == 1:
        return any(re.fullmatch(r"\(\D+\)|\[\D+\]", word) for word, _ in words)
    return bool(words or keys) and all(
        not re.match(r"\W*\d", word) and (looks_like_number(datum) or looks_like_time(datum))
        for word, datum in words
    )


def is_total(table: Table, row: int) -> bool:
    return any(_TOTAL.fullmatch(cell) for cell in table.row(row))


def _shown(table: Table, row: int) -> str:
    return quoted(" ".join(cell for cell in table.row(row) if cell))


def _report(table: Table, skipped: Mask, values: Sequence[Cells]) -> None:
    rows = np.flatnonzero(skipped).tolist()
    doubtful = [row for row in rows if _could_be_data(table, row, values)]
    say = table.source.warn if doubtful else table.source.note
    say(
        f"left out {counted(len(rows), 'row')} of notes, totals or headings "
        f"({table.source.places(table.lines[rows])}), such as "
        f"{_shown(table, (doubtful or rows)[0])}."
    )


def _could_be_data(table: Table, row: int, values: Sequence[Cells]) -> bool:
    cells = [column.cell(row) for column in values]
    terse = all(re.fullmatch(r"\S+", c.cell(row)) and c.cell(row) != c.name for c in values)
    terse = terse and not table.columns[0].cell(row).startswith("#")
    return not is_total(table, row) if any(map(looks_like_number, cells)) else terse


def _split_thousands(table: Table) -> Mask:
    """Rows in which the last three digits of 1,234 have landed in a column with no name."""
    named = max((index for index, column in enumerate(table.columns) if column.name), default=0)
    if table.source.delimiter != "," or named == len(table.columns) - 1:
        return np.zeros(len(table), dtype=bool)
    spare = table.columns[named + 1]
    return matches(spare.labels, r"^\d{3}(\.\d+)?$")[spare.codes]


def _check_widths(table: Table, keep: Mask) -> None:
    source = table.source
    if (long := keep & (np.isin(table.lines, table.long) | _split_thousands(table))).any():
        raise table.error(
            np.argmax(long),
            "the row has more cells than the header has names, so they cannot be "
            'matched to columns. Put quotes around a cell that holds the delimiter, as in "1,234", '
            f"or set {source.setting('delimiter')} or {source.setting('header')}.",
        )
    if table.short and (short := keep & np.isin(table.lines, table.short)).any():
        source.warn(
            f"there are fewer cells than the header has on {source.places(table.lines[short])}. "
            "The last columns are taken to be blank there; check that the file is not cut short."
        )

"""CSV and its relatives.

The file is read in blocks of whole lines. Arrow splits a block in which every line is a full row;
any other goes through the csv module, which copes with ragged rows and cells of several lines.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.encoding import open_text
from trajecta.pipeline.tables.header import Expected, find_header, numbered
from trajecta.pipeline.tables.source import Source
from trajecta.pipeline.tables.table import PADDING, Cells, Indices, Table

if TYPE_CHECKING:
    from _csv import Reader

BLOCK_CHARACTERS = 1 << 22

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_TEXT = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class _Record:
    first_line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class _Block:
    columns: list[pa.DictionaryArray]
    lines: Indices
    long: tuple[int, ...] = ()
    short: tuple[int, ...] = ()


def read_delimited(path: Path, source: Source, expected: Expected) -> Table:
    try:
        with open_text(path, source, expected) as file:
            blocks = _text_blocks(file, source)
            head = next(blocks, "").lstrip("\ufeff")
            delimiter, header = _layout(head, source, expected)
            source.delimiter = delimiter
            body = "".join(islice(io.StringIO(head), header.last_line, None))
            parsed = list(_parse(body, blocks, header, delimiter, source))
    except UnicodeError:
        raise source.error(
            "part of it is not in the encoding of the rest, or in the one given. Set "
            f"{source.setting('encoding', 'cp1252')} or the like, or save it again as UTF-8."
        ) from None
    columns = []
    for name in header.cells:  # popping frees each column's pieces as soon as they are joined
        chunks = [block.columns.pop(0) for block in parsed]
        columns.append(Cells.from_chunks(name.strip(PADDING), chunks))
    return Table(
        source,
        tuple(columns),
        np.concatenate([block.lines for block in parsed]),
        header.first_line,
        long=tuple(line for block in parsed for line in block.long),
        short=tuple(line for block in parsed for line in block.short),
    )


def _text_blocks(file: TextIO, source: Source) -> Iterator[str]:
    """Whole lines, each ending in a line feed."""
    rest, total = "", 0
    while more := file.read(BLOCK_CHARACTERS):
        total += len(more)
        if total > limits.FILE_BYTES:
            raise source.too_large("bytes", limits.FILE_BYTES)
        text = rest + more
        # A carriage return at the very end may be the first half of a line ending.
        end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
        if len(more) < BLOCK_CHARACTERS:
            end = len(text)
        text, rest = text[:end], text[end:]
        if len(rest) > limits.LINE_CHARACTERS:
            raise source.too_large("characters in a line", limits.LINE_CHARACTERS)
        if text:
            yield _with_line_feeds(text)
    if rest:
        yield _with_line_feeds(rest)


def _with_line_feeds(text: str) -> str:
    if "\r" in text:  # \r\r\n is what a CSV writer on Windows makes of a file in text mode
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.endswith("\n") else text + "\n"


def _split(lines: Iterator[str], delimiter: str) -> Reader:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _layout(head: str, source: Source, expected: Expected) -> tuple[str, _Record]:
    """The delimiter and the header: the pair under which the expected names appear."""
    if not head.strip(PADDING):
        raise source.error("it is empty.")
    if re.match(r"\s*(<[!?a-zA-Z]|[{\[]\s*[{\"]|%PDF|version https://git-lfs)", head):
        raise source.error(
            "it holds a web page, a document, JSON or a link to the data, and not a table. "
            "Download the table itself, as CSV or xlsx."
        )
    skipped = (source.form.header or 1) - 1
    lines = list(islice(io.StringIO(head), skipped, skipped + limits.HEADER_LINES))
    if not lines:
        raise source.error(f"it has no line {skipped + 1}. Correct {source.setting('header')}.")
    declared = re.match(r'"?sep=([ -~\t])"?\s', head)  # Excel's own convention
    given = source.form.delimiter or (declared[1] if declared else None)
    options = {mark: _best_header(lines, mark, source, expected) for mark in given or _DELIMITERS}
    delimiter = max(options, key=lambda mark: options[mark][0])
    found = options[delimiter][1]
    header = _Record(found.first_line + skipped, found.last_line + skipped, found.cells)
    if len(header.cells) > limits.COLUMNS:
        raise source.too_large("columns", limits.COLUMNS)
    place = f"the header is on line {header.first_line}" if header.last_line else "it has no header"
    if len(header.cells) == 1 and not given:
        # With one column there is no delimiter, and a comma belongs to the number it is in.
        source.note(f"there is one column, and {place}.")
        return "\t", header
    marks = _DELIMITERS.get(delimiter, f'"{delimiter}"')
    source.note(f"cells are separated by {marks}, and {place}.")
    return delimiter, header


def _best_header(
    lines: list[str], delimiter: str, source: Source, expected: Expected
) -> tuple[tuple[float, ...], _Record]:
    """The best header under one delimiter, and a score to compare with other delimiters'."""
    records: list[_Record] = []
    reader = _split(iter(lines), delimiter)
    with suppress(csv.Error):  # reported with its line when the rows are read
        for cells in reader:
            if delimiter == " " and cells[:1] == ["#"]:  # NumPy writes its header so
                del cells[0]
            first = records[-1].last_line + 1 if records else 1
            records.append(_Record(first, reader.line_num, cells))
    records = records or [_Record(1, 0, [""])]
    rows = [record.cells for record in records]
    if source.form.header == 0:
        records.insert(0, _Record(0, 0, numbered(rows)))
        rows.insert(0, records[0].cells)
    index, fit = find_header(rows if source.form.header is None else rows[:1], expected)
    width = len(rows[index])
    below = [len(row) for row in rows[index + 1 :] if row]
    agreement = below.count(width) / len(below) if below else float(index == 0)
    splits = width > 1 and agreement > 0.5
    # Spaces and commas also occur inside cells, so an earlier delimiter wins a tie.
    names = fit.names if splits or delimiter != " " else 0
    return (names, splits, fit.likely, width > 1 and delimiter != " ", -index), records[index]


def _parse(
    text: str, blocks: Iterator[str], header: _Record, delimiter: str, source: Source
) -> Iterator[_Block]:
    width, line, rows = len(header.cells), header.last_line + 1, 0
    while True:
        count = text.count("\n")
        block = _regular(text, count, line, width, delimiter)
        if block is None:
            records = _records(text, blocks, line, delimiter, source)
            block = _ragged(records, header.cells, source)
            count = records[-1].last_line - line + 1 if records else 0
        line, rows = line + count, rows + len(block.lines)
        if rows * width > limits.CELLS:
            raise source.too_large("cells", limits.CELLS)
        yield block
        if not (text := next(blocks, "")):
            return


def _regular(text: str, count: int, line: int, width: int, delimiter: str) -> _Block | None:
    """The block by way of Arrow, if each of its ``count`` lines is a full row."""
    if delimiter == " " or ('"' in text and (text.count('"') % 2 or f'{delimiter} "' in text)):
        return None
    names = [str(index) for index in range(width)]
    data = text.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=width > 1),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT)),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    return _Block(columns, np.arange(line, line + count, dtype=np.uint32))


def _records(
    text: str, blocks: Iterator[str], line: int, delimiter: str, source: Source
) -> list[_Record]:
    """The rows of a block, and of the next ones for as long as a quoted cell runs on."""
    records: list[_Record] = []
    pending: list[str] = []

    def feed() -> Iterator[str]:
        block = text
        while block:
            for one in io.StringIO(block):
                pending.append(one)
                yield one
            block = next(blocks, "") if pending else ""

    try:
        for cells in _split(feed(), delimiter):
            if len(pending) > 1:
                _check_quotes(pending, delimiter)
            records.append(_Record(line, line + len(pending) - 1, cells))
            line += len(pending)
            pending.clear()
    except csv.Error:
        raise source.error(
            'a quote (") opens a cell and is not closed, or a cell is very long. Mend that line.',
            line=line,
        ) from None
    return records


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """Refuse a cell of several lines that is really a stray quote swallowing the rows below it."""
    list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    shapes = {re.sub(r"\d+", "0", line.partition('"')[0]) for line in lines[:2]}
    shorter, longer = min(shapes, key=len), max(shapes, key=len)
    if delimiter in shorter and longer.startswith(shorter):
        raise csv.Error


def _ragged(records: list[_Record], names: list[str], source: Source) -> _Block:
    width = len(names)
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    # An empty line is spacing, except in a file of one column, where it is an empty cell.
    kept = [r for r in records if width == 1 or len(r.cells) > 1 or "".join(r.cells).strip(PADDING)]
    if len(kept) * width > limits.CELLS:
        raise source.too_large("cells", limits.CELLS)
    usual = max([width, *(n for n, _ in Counter(len(r.cells) for r in kept).most_common(1))])
    # Where rows often end in an empty cell, one that is a cell too long has been pushed along.
    open_ended = any(len(r.cells) == usual and not r.cells[-1] for r in kept)
    long = tuple(
        r.first_line
        for r in kept
        if "".join(r.cells[width:]).strip(PADDING) or (open_ended and len(r.cells) > usual)
    )
    short = tuple(r.first_line for r in kept if 0 < len(r.cells) < named)
    columns = [
        pa.array([r.cells[i] if i < len(r.cells) else "" for r in kept], pa.string())
        for i in range(width)
    ]
    lines = np.array([r.first_line for r in kept], dtype=np.uint32)
    return _Block([column.dictionary_encode() for column in columns], lines, long, short)

"""Excel workbooks."""

from __future__ import annotations

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.header import Expected, find_header, numbered
from trajecta.pipeline.tables.source import Source, quoted, some
from trajecta.pipeline.tables.table import PADDING, Cells, Table, fold

Cell = tuple[str, float | None]
"""The text of a cell, and its number if it holds one."""

_EMPTY: Cell = ("", None)


def read_workbook(path: Path, source: Source, expected: Expected) -> Table:
    source.unit = "row"
    try:
        _check_archive(path, source)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return _read_sheet(_choose_sheet(book.worksheets, source, expected), source, expected)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part makes it raise
        raise source.error(
            f"the workbook is damaged or cut short ({error}). Download or save it again."
        ) from error


def _check_archive(path: Path, source: Source) -> None:
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
    if not any(
        part.filename.startswith("xl/") and part.filename.endswith(".xml") for part in parts
    ):
        raise source.error(
            "it is a zip archive or an OpenDocument file, and not an xlsx workbook. "
            "Unpack it, or save it as xlsx or CSV."
        )
    if sum(part.file_size for part in parts) > limits.WORKBOOK_BYTES:
        raise source.too_large("bytes once unpacked", limits.WORKBOOK_BYTES)


def _choose_sheet(sheets: Sequence[Any], source: Source, expected: Expected) -> Any:
    if (wanted := source.form.sheet) is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(wanted):
                return sheet
        hint = suggest(wanted, [sheet.title for sheet in sheets])
        raise source.error(f"it has no sheet {quoted(wanted)} ({source.setting('sheet')}). {hint}")
    heads = {sheet: _head(sheet, source) for sheet in sheets if sheet.sheet_state == "visible"}
    fits = {sheet: find_header(rows, expected)[1] for sheet, rows in heads.items() if any(rows)}
    if not fits:
        raise source.error("it is empty.")
    # The named columns tell sheets apart. Failing those, a guessed name may only rule out notes.
    scores = {s: (fit.names, fit.names > 0 or fit.likely > 0) for s, fit in fits.items()}
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise source.error(
            f"the table could be on any of the sheets {some(quoted(s.title) for s in best)}. "
            f"Name one, such as {source.setting('sheet', best[0].title)}."
        )
    return best[0]


def _rows(sheet: Any, first: int) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    for row in sheet.iter_rows(min_row=first):
        cells = [_cell(cell) for cell in row]
        while cells and cells[-1] == _EMPTY:
            cells.pop()
        yield cells


def _head(sheet: Any, source: Source) -> list[list[str]]:
    count = 1 if source.form.header else limits.HEADER_LINES
    rows = islice(_rows(sheet, source.form.header or 1), count)
    return [[text for text, _ in row] for row in rows]


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return _EMPTY
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00"), None
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip(PADDING), None
    text = str(value).removesuffix(".0")
    if re.fullmatch("00+", cell.number_format):  # a code such as 06, which is shown with its zeros
        text = text.zfill(len(cell.number_format))
    return text, float(value)


def _read_sheet(sheet: Any, source: Source, expected: Expected) -> Table:
    head = _head(sheet, source)
    if not any(head):
        raise source.error(f"the sheet {quoted(sheet.title)} is empty where its header should be.")
    if source.form.header == 0:
        names, line, place = numbered(head), 0, "it has no header"
    else:
        index, _ = find_header(head, expected)
        names, line = head[index], index + (source.form.header or 1)
        place = f"the header is on row {line}"
    source.note(f"the sheet is {quoted(sheet.title)}, and {place}.")
    labels: list[dict[Cell, int]] = [{} for _ in names]
    codes: list[list[int]] = [[] for _ in names]
    for count, row in enumerate(_rows(sheet, line + 1)):
        if count * len(names) > limits.WORKBOOK_CELLS:
            raise source.too_large("cells", limits.WORKBOOK_CELLS)
        row.extend([_EMPTY] * (len(names) - len(row)))
        for seen, column, cell in zip(labels, codes, row, strict=False):
            column.append(seen.setdefault(cell, len(seen)))
    columns = tuple(
        Cells(
            name,
            np.array(column, dtype=np.int32),
            pa.array([text for text, _ in seen], pa.large_string()),
            np.array([number for _, number in seen], dtype=float),
        )
        for name, seen, column in zip(names, labels, codes, strict=True)
    )
    return Table(source, columns, line + 1 + np.arange(len(codes[0])), line)

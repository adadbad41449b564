"""From a file of any supported kind to a `Table`."""

from __future__ import annotations

import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.delimited import read_delimited
from trajecta.pipeline.tables.header import Expected
from trajecta.pipeline.tables.source import Source, quoted
from trajecta.pipeline.tables.table import Table
from trajecta.pipeline.tables.typed import read_frame, read_parquet

if TYPE_CHECKING:
    import pandas as pd


def read_table(origin: Path | pd.DataFrame, source: Source, expected: Expected) -> Table:
    """Every row below the header. A file's kind is told from its content, never from its name."""
    form = source.form
    old_names = {new: old for old, new in form.rename.items()}
    names = [re.sub(r"\[\d+\]$", "", old_names.get(name, name)) for name in expected.names]
    if isinstance(origin, Path):
        table = _read_file(origin, source, replace(expected, names=names))
    else:
        _refuse_keys(source, "a data frame", "encoding", "delimiter", "sheet", "header")
        table = read_frame(origin, source)
    if not table.columns:
        raise source.error("it is empty.")
    return _filled_down(_renamed(table))


def _read_file(path: Path, source: Source, expected: Expected) -> Table:
    try:
        _check_file(path, source)
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"PAR1":
            _refuse_keys(source, "Parquet", "encoding", "delimiter", "sheet", "header")
            return read_parquet(path, source)
        if magic == b"PK\x03\x04":
            from trajecta.pipeline.tables.workbook import read_workbook  # openpyxl is slow to load

            _refuse_keys(source, "a workbook", "encoding", "delimiter")
            return read_workbook(path, source, expected)
        if magic == b"\xd0\xcf\x11\xe0":
            raise source.error(
                "it is an old Excel file (xls) or has a password. Save it as plain xlsx or CSV."
            )
        _refuse_keys(source, "text", "sheet")
        return read_delimited(path, source, expected)
    except (OSError, EOFError, zlib.error) as error:
        raise source.error(
            f"it cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from error


def _check_file(path: Path, source: Source) -> None:
    if not path.exists():
        if re.search(r"\b(https?|ftp|s3):/", path.as_posix()):
            hint = "Download the file, and give its path."
        else:
            beside = sorted(p.name for p in path.parent.glob("*") if p.is_file())
            hint = suggest(path.name, beside) if beside else "Check the folder's name."
        raise InputError(f"{source.key}: there is no file {path}. {hint}")
    if not path.is_file():  # reading a pipe or a device might never end
        raise source.error("it is a folder, a pipe or a device. Name one file.")
    if path.stat().st_size > limits.FILE_BYTES:
        raise source.too_large("bytes", limits.FILE_BYTES)


def _refuse_keys(source: Source, kind: str, *keys: str) -> None:
    for key in keys:
        if getattr(source.form, key) is not None:
            raise source.error(f"it is {kind}, so {source.setting(key)} does not apply. Remove it.")


def _renamed(table: Table) -> Table:
    source = table.source
    key = source.setting("rename")
    names = {table.column(old, key=key): new for old, new in source.form.rename.items()}
    columns = tuple(
        replace(column, name=names[column]) if column in names else column
        for column in table.columns
        if column in names or column.name not in names.values()
    )
    return replace(table, columns=columns)


def _filled_down(table: Table) -> Table:
    """Give blank cells the text above them, as merged cells in a spreadsheet imply."""
    source = table.source
    for name in source.form.fill_down:
        column = table.column(name, key=source.setting("fill_down"))
        rows = np.arange(len(table))
        above = np.maximum.accumulate(np.where(column.blank(), 0, rows))
        filled = column.take(np.where(table.blank(), rows, above))
        table = replace(table, columns=tuple(filled if c is column else c for c in table.columns))
        source.note(f"blank cells of {quoted(column.name)} take the value above them.")
    return table

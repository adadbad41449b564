"""A table of points in parameter space: a design, or where to predict."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from trajecta.pipeline.tables.format import TableFormat
from trajecta.pipeline.tables.header import Expected
from trajecta.pipeline.tables.numbers import read_complete
from trajecta.pipeline.tables.read import read_table
from trajecta.pipeline.tables.rows import data_rows
from trajecta.pipeline.tables.source import Source
from trajecta.pipeline.tables.table import Array


def read_points(
    path: str | Path,
    names: Sequence[str],
    *,
    key: str,
    form: TableFormat | None = None,
    form_key: str | None = None,
    warn: Callable[[str], object] = warnings.warn,
) -> Array:
    """The columns ``names`` as an (n, len(names)) array. Other columns are ignored.

    ``key`` is where the user named the file, and ``form_key`` where ``form`` is set.
    """
    source = Source.named_by(key, Path(path).name, form, form_key)
    table = read_table(Path(path), source, Expected(names))
    columns = table.select(names, hint=source.renaming_hint)
    table = table.take(data_rows(table, keys=columns, values=columns))
    points = np.column_stack([read_complete(table, column) for column in table.select(names)])
    for warning in source.warnings:
        warn(warning)
    return points

"""Tables whose columns already have names and types: Parquet files and data frames."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.source import Source
from trajecta.pipeline.tables.table import PADDING, Cells, Table

if TYPE_CHECKING:
    import pandas as pd


def read_parquet(path: Path, source: Source) -> Table:
    source.unit = "row"
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            rows, names = file.metadata.num_rows, file.schema_arrow.names
            if rows * len(names) > limits.CELLS:
                raise source.too_large("cells", limits.CELLS)
            columns = tuple(
                _column(name, cells)
                for name in dict.fromkeys(names)
                for cells in file.read([name], use_threads=False).columns
            )
    except (pa.ArrowException, OSError) as error:
        raise source.error(
            f"the Parquet file is damaged or cut short ({error}). Download or save it again."
        ) from error
    return Table(source, columns, np.arange(1, rows + 1, dtype=np.uint32))


def read_frame(frame: pd.DataFrame, source: Source) -> Table:
    """An index counts as a column if it has a name or holds dates. Rows count from 0."""
    source.unit = "row"
    index = frame.index
    if any(index.names) or index.inferred_type in ("datetime64", "date", "period"):
        names = [name or "date" for name in index.names]
        frame = frame if set(names) <= set(frame.columns) else frame.reset_index(names=names)
    columns = tuple(_frame_column(str(name), cells) for name, cells in frame.items())
    return Table(source, columns, np.arange(len(frame)))


def _frame_column(name: str, cells: pd.Series) -> Cells:
    if str(cells.dtype).startswith("period"):
        cells = cells.dt.end_time.dt.normalize()
    try:
        return _column(name, pa.chunked_array([pa.array(cells, from_pandas=True)]))
    except (pa.ArrowException, OverflowError, TypeError):  # numbers among text, such as "<5"
        gaps = cells.isna()
        return Cells.of(name, ["" if gap else str(c) for c, gap in zip(cells, gaps, strict=True)])


def _column(name: str, cells: pa.ChunkedArray) -> Cells:
    name = name.strip(PADDING)
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.float64())
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        pieces = [chunk.dictionary_encode(null_encoding="encode") for chunk in cells.chunks]
        offsets = np.cumsum([0, *(len(piece.dictionary) for piece in pieces)]).tolist()
        codes = [p.indices.to_numpy() + at for p, at in zip(pieces, offsets, strict=False)]
        labels = pa.chunked_array([piece.dictionary for piece in pieces], cells.type)
        return Cells(name, np.concatenate([np.empty(0, np.int32), *codes]), labels.combine_chunks())
    if pa.types.is_nested(cells.type) or pa.types.is_binary(cells.type):
        return Cells(name, np.zeros(len(cells), np.int32), pa.array(["?"], pa.large_string()))
    text = cells.cast(pa.large_string()).fill_null("")
    if pa.types.is_timestamp(cells.type):
        text = pc.replace_substring_regex(text, r" 00:00:00(\.0+)?$", "")
    return Cells.from_chunks(name, [chunk.dictionary_encode() for chunk in text.chunks])

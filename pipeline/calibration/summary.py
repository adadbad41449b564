"""The ``summary`` group: quantiles and moments over each design point's replicates.

Workers reduce blocks of points straight from the store, and each block is written as it arrives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trajecta.pipeline.core.errors import StoreDamagedError
from trajecta.pipeline.core.runs import Array, RunIds, fingerprints
from trajecta.pipeline.store.columns import Column, write_labels
from trajecta.pipeline.store.metadata import create_group, update_metadata
from trajecta.pipeline.store.table import RunTable
from trajecta.pipeline.store.writer import StoreWriter

STATISTICS = {
    "quantile": "NumPy's default rule",
    "mean": "The sample mean",
    "variance": "With divisor n - 1",
    "skewness": "m3 / m2^1.5; NaN where all runs are equal",
    "kurtosis": "m4 / m2^2 - 3, so 0 for a normal; NaN where all runs are equal",
}
RUNS_PER_BLOCK = 8192
VALUES_IN_MEMORY = 2**22
# Less work than this is done sooner than a cluster would start for it.
SMALL_VALUES = 2**18


Map = Callable[[Callable[[Any], Any], Iterable[Any], str], Iterator[tuple[int, Any]]]
"""Calls a function on the workers as tasks of some name, and gives (index, result) for each."""


def is_small(table: RunTable) -> bool:
    return len(table) * len(table.times) * len(table.outputs) < SMALL_VALUES


def write_summary(
    writer: StoreWriter, table: RunTable, levels: list[float], on_workers: Map | None
) -> None:
    """Bring the group up to date with the stored runs, if it is not."""
    runs = table.replicates()
    attributes = {"runs": len(runs), "quantiles": levels}
    if writer.attributes("summary") == attributes:
        return
    runs, counts = _by_point(table, runs)
    starts = np.r_[0, np.cumsum(counts)]
    widest = VALUES_IN_MEMORY // (8 * len(levels) * len(table.times))
    size = int(np.clip(min(RUNS_PER_BLOCK * len(counts) // len(runs), widest), 1, len(counts)))
    blocks = [
        _Points(
            {name: table.columns[name] for name in table.outputs},
            runs[starts[first] : starts[min(first + size, len(counts))]],
            counts[first : first + size],
            np.array(levels),
        )
        for first in range(0, len(counts), size)
    ]
    with writer.building("summary") as folder:
        columns = _lay_out(folder, table, runs[starts[:-1]], counts, levels, size)
        for index, statistics in _reduce_all(blocks, on_workers):
            rows = index * size + np.arange(len(blocks[index].counts))
            for name, values in statistics.items():
                columns[name].write(rows, values)
        update_metadata(folder, attributes=attributes)


def reduce_replicates(values: Array, levels: Array) -> dict[str, Array]:
    """The statistics of ``(points, replicates, times)``, over replicates."""
    count = values.shape[1]
    ordered = np.ascontiguousarray(values.transpose(0, 2, 1))
    ordered.sort()
    below, weight = np.divmod(levels * (count - 1), 1)
    low = ordered[..., below.astype(int)]
    high = ordered[..., np.minimum(below + 1, count - 1).astype(int)]
    constant = ordered[..., 0] == ordered[..., -1]
    mean = np.where(constant, ordered[..., 0], ordered.mean(axis=-1))
    ordered -= mean[..., None]
    squares = ordered**2
    second = squares.mean(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "quantile": (low + weight * (high - low)).transpose(0, 2, 1),
            "mean": mean,
            "variance": second * count / np.float64(count - 1),
            "skewness": np.vecdot(squares, ordered) / count / second**1.5,
            "kurtosis": np.vecdot(squares, squares) / count / second**2 - 3,
        }


@dataclass(frozen=True, eq=False)
class _Points:
    columns: Mapping[str, Column]
    runs: RunIds
    """Point by point."""
    counts: RunIds
    levels: Array

    def reduce(self) -> dict[str, Array]:
        reduced = {}
        for name, column in self.columns.items():
            width = max(VALUES_IN_MEMORY // len(self.runs), 1)
            spans = [
                self._reduce_span(column, slice(first, first + width))
                for first in range(0, column.chunk_shape[1], width)
            ]
            for statistic in STATISTICS:
                reduced[f"{name}_{statistic}"] = np.concatenate([s[statistic] for s in spans], -1)
        return reduced

    def _reduce_span(self, column: Column, times: slice) -> dict[str, Array]:
        values = np.empty((len(self.runs), len(range(column.chunk_shape[1])[times])))
        for chunk, positions in column.split(self.runs):
            rows = column.read_chunk(chunk)[self.runs[positions] % column.chunk_rows, times]
            if np.isnan(rows[:, 0]).any():
                raise StoreDamagedError(column.chunk_path(chunk), "it lacks a finished run")
            values[positions] = rows
        starts = np.cumsum(self.counts) - self.counts
        reduced: dict[str, Array] = {}
        for count in np.unique(self.counts):
            points = np.flatnonzero(self.counts == count)
            alike = reduce_replicates(values[starts[points, None] + np.arange(count)], self.levels)
            for name, each in alike.items():
                reduced.setdefault(name, np.empty((len(self.counts), *each.shape[1:])))[points] = (
                    each
                )
        return reduced


def _reduce_on_worker(block: _Points) -> dict[str, Array] | None:
    """None if this worker has no view of the store, or only a stale one."""
    try:
        return block.reduce()
    except (StoreDamagedError, OSError):
        return None


def _reduce_all(
    blocks: list[_Points], on_workers: Map | None
) -> Iterator[tuple[int, dict[str, Array]]]:
    if on_workers is None:
        yield from enumerate(block.reduce() for block in blocks)
        return
    for index, reduced in on_workers(_reduce_on_worker, blocks, "summarise"):
        yield index, reduced or blocks[index].reduce()


def _by_point(table: RunTable, runs: RunIds) -> tuple[RunIds, RunIds]:
    """The runs sorted by point, points in the order of their first run, and each point's count."""
    _, first, point = np.unique(fingerprints(table.x[runs]), return_index=True, return_inverse=True)
    leaders = first[point]
    return runs[np.argsort(leaders, kind="stable")], np.unique(leaders, return_counts=True)[1]


def _lay_out(
    folder: Path, table: RunTable, leaders: RunIds, counts: RunIds, levels: list[float], size: int
) -> dict[str, Column]:
    """Write what describes the points, and make an empty array for each statistic."""
    create_group(folder)
    write_labels(folder / "parameter", table.parameters)
    write_labels(folder / "time", table.times)
    write_labels(folder / "quantile", levels)
    point = {"point": len(counts)}
    for name, dims, values, fill in (
        ("x", point | {"parameter": len(table.parameters)}, table.x[leaders], np.nan),
        ("count", point, counts, 0),
        ("stage", point, table.stage[leaders], 0),
    ):
        rows = min(len(counts), 2**16)
        column = Column.create(
            folder / name, dims=dims, chunk_rows=rows, dtype=values.dtype.name, fill=fill
        )
        column.write(np.arange(len(counts)), values)
    return {
        f"{output}_{statistic}": Column.create(
            folder / f"{output}_{statistic}",
            dims=point
            | ({"quantile": len(levels)} if statistic == "quantile" else {})
            | {"time": len(table.times)},
            chunk_rows=size,
            dtype="float64",
            fill=np.nan,
            attributes={"description": description},
        )
        for output in table.outputs
        for statistic, description in STATISTICS.items()
    }

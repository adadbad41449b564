"""The table of runs: what was planned, and what came of it.

Every change is written data first and ``status`` last, so a driver killed at any instant leaves
each run either as it was or complete.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.errors import StoreDamagedError
from trajecta.pipeline.core.runs import (
    PROPOSED,
    Array,
    FinishedRuns,
    Jobs,
    RunIds,
    Seeds,
    Status,
    fingerprints,
    firsts,
)
from trajecta.pipeline.store.columns import Column, chunk_rows_for, write_labels
from trajecta.pipeline.store.lease import Lease
from trajecta.pipeline.store.metadata import (
    consolidate,
    create_group,
    read_metadata,
    update_metadata,
)

LEDGER_ROWS = 4096

# What is kept of each run besides x and its trajectories: type, fill value and description.
LEDGER: dict[str, tuple[str, float | str, str]] = {
    "run": ("int64", -1, "The run's number"),
    "seed": ("int64", -1, "The simulator's seed"),
    "status": ("int8", 0, "0 unused, 1 planned, 2 done, 3 failed"),
    "stage": ("int16", 0, "0 the design, 1 and up later designs, -1 proposed by a search"),
    "started": ("float64", np.nan, "When the run began, in seconds since 1970 UTC"),
    "duration": ("float64", np.nan, "How long the run took, in seconds"),
    "worker": ("str", "", "The worker that did the run"),
    "error": ("str", "", "Why the run failed"),
}
RESERVED_NAMES = frozenset({*LEDGER, "x", "time", "parameter"})


def create_table(
    folder: Path, *, parameters: Sequence[str], times: Array, outputs: Mapping[str, str]
) -> None:
    """Make an empty table. ``outputs`` gives each output's kind."""
    create_group(folder)
    update_metadata(folder, attributes={"outputs": dict(outputs)})
    write_labels(folder / "parameter", parameters)
    write_labels(folder / "time", times)
    for name, (dtype, fill, description) in LEDGER.items():
        Column.create(
            folder / name,
            dims={"run": 0},
            chunk_rows=LEDGER_ROWS,
            dtype=dtype,
            fill=fill,
            attributes={"description": description},
        )
    dims = {"run": 0, "parameter": len(parameters)}
    Column.create(folder / "x", dims=dims, chunk_rows=LEDGER_ROWS, dtype="float64", fill=np.nan)
    for name, kind in outputs.items():
        Column.create(
            folder / name,
            dims={"run": 0, "time": len(times)},
            chunk_rows=chunk_rows_for(len(times)),
            dtype="float64",
            fill=np.nan,
            attributes={"kind": kind},
        )


class RunTable:
    """The runs of a store as they were when first read, and as its own writer changes them.

    A run's id is its row. `x`, `seed`, `status` and `stage` are held in memory; trajectories stay
    on the disk until they are read.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.outputs: dict[str, str] = read_metadata(folder)["attributes"]["outputs"]
        self.parameters: list[str] = Column.open(folder / "parameter").read_chunk(0).tolist()
        self.times: Array = Column.open(folder / "time").read_chunk(0).copy()
        self.columns = {name: Column.open(folder / name) for name in (*LEDGER, "x", *self.outputs)}

    @cached_property
    def status(self) -> NDArray[np.int8]:
        """It fixes the table's length, so it is read first, having been written last."""
        column = self.columns["status"]
        rows = np.arange((max(column.stored_chunks(), default=-1) + 1) * LEDGER_ROWS)
        status: NDArray[np.int8] = np.trim_zeros(column.read(rows), "b")
        return status

    @cached_property
    def x(self) -> Array:
        return self.column("x")

    @cached_property
    def seed(self) -> Seeds:
        return self.column("seed")

    @cached_property
    def stage(self) -> NDArray[np.int16]:
        return self.column("stage")

    def __len__(self) -> int:
        return len(self.status)

    def having(self, status: Status) -> RunIds:
        return np.flatnonzero(self.status == status)

    def replicates(self) -> RunIds:
        """The done runs that are fair draws at their x, and so not those chosen for their seed."""
        return np.flatnonzero((self.status == Status.DONE) & (self.stage != PROPOSED))

    def count(self, status: Status) -> int:
        return int(np.count_nonzero(self.status == status))

    def find(self, jobs: Jobs) -> RunIds:
        """The run that has each job's (x, seed), or -1."""
        rows = {key: run for run, key in enumerate(fingerprints(self.x, self.seed).tolist())}
        keys = fingerprints(jobs.x, jobs.seeds).tolist()
        return np.array([rows.get(key, -1) for key in keys], np.intp)

    def column(self, name: str, runs: RunIds | None = None) -> NDArray[Any]:
        """Any column, such as ``duration`` or ``error``, for some runs or for all."""
        return self.columns[name].read(np.arange(len(self)) if runs is None else runs)

    def trajectories(self, output: str, runs: RunIds) -> Array:
        """``(runs, times)``; NaN for a run that is not done."""
        column = self.columns[output]
        values: Array = column.read(runs)
        done = self.status[runs] == Status.DONE
        values[~done] = np.nan
        missing = runs[done & np.isnan(values[:, 0])]
        if len(missing):
            path = column.chunk_path(int(missing[0]) // column.chunk_rows)
            raise StoreDamagedError(path, f"it lacks run {missing[0]}")
        return values

    @property
    def chunk_rows(self) -> int:
        """How many runs share a file of trajectories."""
        return self.columns[next(iter(self.outputs))].chunk_rows

    def blocks(self, runs: RunIds) -> Iterator[RunIds]:
        """``runs`` in pieces that each lie in one chunk, to be read in bounded memory."""
        for _, positions in self.columns[next(iter(self.outputs))].split(runs):
            yield runs[positions]


class RunWriter(RunTable):
    """The one writer of a table in the store at ``root``, for as long as its lease lasts."""

    def __init__(self, folder: Path, *, root: Path, lease: Lease) -> None:
        super().__init__(folder)
        self._root = root
        self._lease = lease
        for column in self.columns.values():
            column.write_file = lease.write
        self._known = fingerprints(self.x, self.seed)
        self._capacity: int | None = None

    def plan(self, jobs: Jobs) -> RunIds:
        """Record jobs as planned and give their ids. An (x, seed) seen before is left out."""
        keys = fingerprints(jobs.x, jobs.seeds)
        first = firsts(keys)
        first = first[~np.isin(keys[first], self._known)]
        jobs, runs = jobs[first], np.arange(len(self), len(self) + len(first))
        if not len(runs):
            return runs
        if self._capacity is None or runs[-1] >= self._capacity:
            self._resize((int(runs[-1]) // self.chunk_rows + 1) * self.chunk_rows)
        self.columns["x"].write(runs, jobs.x)
        self.columns["seed"].write(runs, jobs.seeds)
        self.columns["stage"].write(runs, jobs.stage)
        self.columns["status"].write(runs, Status.PLANNED)
        self.x = np.concatenate([self.x, jobs.x])
        self.seed = np.concatenate([self.seed, jobs.seeds])
        self.stage = np.concatenate([self.stage, np.full(len(runs), jobs.stage, np.int16)])
        self.status = np.concatenate([self.status, np.full(len(runs), Status.PLANNED, np.int8)])
        self._known = np.concatenate([self._known, keys[first]])
        return runs

    def record(self, batches: Sequence[FinishedRuns]) -> RunIds:
        """Store finished runs, and give their ids once they are on the disk."""
        runs = _joined((batch.runs for batch in batches), np.intp)
        if not len(runs):
            return runs
        if (self.status[runs] != Status.PLANNED).any():
            raise ValueError(
                "Only a planned run can be recorded; a finished one is never rewritten."
            )
        inline = [batch for batch in batches if batch.values]
        for name in self.outputs:
            column = self.columns[name]
            for batch in batches:
                if batch.staged:
                    chunk = int(batch.runs[0]) // column.chunk_rows
                    column.adopt(chunk, batch.staged[name], self._lease)
            if inline:
                rows = np.concatenate([batch.runs for batch in inline])
                column.write(rows, np.concatenate([batch.values[name] for batch in inline]))
        errors = _joined((batch.errors for batch in batches), object)
        workers = _joined(([batch.worker] * len(batch.runs) for batch in batches), object)
        self.columns["started"].write(runs, _joined((b.started for b in batches), np.float64))
        self.columns["duration"].write(runs, _joined((b.duration for b in batches), np.float64))
        self.columns["worker"].write(runs, workers)
        self.columns["error"].write(runs, errors)
        self._set_status(runs, np.where(errors == "", Status.DONE, Status.FAILED))
        return runs

    def retry_failed(self) -> int:
        """Plan the failed runs again, and say how many there were."""
        runs = self.having(Status.FAILED)
        self._set_status(runs, np.full(len(runs), Status.PLANNED))
        self.columns["error"].write(runs, "")
        return len(runs)

    def trim(self) -> None:
        """Hide the unused rows that the arrays grew by."""
        self._resize(len(self))

    def _set_status(self, runs: RunIds, status: NDArray[np.integer]) -> None:
        self.columns["status"].write(runs, status)
        self.status[runs] = status

    def _resize(self, rows: int) -> None:
        self.columns["run"].write(np.arange(rows), np.arange(rows))
        for column in self.columns.values():
            column.resize(rows)
        consolidate(self._root, self._lease.write)
        self._capacity = rows


def _joined(parts: Iterable[Any], dtype: type) -> NDArray[Any]:
    return np.concatenate([np.empty(0, dtype), *(np.asarray(part, dtype) for part in parts)])

"""Making a table whole again after a truncated file or a copy taken in mid-run.

A run is a pure function of (x, seed), so all else of it can be had by running it again.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.errors import StoreDamagedError
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.store.columns import Column
from trajecta.pipeline.store.lease import Lease
from trajecta.pipeline.store.metadata import read_metadata
from trajecta.pipeline.store.table import LEDGER, LEDGER_ROWS


def repair_table(folder: Path, lease: Lease) -> list[str]:
    """Bring ``status`` into line with the data that is there, and say what was wrong."""
    outputs = list(read_metadata(folder)["attributes"]["outputs"])
    columns = {name: Column.open(folder / name, lease.write) for name in (*LEDGER, "x", *outputs)}
    chunks = max(max(columns[name].stored_chunks(), default=-1) for name in ("x", "seed", "status"))
    rows = np.arange((chunks + 1) * LEDGER_ROWS)
    # These two cannot be rebuilt, so damage to them stops us before anything is changed.
    known = (columns["seed"].read(rows) >= 0) & ~np.isnan(columns["x"].read(rows)[:, 0])
    count = len(np.trim_zeros(known, "b"))
    has_values = any(columns[name].stored_chunks() for name in outputs)
    if not known[:count].all() or (has_values and not count):
        run = int(np.argmin(np.r_[known, False]))
        name = "seed" if columns["seed"].read(np.array([run]))[0] < 0 else "x"
        raise StoreDamagedError(columns[name].chunk_path(run // LEDGER_ROWS), f"it lacks run {run}")

    notes: list[str] = []
    complete = np.ones(count, bool)
    for name, column in columns.items():
        if name not in ("x", "seed"):
            present = _survey(column, count, notes, lease)
            complete &= present if name in outputs else True

    recorded = columns["status"].read(rows[:count])
    status = np.where(recorded == Status.FAILED, Status.FAILED, Status.PLANNED)
    status[complete] = Status.DONE
    # Rows past the last with a status or with data are a plan that was never finished.
    used = len(np.trim_zeros((recorded != Status.UNUSED) | complete, "b"))
    columns["status"].write(rows[:used], status[:used])
    if lost := int(np.count_nonzero((recorded == Status.DONE) & ~complete)):
        notes.append(f"Repeating {counted(lost, 'run')} marked done, whose values are missing.")
    return notes


def _survey(column: Column, count: int, notes: list[str], lease: Lease) -> NDArray[np.bool_]:
    """Which of the first ``count`` rows hold data. Clears later rows, and sets aside bad files."""
    present = np.zeros(count, bool)
    for chunk in column.stored_chunks():
        try:
            filled = _filled(column, column.read_chunk(chunk))
        except StoreDamagedError as error:
            kept = _keep_copy(error.path, lease)
            lease.remove(error.path)
            notes.append(f"{error.path} could not be read, and was set aside as {kept.name}.")
            continue
        rows = chunk * column.chunk_rows + np.flatnonzero(filled)
        present[rows[rows < count]] = True
        if column.path.name != "run" and len(strays := rows[rows >= count]):
            # With no (x, seed) they belong to no run, and must not be taken for the next one's.
            path = column.chunk_path(chunk)
            if column.path.name not in LEDGER:
                kept = _keep_copy(path, lease)
                notes.append(f"{path} held runs whose inputs are missing; a copy is {kept.name}.")
            column.write(strays, column.fill)
    return present


def _keep_copy(path: Path, lease: Lease) -> Path:
    lease.write(copy := path.with_name(f"{path.name}.damaged"), path.read_bytes())
    return copy


def _filled(column: Column, block: NDArray[Any]) -> NDArray[np.bool_]:
    first = block.reshape(len(block), -1)[:, 0]
    filled: NDArray[np.bool_] = (
        ~np.isnan(first) if block.dtype.kind == "f" else first != column.fill
    )
    return filled

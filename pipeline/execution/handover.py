"""Runs that outlast their driver's job, and finish for the next driver.

At a handover the driver leaves a *claim* for each batch under way, and spares its job. The worker
finishes alone, and writes its results beside the claim. The next driver waits for them for as long
as that job runs, and otherwise repeats the runs.
"""

from __future__ import annotations

import contextlib
import io
import json
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trajecta.pipeline.core.runs import FinishedRuns, RunIds, Status, fingerprints
from trajecta.pipeline.store.files import write_file
from trajecta.pipeline.store.lease import Lease
from trajecta.pipeline.store.table import RunTable

FOLDER = "handover"
LOOK_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs that go to a worker together. ``name`` is unique, and names its claim and results."""

    runs: RunIds
    name: str


def leave_results(path: Path, results: FinishedRuns) -> None:
    """On a worker whose driver has gone."""
    content = io.BytesIO()
    np.savez(
        content,
        started=results.started,
        duration=results.duration,
        values=np.stack(list(results.values.values())),
        text=json.dumps([results.worker, results.errors, list(results.values)]),
    )
    write_file(path, content.getvalue())


def claimed_jobs(work: Path) -> set[str]:
    """The jobs that an earlier driver left to finish their runs."""
    return {claim["job"] for claim in _claims(work / FOLDER).values()}


class Handover:
    """The claims on one table. ``model`` is a digest of all that gives an (x, seed) its values."""

    def __init__(self, work: Path, lease: Lease, table: RunTable, *, model: str) -> None:
        self._folder = work / FOLDER
        self._lease = lease
        self._table = table
        self._model = model
        self._looked = 0.0
        self._awaited: dict[Batch, str] = {}
        self._settled: list[Batch] = []

    def __len__(self) -> int:
        return sum(len(batch.runs) for batch in self._awaited)

    def results_file(self, batch: Batch) -> Path:
        return self._folder / f"{batch.name}.npz"

    def prepare(self) -> None:
        self._folder.mkdir(exist_ok=True)

    def claim(self, batch: Batch, job: str) -> None:
        claim = {"job": job, "runs": batch.runs.tolist(), **self._identity(batch.runs)}
        self._lease.write(self._folder / f"{batch.name}.json", json.dumps(claim).encode())

    def withhold(self, planned: RunIds) -> RunIds:
        """Await those of these runs that have a claim, and give the rest."""
        claims = _claims(self._folder)
        for name, claim in claims.items():
            batch = Batch(np.array(claim["runs"], np.intp), name)
            if claim["table"] != self._table.folder.name:
                continue
            ours = np.isin(batch.runs, planned).all()
            if ours and self._identity(batch.runs).items() <= claim.items():
                self._awaited[batch] = claim["job"]
                planned = planned[~np.isin(planned, batch.runs)]
            else:
                self._remove(name)
        for name in {path.stem for path in self._folder.glob("*.npz")} - claims.keys():
            self._remove(name)
        return planned

    def collect(self, running: Collection[str]) -> Iterator[tuple[Batch, FinishedRuns]]:
        """The awaited batches that have ended. One whose job is not ``running`` may be empty."""
        if not self._awaited or time.monotonic() < self._looked + LOOK_SECONDS:
            return
        self._looked = time.monotonic()
        self.tidy()
        # Listed, and not looked up by name: a host may remember for a minute that a name is absent.
        there = set(self._folder.glob("*.npz"))
        for batch, job in list(self._awaited.items()):
            arrived = self.results_file(batch) in there
            if arrived or job not in running:
                del self._awaited[batch]
                self._settled.append(batch)
                nothing = FinishedRuns(batch.runs[:0], np.empty(0), np.empty(0), "", [])
                yield batch, self._read(batch) if arrived else nothing
                if not arrived:
                    self._remove(batch.name)

    def tidy(self) -> None:
        """Remove the files of the batches whose results are now in the store."""
        for batch in list(self._settled):
            if self._table.status[batch.runs[0]] != Status.PLANNED:
                self._settled.remove(batch)
                self._remove(batch.name)
        with contextlib.suppress(OSError):
            if not self._awaited:
                self._folder.rmdir()

    def _identity(self, runs: RunIds) -> dict[str, Any]:
        table = self._table
        inputs = fingerprints(table.x[runs], table.seed[runs]).tolist()
        return {"table": table.folder.name, "model": self._model, "inputs": inputs}

    def _read(self, batch: Batch) -> FinishedRuns:
        with np.load(self.results_file(batch)) as file:
            worker, errors, outputs = json.loads(str(file["text"]))
            values = dict(zip(outputs, file["values"], strict=True))
            runs = batch.runs[: len(errors)]
            return FinishedRuns(runs, file["started"], file["duration"], worker, errors, values)

    def _remove(self, name: str) -> None:
        for path in self._folder.glob(f"{name}.*"):
            self._lease.remove(path)


def _claims(folder: Path) -> dict[str, dict[str, Any]]:
    claims = {}
    for path in folder.glob("*.json"):
        with contextlib.suppress(OSError, ValueError):  # Its runs are then repeated.
            claims[path.stem] = json.loads(path.read_bytes())
    return claims

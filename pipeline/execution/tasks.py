"""The Dask task that does a batch of runs. Everything here runs on a worker."""

from __future__ import annotations

import contextlib
import socket
import threading
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from distributed import get_worker

from trajecta.cluster.dask_internals import is_alone, is_cancelled, worker_threads
from trajecta.pipeline.core.runs import Array, FinishedRuns, RunIds, Seeds
from trajecta.pipeline.execution.handover import leave_results
from trajecta.pipeline.execution.sandbox import Package, Sandbox
from trajecta.pipeline.store.columns import Column
from trajecta.pipeline.store.files import write_file

_idle: dict[int, Sandbox] = {}
"""Each worker thread's sandbox, between its batches."""


@dataclass(frozen=True, eq=False)
class Staging:
    """Where and how to write a whole chunk of each output, for the driver to move in."""

    folder: Path
    columns: Sequence[Column]

    def write(self, values: Mapping[str, Array]) -> dict[str, Path]:
        staged = {name: self.folder / uuid.uuid4().hex for name in values}
        for (name, path), column in zip(staged.items(), self.columns, strict=True):
            write_file(path, column.encode(values[name]))
        return staged


def simulate(
    package: Package,
    runs: RunIds,
    x: Array,
    seeds: Seeds,
    seconds: float,
    outputs: Sequence[str],
    staging: Staging | None,
    handover: str,
) -> FinishedRuns:
    """Do as many of the runs as ``seconds`` allow, and at least one.

    ``staging`` is given when the runs are exactly one chunk. They are then written as that chunk's
    files, so the trajectories never pass through the driver. A worker that cannot see the folder
    sends them back instead. If the driver hands over meanwhile, they go to the file ``handover``.
    """
    sandbox = _idle.pop(threading.get_ident(), None)
    if sandbox is None or sandbox.package != package:
        if sandbox:
            sandbox.close()
        sandbox = Sandbox(package)
    outcome = sandbox.run(x, seeds, seconds=seconds, abandoned=is_cancelled)
    _idle[threading.get_ident()] = sandbox

    values = {name: outcome.values[:, row] for row, name in enumerate(outputs)}
    results = FinishedRuns(
        runs[: len(outcome)], outcome.started, outcome.duration, slot_name(), outcome.errors, values
    )
    if is_alone():
        leave_results(Path(handover), results)
    elif staging and len(outcome) == len(runs):
        with contextlib.suppress(OSError):
            return replace(results, values={}, staged=staging.write(values))
    return results


def close_sandboxes(package: Package) -> None:
    """Leave no process behind on a worker that outlives the campaign."""
    for thread, sandbox in list(_idle.items()):
        if sandbox.package == package and _idle.pop(thread, None) is sandbox:
            sandbox.close()


def slot_name() -> str:
    """The host and worker, and the thread if it has several."""
    name = str(get_worker().name).rsplit("/", 1)[-1]
    if worker_threads() > 1:
        name += "/" + threading.current_thread().name.rsplit("-", 1)[-1]
    return f"{socket.gethostname()}/{name}"

"""Running a stored (x, seed) again, to see whether the simulator still gives the same answer."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.execution.sandbox import Outcome, Package, Sandbox
from trajecta.pipeline.store.table import RunTable

REPLAYS_AFTER_AN_EDIT = 5


@dataclass(frozen=True)
class Replay:
    run: int
    identical: bool
    verdict: str


def replay(table: RunTable, package: Package, run: int) -> Replay:
    if not 0 <= run < len(table):
        raise InputError(f"There is no run {run}: the store has runs 0 to {len(table) - 1}.")
    if table.status[run] == Status.PLANNED:
        raise InputError(
            f"Run {run} is planned but has not finished, so there is nothing to compare."
        )
    return _compare(table, run, run_once(package, (table.x[run], int(table.seed[run]))))


def run_once(package: Package, job: tuple[Array, int]) -> Outcome:
    with contextlib.closing(Sandbox(package)) as sandbox:
        return sandbox.run(job[0][None], np.array([job[1]]))


def confirm_same_model(session: Session, package: Package) -> None:
    """After an edit to the model's source, go on only if some runs replay to the last bit."""
    table = session.runs
    done = table.having(Status.DONE)
    runs = done[np.unique(np.linspace(0, len(done) - 1, REPLAYS_AFTER_AN_EDIT).astype(int))]
    session.console.say(
        f"The model's source has changed. Replaying {len(runs)} stored runs to compare."
    )
    jobs = [(table.x[run], int(table.seed[run])) for run in runs]
    for index, outcome in session.map(partial(run_once, package), jobs, "replay"):
        result = _compare(table, int(runs[index]), outcome)
        if not result.identical:
            raise InputError(
                f"simulator: the source of {package.name} has changed, and so have its results. "
                f"{result.verdict} Undo the edit, or name a new store, as in "
                'store = "other.zarr". The stored runs are untouched.'
            )


def _compare(table: RunTable, run: int, outcome: Outcome) -> Replay:
    rows, error = np.array([run]), outcome.errors[0]
    if table.status[run] == Status.FAILED:
        stored = table.column("error", rows)[0]
        if error == stored:
            return Replay(run, True, f"Run {run} is identical: it fails again. {error}")
        now = f"fails with: {error}" if error else "succeeds."
        return Replay(run, False, f"Run {run} differs. It failed with: {stored}\nNow it {now}")
    if error:
        return Replay(run, False, f"Run {run} differs. It was done, and now fails with: {error}")
    for name, again in zip(table.outputs, outcome.values[0], strict=True):
        stored = table.trajectories(name, rows)[0]
        if (differs := np.flatnonzero(stored != again)).size:
            first = differs[0]
            return Replay(
                run,
                False,
                f"Run {run} differs: {name} at time {table.times[first]:g} was "
                f"{stored[first]:.17g} and is now {again[first]:.17g}.",
            )
    return Replay(run, True, f"Run {run} is identical to the stored one.")

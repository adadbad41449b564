"""A forecast's runs. They are kept like any others, and no question asked later removes them.

Each set of times has a table under ``projections``. A table also serves any shorter forecast.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.core.interrupts import uninterrupted
from trajecta.pipeline.core.runs import PROPOSED, Array, Jobs, RunIds, Status, fingerprints, firsts
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.forecast.branching import EXTRA_COLUMNS, NO_BRANCH, Branching
from trajecta.pipeline.forecast.scenarios import Scenario, branching
from trajecta.pipeline.forecast.starts import NO_RUN, Starts
from trajecta.pipeline.forecast.timeline import Timeline
from trajecta.pipeline.store.metadata import read_metadata, update_metadata
from trajecta.pipeline.store.table import RunTable, create_table

GROUP = "projections"


@dataclass(frozen=True, eq=False)
class Projections:
    values: dict[str, Array]
    """Per output, ``(scenario, sample, time)``. A run that failed is NaN."""
    errors: list[str]


def project(
    session: Session,
    starts: Starts,
    scenarios: Sequence[Scenario],
    timeline: Timeline,
    *,
    retry_failed: bool = False,
) -> Projections:
    """Every start under every scenario, from the store where it can be and else from new runs."""
    study, times = session.study, timeline.times
    jobs = _jobs(starts, scenarios, timeline.origin)
    values = {name: np.full((len(jobs), len(times)), np.nan) for name in study.outputs}
    found = np.zeros(len(jobs), bool)

    def take(table: RunTable, places: RunIds, runs: RunIds) -> None:
        done = runs != NO_RUN
        done[done] = table.status[runs[done]] == Status.DONE
        for name, into in values.items():
            into[places[done]] = table.trajectories(name, runs[done])[:, : len(times)]
        found[places[done]] = True

    if _covers(session.runs, times):
        unbranched = np.flatnonzero(starts.branch_seeds == NO_BRANCH)
        take(session.runs, unbranched, starts.runs[unbranched])
    errors, once = [], firsts(fingerprints(jobs.x, jobs.seeds))  # Samples may be copies.
    if not found.all():
        model = branching(study, scenarios, times)
        for table in _stored_tables(session, model):
            take(table, np.flatnonzero(~found), table.find(jobs[~found]))
        if not found.all():
            session.console.say(
                f"The forecast takes {counted(len(once), 'run')}; {found[once].sum()} stored."
            )
            table = _run(session, model, jobs[~found], retry_failed or not found.any())
            take(table, np.flatnonzero(~found), table.find(jobs[~found]))
            errors = table.column("error", table.find(jobs[once[~found[once]]])).tolist()
    shape = (len(scenarios), len(starts), len(times))
    return Projections({name: each.reshape(shape) for name, each in values.items()}, errors)


def _jobs(starts: Starts, scenarios: Sequence[Scenario], origin: float) -> Jobs:
    """Scenario by scenario. All have the same seeds, which is what pairs them."""
    branch_times = np.where(starts.branch_seeds == NO_BRANCH, NO_BRANCH, origin)
    x = [
        np.c_[starts.x, np.full(len(starts), each.code), branch_times, starts.branch_seeds]
        for each in scenarios
    ]
    return Jobs(np.vstack(x), np.tile(starts.seeds, len(scenarios)), PROPOSED)


def _covers(table: RunTable, times: Array) -> bool:
    return np.array_equal(table.times[: len(times)], times)


def _stored_tables(session: Session, model: Branching) -> Iterator[RunTable]:
    for folder in sorted((session.writer.path / GROUP).glob("*/")):
        same = read_metadata(folder)["attributes"]["source_digest"] == model.simulator.digest
        if same and _covers(RunTable(folder), model.times):
            table, repairs = session.writer.run_writer(f"{GROUP}/{folder.name}")
            for text in repairs:
                session.console.warn(text)
            yield table


def _run(session: Session, model: Branching, jobs: Jobs, retry_failed: bool) -> RunTable:
    from trajecta.pipeline.calibration.driver import Driver

    table, _ = session.writer.run_writer(_table_for(session, model))
    with uninterrupted():
        table.plan(jobs)
        if retry_failed:
            table.retry_failed()
    runs = np.unique(table.find(jobs))
    Driver(session, table, model).finish(runs[table.status[runs] == Status.PLANNED])
    with uninterrupted():
        table.trim()
    return table


def _table_for(session: Session, model: Branching) -> str:
    # Replays vouch for an edited model only up to the stored times, and with no scenario. So each
    # version of the source has tables of its own.
    digest, study = model.simulator.digest, session.study
    name = hashlib.sha256(model.times.tobytes() + digest.encode()).hexdigest()[:8]
    group = f"{GROUP}/to_{model.times[-1]:g}_{name}"
    if not session.writer.has(group):
        with session.writer.building(group) as folder:
            columns = [*study.space.names, *EXTRA_COLUMNS]
            create_table(folder, parameters=columns, times=model.times, outputs=study.outputs)
            attributes = read_metadata(folder)["attributes"] | {"source_digest": digest}
            update_metadata(folder, attributes=attributes)
    return group

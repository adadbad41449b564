"""How a campaign stands, from its store alone. This imports neither Dask nor Numba."""

from __future__ import annotations

import os
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.store.presence import last_driver, live_driver
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.table import RunTable

LISTED = 5
STRAGGLER_FACTOR = 5.0
STRAGGLER_SECONDS = 5.0
# A worker with no run for this long is taken to have been away, as between two drivers.
AWAY_SECONDS = 600.0


@dataclass(frozen=True)
class Failure:
    error: str
    count: int
    first_run: int


@dataclass(frozen=True)
class WorkerUse:
    worker: str
    runs: int
    busy_seconds: float
    busy_share: float
    """Of the time from its first run to its last, long absences aside."""


@dataclass(frozen=True)
class Straggler:
    """A run that takes, or took, far longer than the median."""

    run: int
    seconds: float
    worker: str
    running: bool


@dataclass(frozen=True)
class CampaignStatus:
    store: str
    simulator: str
    method: str
    state: Literal["running", "finished", "stopped"]
    done: int
    failed: int
    planned: int
    total: int
    """The runs that the campaign wants done, as far as it knows."""
    scored: int
    """The runs behind the figures on matches, which a driver updates every few seconds."""
    matches: int | None
    distinct_seeds: int | None
    best_distance: float | None
    best_run: int | None
    tolerances: dict[str, float]
    records: list[dict[str, float]]
    """Each run that was the best so far: ``run``, ``runs_done``, ``time`` and ``distance``."""
    closest_runs: list[int]
    median_run_seconds: float | None
    failures: list[Failure]
    workers: list[WorkerUse]
    stragglers: list[Straggler]
    driver: dict[str, Any] | None
    """A live driver's ``host``, ``pid``, ``workers``, ``note``, ``dashboard`` and ``tunnel``."""
    findings: dict[str, list[str]] | None
    """Once finished: the method's ``lines``, ``warnings`` and ``next_steps``, and ``notices``."""
    last_driver: str | None = None
    """What is known of a driver that is not live and did not leave in good order."""
    judged_by_matches: bool = False
    """Whether matches are what the method is for, and not a by-product."""
    noisy: tuple[str, ...] = ()
    """The series whose distance and tolerance are in sds of their noise."""


def read_status(path: str | os.PathLike[str]) -> CampaignStatus:
    """The figures of ``trajecta status --json``, for the store at ``path``, running or not."""
    store = Store(path)
    owner = live_driver(store.path)
    root, scores, table = store.attributes(), _scores(store), store.runs()
    method = root.get("campaign", {}).get("method", {})
    driver = owner and {"host": owner["host"], "pid": owner["pid"], **owner["activity"]}
    running = driver.pop("running", []) if driver else []
    done, planned = table.count(Status.DONE), table.count(Status.PLANNED)
    finished = bool(root.get("findings")) and not planned
    duration = np.where(table.status >= Status.DONE, table.column("duration"), np.nan)
    median = float(np.nanmedian(duration)) if np.isfinite(duration).any() else None
    return CampaignStatus(
        store=str(path),
        simulator=root["identity"]["simulator"],
        method=method.get("name", ""),
        state="running" if owner else "finished" if finished else "stopped",
        done=done,
        failed=table.count(Status.FAILED),
        planned=planned,
        total=done if finished else max(done + planned, method.get("runs", 0)),
        scored=scores.get("scored", done),
        matches=scores.get("matches"),
        distinct_seeds=scores.get("distinct_seeds"),
        best_distance=scores.get("best_distance"),
        best_run=scores.get("best_run"),
        tolerances=scores.get("tolerances", {}),
        records=scores.get("records", []),
        closest_runs=scores.get("closest_runs", []),
        median_run_seconds=median,
        failures=_failures(table),
        workers=_worker_use(table, duration),
        stragglers=_stragglers(table, duration, median, running),
        driver=driver,
        findings=root.get("findings"),
        judged_by_matches=judged_by_matches(store, scores),
        noisy=tuple(scores.get("noisy", ())),
        last_driver=None if owner or finished else last_driver(store.path),
    )


def judged_by_matches(store: Store, scores: dict[str, Any] | None = None) -> bool:
    """As the method declared. Release 0.1.0 did not record that, and had two such methods."""
    scores = _scores(store) if scores is None else scores
    name = store.attributes().get("campaign", {}).get("method", {}).get("name")
    return bool(scores.get("judged", name in ("ensemble", "search")))


def _scores(store: Store) -> dict[str, Any]:
    scores = store.attributes("matches")
    if not scores and store.has("observations"):
        time.sleep(0.2)  # The group is absent for an instant while the driver replaces it.
        return store.attributes("matches")
    return scores


def _failures(table: RunTable) -> list[Failure]:
    runs = table.having(Status.FAILED)
    errors = table.column("error", runs).tolist()
    return [
        Failure(error, count, int(runs[errors.index(error)]))
        for error, count in Counter(errors).most_common(LISTED)
    ]


def _worker_use(table: RunTable, duration: Array) -> list[WorkerUse]:
    runs = np.flatnonzero(np.isfinite(duration))
    numbers: dict[str, int] = {}
    worker = np.array(
        [numbers.setdefault(name, len(numbers)) for name in table.column("worker", runs)]
    )
    started, duration = table.column("started", runs), duration[runs]
    order = np.lexsort((started, worker))
    use = []
    for name, own in zip(
        numbers, np.split(order, np.flatnonzero(np.diff(worker[order])) + 1), strict=False
    ):
        busy = float(duration[own].sum())
        waits = (np.diff(started[own]) - duration[own[:-1]]).clip(min=0)
        present = busy + float(waits[waits < AWAY_SECONDS].sum())
        use.append(WorkerUse(name, len(own), busy, busy / present if present else 1.0))
    return use


def _stragglers(
    table: RunTable, duration: Array, median: float | None, running: list[dict[str, Any]]
) -> list[Straggler]:
    if median is None:
        return []
    limit, now = max(STRAGGLER_FACTOR * median, STRAGGLER_SECONDS), time.time()
    slow = np.flatnonzero(duration > limit)
    slow = slow[np.argsort(-duration[slow])[:LISTED]]
    stragglers = [
        Straggler(int(run), float(duration[run]), worker, running=False)
        for run, worker in zip(slow, table.column("worker", slow), strict=True)
    ] + [
        Straggler(batch["run"], now - batch["since"], batch["worker"], running=True)
        for batch in running
        if now - batch["since"] > limit + median * (batch["runs"] - 1)
    ]
    return sorted(stragglers, key=lambda each: (not each.running, -each.seconds))[:LISTED]

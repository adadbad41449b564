"""Who works for our scheduler, how long tasks take, and so when a worker should drain."""

from __future__ import annotations

import asyncio
import statistics
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from distributed.scheduler import WorkerState

from trajecta.cluster.dask_internals import LeanScheduler
from trajecta.cluster.pool import Pool

SETTLING_SECONDS = 10
ANSWER_SECONDS = 5


@dataclass(frozen=True)
class Member:
    """A connected worker. ``job`` names the job it belongs to; ``age`` is in seconds."""

    address: str
    job: str
    age: float
    has_worked: bool
    draining: bool


@dataclass(frozen=True)
class Roll:
    """The workers now, every job seen so far, and the seconds of recent and of running tasks."""

    members: Sequence[Member]
    jobs_seen: frozenset[str]
    tasks_finished: int
    recent: Sequence[float]
    running: Sequence[float]

    @cached_property
    def staff(self) -> Counter[str]:
        """How many workers each job has."""
        return Counter(member.job for member in self.members)

    @cached_property
    def _longest_and_typical(self) -> tuple[float, float]:
        longest = max([0, *self.recent, *self.running])
        return longest, statistics.median(self.recent) if self.recent else longest

    def due_to_drain(self, member: Member, *, time_left: float, lifetime: float) -> bool:
        """Whether a task that the worker started now might be cut off by its time limit."""
        slack = min(60, lifetime / 10)
        longest, typical = self._longest_and_typical
        margin = max(
            min(1.25 * longest + slack, lifetime / 2),  # one freak costs half a life at most
            min(1.1 * typical + slack, 0.9 * lifetime),  # long tasks get a job each
        )
        # However late a worker arrives, it gets a chance to work, or none might ever do so.
        return time_left < margin and (member.has_worked or member.age > SETTLING_SECONDS)


class Roster(SchedulerPlugin):
    """Lives in the scheduler's event loop, where its coroutines must run too."""

    name = "trajecta-roster"

    def __init__(self, scheduler: LeanScheduler) -> None:
        self._scheduler = scheduler
        self._arrivals: dict[str, float] = {}
        self._have_worked: set[str] = set()
        self._jobs: set[str] = set()
        self._draining: dict[str, WorkerState] = {}
        self._finished = 0
        self._alone = False
        self._recent: deque[float] = deque(maxlen=1000)
        scheduler.add_plugin(self)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._arrivals[worker] = time.monotonic()
        self._jobs.add(Pool.job_of(str(scheduler.workers[worker].name)))
        if self._alone:
            self._scheduler.order(worker, "finish-alone")

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._arrivals.pop(worker, None)
        self._have_worked.discard(worker)
        self._draining.pop(worker, None)

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self._finished += 1
            self._have_worked.add(details["worker"])
            self._recent.append(sum(span["stop"] - span["start"] for span in details["startstops"]))

    async def call(self) -> Roll:
        now = time.monotonic()
        workers = self._scheduler.workers
        members = [
            Member(
                address,
                Pool.job_of(str(worker.name)),
                now - self._arrivals.get(address, now),
                has_worked=address in self._have_worked or bool(worker.executing),
                draining=address in self._draining,
            )
            for address, worker in workers.items()
        ]
        running = [seconds for worker in workers.values() for seconds in worker.executing.values()]
        return Roll(members, frozenset(self._jobs), self._finished, list(self._recent), running)

    async def drain(self, address: str) -> None:
        if worker := self._scheduler.workers.get(address):
            self._draining[address] = worker
            self._scheduler.order(address, "drain")

    async def leave_alone(self) -> None:
        """Return once every worker has answered, by leaving the scheduler's running ones."""
        self._alone = True
        for address in self._scheduler.workers:
            self._scheduler.order(address, "finish-alone")
        deadline = time.monotonic() + ANSWER_SECONDS
        while self._scheduler.in_service() and time.monotonic() < deadline:
            await asyncio.sleep(0.05)

    def slots(self) -> int:
        """Workers that take tasks, or are finishing their last. Any thread may ask."""
        finishing = {worker for worker in self._draining.copy().values() if worker.processing}
        return len(self._scheduler.in_service()) + len(finishing - self._scheduler.in_service())

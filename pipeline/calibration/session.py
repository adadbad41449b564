"""What a method works with: the stored runs, groups for its results, and the workers."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from trajecta import cluster
from trajecta.pipeline.calibration.summary import summarised_runs, write_summary
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.console import Console, Progress
from trajecta.pipeline.core.errors import CampaignError, InputError
from trajecta.pipeline.core.interrupts import handing_over
from trajecta.pipeline.core.runs import Seeds, Status
from trajecta.pipeline.core.seeds import FreshSeeds
from trajecta.pipeline.dashboard import campaign_page
from trajecta.pipeline.execution.handover import claimed_jobs
from trajecta.pipeline.execution.model import Runnable
from trajecta.pipeline.execution.sandbox import Package
from trajecta.pipeline.execution.watch import Watch
from trajecta.pipeline.matching.matches import Matching
from trajecta.pipeline.methods import JUDGED_BY_MATCHES
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.table import RunTable, RunWriter
from trajecta.pipeline.store.writer import StoreWriter

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

Activity = tuple[list[dict[str, Any]], str]
"""Batches that are running, and a note on any long wait."""

SHOW_SECONDS = 0.25
PUBLISH_SECONDS = 3.0


class Workspace:
    """Given a plain `Store` it only reads, which is how ``predict`` works beside a live driver."""

    def __init__(
        self,
        study: Study,
        store: Store,
        runs: RunTable,
        console: Console,
        *,
        client: Client | None = None,
        host: Workspace | None = None,
    ) -> None:
        self.study = study
        self.store = store
        self.runs = runs
        self.console = console
        self._client = client
        self._host = host
        self._cleanup = contextlib.ExitStack()
        self._next_show = self._next_publish = 0.0
        self._published: int | None = None

    @property
    def writer(self) -> StoreWriter:
        if not isinstance(self.store, StoreWriter):
            raise InputError(
                f"{self.store.path} does not hold up-to-date results for this campaign. "
                "Do trajecta run first."
            )
        return self.store

    @cached_property
    def matching(self) -> Matching:
        """Each run's distances, kept up to date by the driver."""
        scores = Matching(self.study.comparison, self.runs)
        scores.update(self.runs.having(Status.DONE))
        return scores

    def fresh_seeds(self, count: int) -> Seeds:
        """Seeds that no run has had, and that will not be given again."""
        return self._seeds.take(count)

    def common_seeds(self, count: int) -> Seeds:
        """The campaign's first seeds, always the same."""
        return self._seeds.first(count)

    def has_replicates(self) -> bool:
        """Whether any run of a design is done, so that there is a summary."""
        return bool(len(summarised_runs(self.runs)))

    def summary(self) -> xr.Dataset:
        """The ``summary`` group, brought up to date and read lazily."""
        write_summary(self)
        return self.store.open("summary")

    def load(self, group: str) -> xr.Dataset | None:
        return self.store.load(group)

    def save(self, group: str, dataset: xr.Dataset) -> None:
        """Replace a group in one step. Attributes must be plain JSON."""
        self.writer.save(group, dataset)

    def remove(self, group: str) -> None:
        self.writer.remove(group)

    def say(self, text: str) -> None:
        """A line of progress."""
        self.console.say(text)

    def warn(self, text: str) -> None:
        """A warning now, which the store keeps too. Closing ones belong in `Findings`."""
        self.console.warn(text)

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, name: str
    ) -> Iterator[tuple[int, Result]]:
        """Call a function on the workers, and give (index, result) as each comes back."""
        from trajecta.pipeline.execution.task_queue import Lost, TaskQueue

        tasks: TaskQueue[int] = TaskQueue(self.pool, retries=self.study.settings.cluster.retries)
        watch = Watch(f'"{name}" task', self.warn, limit=None)

        def activity() -> Activity:
            running = [each[1:] for each in tasks.running()]
            return [], watch.look(running, sent=len(tasks), workers=self.pool.slots())

        waiting = enumerate(items)
        answers: list[tuple[int, Any]] = []
        with contextlib.closing(tasks):
            while True:
                while len(tasks) < max(self.pool.slots(), 1) and (item := next(waiting, None)):
                    tasks.add(item[0], name, function, item[1])
                tasks.send()
                # Only now, so that the workers are busy while the caller stores these.
                for index, answer in answers:
                    if isinstance(answer, Lost):
                        raise CampaignError(
                            f'A "{name}" task lost its worker {answer.attempts} times. Give the '
                            "workers more memory or time, then run the same command to carry on."
                        )
                    if isinstance(answer, BaseException):
                        raise answer
                    yield index, answer
                if not len(tasks):
                    return
                self.tick(self.runs, activity)
                began = {index: since for index, _, since in tasks.running()}
                for index, _ in (answers := tasks.receive(0.1)):
                    watch.finished(time.time() - began.get(index, time.time()))

    def package(self, model: Runnable) -> Package:
        return Package.under(self.study.settings.cluster, model)

    @property
    def has_pool(self) -> bool:
        return "pool" in vars(self)

    @cached_property
    def pool(self) -> cluster.Pool:
        """The workers, which are asked for on first use, or borrowed from a ``host``."""
        pool = self._host.pool if self._host else self._connect()
        self.writer.lock.cut_off = lambda: pool.cut_off
        return pool

    def _connect(self) -> cluster.Pool:
        lock = self.writer.lock
        pool = self._cleanup.enter_context(
            cluster.connect(
                self.study.settings.cluster,
                name=self.store.path.stem,
                directory=lock.folder,
                client=self._client,
                tenure=cluster.Tenure(
                    lock.verify, frozenset(claimed_jobs(lock.folder)), handing_over
                ),
            )
        )
        pool.pages["campaign"] = campaign_page(self.store.path, self.study.comparison)
        if pool.dashboard:
            self.say(f"Dashboard: {pool.dashboard}")
        if pool.tunnel:
            self.say(f"To see it from your own computer: {pool.tunnel}")
        return pool

    def tick(self, table: RunTable, activity: Callable[[], Activity]) -> None:
        """While waiting on workers: raise if they will never come, and show how things stand."""
        pool = self.pool
        for workspace in filter(None, (self, self._host)):
            workspace.writer.lock.poll()
        pool.poll()
        if time.monotonic() < self._next_show:
            return
        self._next_show = time.monotonic() + SHOW_SECONDS
        running, wait = activity()
        note = "; ".join(filter(None, (pool.note, wait)))
        self.writer.lock.activity = {
            "workers": pool.slots(),
            "note": note,
            "dashboard": pool.dashboard,
            "tunnel": pool.tunnel,
            "running": running,
        }
        self.console.show(self._progress(table))
        if (began := time.monotonic()) > self._next_publish:
            self.publish_matches()
            took = time.monotonic() - began
            self._next_publish = time.monotonic() + max(PUBLISH_SECONDS, 20 * took)

    def publish_matches(self) -> None:
        done = self.runs.count(Status.DONE)
        # Only whoever may add runs speaks for the calibration.
        if isinstance(self.runs, RunWriter) and self.study.comparison and done != self._published:
            self.save("matches", self.matching.to_dataset())
            self._published = done

    def close(self) -> None:
        self.console.end_progress()
        self._cleanup.close()

    @cached_property
    def _seeds(self) -> FreshSeeds:
        return FreshSeeds(self.study.settings.seed, self.runs.seed)

    def _progress(self, table: RunTable) -> Progress:
        done, failed = table.count(Status.DONE), table.count(Status.FAILED)
        total, figures = len(table) - failed, {}
        if table is self.runs:
            method = self.study.settings.method
            total = max(total, method.runs or 0)
            if method.name in JUDGED_BY_MATCHES:
                figures = self.matching.figures()
                del figures["best_run"]
        return Progress(done, failed, total, self.pool.slots(), self.pool.note, **figures)

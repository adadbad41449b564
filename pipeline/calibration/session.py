"""A driver's hold on a campaign: its store, its workers, and the progress that it shows."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from trajecta import cluster
from trajecta.pipeline.calibration.context import Item, MethodContext, Result
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.console import Console, Progress
from trajecta.pipeline.core.errors import CampaignError
from trajecta.pipeline.core.interrupts import handing_over
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.dashboard import campaign_page
from trajecta.pipeline.execution.handover import claimed_jobs
from trajecta.pipeline.execution.watch import Watch
from trajecta.pipeline.store.table import RunTable, RunWriter
from trajecta.pipeline.store.writer import StoreWriter

if TYPE_CHECKING:
    from distributed import Client

Activity = tuple[list[dict[str, Any]], str]
"""Batches that are running, and a note on any long wait."""

SHOW_SECONDS = 0.25
PUBLISH_SECONDS = 3.0


class Session:
    """Everything that holding a store's lock allows. A method gets only its `context`."""

    def __init__(
        self,
        study: Study,
        writer: StoreWriter,
        runs: RunTable,
        console: Console,
        *,
        client: Client | None = None,
        host: Session | None = None,
    ) -> None:
        self.study, self.writer, self.runs, self.console = study, writer, runs, console
        self.method = method_class(study.settings.method.name)
        self.context = MethodContext(
            study,
            writer,
            runs,
            console,
            groups=self.method.GROUPS,
            on_workers=self.map,
            has_workers=lambda: "pool" in vars(self),
        )
        self._client = client
        self._host = host
        self._cleanup = contextlib.ExitStack()
        self._next_show = self._next_publish = 0.0
        self._published: int | None = None

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], name: str
    ) -> Iterator[tuple[int, Result]]:
        """Call a function on the workers, and give (index, result) as each comes back."""
        from trajecta.pipeline.execution.task_queue import Lost, TaskQueue

        tasks: TaskQueue[int] = TaskQueue(self.pool, retries=self.study.settings.cluster.retries)
        watch = Watch(f'"{name}" task', self.console.warn, limit=None)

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
                name=self.writer.path.stem,
                directory=lock.folder,
                client=self._client,
                tenure=cluster.Tenure(
                    lock.verify, frozenset(claimed_jobs(lock.folder)), handing_over
                ),
            )
        )
        pool.pages["campaign"] = campaign_page(self.writer.path, self.study.comparison)
        if pool.dashboard:
            self.console.say(f"Dashboard: {pool.dashboard}")
        if pool.tunnel:
            self.console.say(f"To see it from your own computer: {pool.tunnel}")
        return pool

    def tick(self, table: RunTable, activity: Callable[[], Activity]) -> None:
        """While waiting on workers: raise if they will never come, and show how things stand."""
        pool = self.pool
        for session in filter(None, (self, self._host)):
            session.writer.lock.poll()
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
            matches = self.context.matching.to_dataset()
            self.writer.save("matches", matches.assign_attrs(judged=self.method.JUDGED_BY_MATCHES))
            self._published = done

    def close(self) -> None:
        self.console.end_progress()
        self._cleanup.close()

    def _progress(self, table: RunTable) -> Progress:
        done, failed = table.count(Status.DONE), table.count(Status.FAILED)
        total, figures = len(table) - failed, {}
        if table is self.runs:
            total = max(total, self.study.settings.method.runs or 0)
            if self.method.JUDGED_BY_MATCHES:
                figures = self.context.matching.figures()
                del figures["best_run"]
        return Progress(done, failed, total, self.pool.slots(), self.pool.note, **figures)

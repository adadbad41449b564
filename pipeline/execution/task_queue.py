"""Sending tasks to Dask workers and hearing back, without ever blocking or waiting for ever."""

from __future__ import annotations

import contextlib
import itertools
import pickle
import queue
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import cloudpickle
from distributed import Future, KilledWorker

from trajecta.cluster import Pool
from trajecta.cluster.mailbox import Mailbox, post
from trajecta.pipeline.execution.tasks import slot_name

Tag = TypeVar("Tag")

INSPECT_SECONDS = 0.25
# A task's answer is sent before Dask hears that it has finished, so after this long it is lost.
MAIL_SECONDS = 30.0


@dataclass(frozen=True)
class Lost:
    """The answer for a task that kept losing its worker."""

    attempts: int
    longest: float
    """The most seconds that an attempt can have had."""
    worker: str


@dataclass(eq=False)
class _Task(Generic[Tag]):
    tag: Tag
    name: str
    function: Callable[..., Any]
    arguments: bytes
    """Pickled here, since Dask would send each small array among them as a frame of its own."""
    future: Future[Any] | None = None
    starts: list[float] = field(default_factory=list)
    worker: str = ""
    resent: int = 0
    finished_at: float | None = None


class TaskQueue(Generic[Tag]):
    """Tasks in flight, each known by the caller's tag.

    Dask repeats a task without limit when its worker retires, as at a walltime, and blames a
    worker's death on tasks that were merely queued there. So each task announces its own start,
    and it is starts that count against ``retries``.
    """

    def __init__(self, pool: Pool, *, retries: int) -> None:
        self._pool = pool
        self._retries = retries
        self._tasks: dict[str, _Task[Tag]] = {}
        self._unsent: list[_Task[Tag]] = []
        self._withdrawn: list[Future[Any]] = []
        self._mailbox = Mailbox(pool.client)
        self._numbers = itertools.count()
        self._inspected = time.monotonic()

    def __len__(self) -> int:
        return len(self._tasks) + len(self._unsent)

    def add(self, tag: Tag, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        """A task for the next `send`. ``name`` labels it in the dashboard."""
        self._unsent.append(_Task(tag, name, function, cloudpickle.dumps(arguments)))

    def send(self) -> None:
        """Submit the added tasks as one graph, which costs far less than a graph for each."""
        tasks, self._unsent = self._unsent, []
        if not tasks:
            return
        address = self._mailbox.address
        keys = [f"{each.name}-{next(self._numbers)}{address[-8:]}" for each in tasks]
        calls = [_Announced(address, *pair) for pair in zip(keys, tasks, strict=True)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._pool.client.map(_Announced.run, calls, key=keys, pure=False)
        for key, task, future in zip(keys, tasks, futures, strict=True):
            task.future, task.finished_at = future, None
            self._tasks[key] = task

    def receive(self, timeout: float) -> list[tuple[Tag, Any]]:
        """The answers that have come, after waiting up to ``timeout`` for the first.

        An answer is the task's result, the exception that it raised, or `Lost`.
        """
        answers: list[tuple[Tag, Any]] = []
        deadline = time.monotonic() + timeout
        with contextlib.suppress(queue.Empty):
            while True:
                wait = 0 if answers else max(deadline - time.monotonic(), 0)
                answers.extend(self._read(*self._mailbox.take(wait)))
        if time.monotonic() > self._inspected + INSPECT_SECONDS:
            self._inspected = time.monotonic()
            answers.extend(self._inspect())
        self._release()
        return answers

    def running(self) -> list[tuple[Tag, str, float]]:
        """Each task that has started, with its worker and the time of its latest start."""
        return [(e.tag, e.worker, e.starts[-1]) for e in self._tasks.values() if e.starts]

    def close(self) -> None:
        self._mailbox.close()
        for key in list(self._tasks):
            self._withdraw(key)
        with contextlib.suppress(RuntimeError):  # The client's loop may have closed.
            self._release()

    def _read(self, kind: str, key: str, content: Any) -> Iterator[tuple[Tag, Any]]:
        task = self._tasks.get(key)
        if task is None:
            return
        if kind == "answer":
            yield self._withdraw(key).tag, content
        elif len(task.starts) > self._retries:
            yield self._withdraw(key).tag, _lost(task)
        else:
            task.starts.append(time.time())
            task.worker = content

    def _inspect(self) -> Iterator[tuple[Tag, Any]]:
        """Deal with the tasks that Dask has ended, and that will send no answer."""
        for key, task in list(self._tasks.items()):
            assert task.future is not None
            status = task.future.status
            if status == "finished":
                task.finished_at = task.finished_at or self._inspected
                if self._inspected < task.finished_at + MAIL_SECONDS:
                    continue
            elif status not in ("error", "cancelled"):
                continue
            error = task.future.exception() if status == "error" else None
            self._withdraw(key)
            if error is not None and not isinstance(error, KilledWorker):
                yield task.tag, error
            elif max(len(task.starts), task.resent) > self._retries:
                yield task.tag, _lost(task)
            else:
                self._pool.poll()
                task.resent += 1
                self._unsent.append(task)

    def _withdraw(self, key: str) -> _Task[Tag]:
        task = self._tasks.pop(key)
        if task.future is not None:
            self._withdrawn.append(task.future)
        return task

    def _release(self) -> None:
        """In the client's own loop, which would otherwise be woken for each future."""
        futures, self._withdrawn = self._withdrawn, []
        if futures and (loop := self._pool.client.loop):
            loop.add_callback(lambda: [future.release() for future in futures])


def _lost(task: _Task[Any]) -> Lost:
    spans = (end - start for start, end in itertools.pairwise([*task.starts, time.time()]))
    return Lost(max(len(task.starts), task.resent), max(spans, default=0.0), task.worker)


class _Announced:
    """A call that reports its start and its result. Dask does not search inside it for keys."""

    def __init__(self, address: str, key: str, task: _Task[Any]) -> None:
        self.address, self.key = address, key
        self.function, self.arguments = task.function, task.arguments

    def run(self) -> None:
        post(self.address, ("start", self.key, slot_name()))
        post(self.address, ("answer", self.key, self.function(*pickle.loads(self.arguments))))

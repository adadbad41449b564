"""Sending tasks to Dask workers and hearing back, without ever blocking or waiting for ever."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, cast

from distributed import Future, KilledWorker, get_worker
from tornado.ioloop import IOLoop

from trajecta.cluster import Pool
from trajecta.pipeline.execution.tasks import slot_name

Tag = TypeVar("Tag")

# A task that ended is not to blame when the next one kills the worker that holds its result.
# But the result itself may be what kills workers, so that excuse wears out.
EXCUSES = 10


@dataclass(frozen=True)
class Lost:
    """The answer for a task that kept losing its worker."""

    attempts: int
    longest: float
    """The most seconds that an attempt can have had."""
    worker: str


@dataclass(eq=False)
class _Errand(Generic[Tag]):
    tag: Tag
    name: str
    call: tuple[Any, ...]
    future: Future[Any] | None = None
    starts: list[float] = field(default_factory=list)
    worker: str = ""
    resent: int = 0
    ended: int = 0

    @property
    def losses(self) -> int:
        return len(self.starts) - min(self.ended, EXCUSES)


class Courier(Generic[Tag]):
    """Tasks in flight, each known by the caller's tag.

    Dask repeats a task without limit when its worker retires, as at a walltime, and blames a
    worker's death on tasks that were merely queued there. So each task announces its own start,
    and it is starts that count against ``retries``.
    """

    def __init__(self, pool: Pool, *, retries: int) -> None:
        self._pool = pool
        self._retries = retries
        self._errands: dict[str, _Errand[Tag]] = {}
        self._news: queue.SimpleQueue[tuple[str, str, Any]] = queue.SimpleQueue()
        self._token = uuid.uuid4().hex[:8]
        self._numbers = itertools.count()
        pool.client.subscribe_topic(self._token, lambda event: self._news.put(tuple(event[1])))

    def __len__(self) -> int:
        return len(self._errands)

    def send(self, tag: Tag, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        """``name`` labels the task in the dashboard."""
        self._submit(_Errand(tag, name, (function, *arguments)))

    def receive(self, timeout: float) -> list[tuple[Tag, Any]]:
        """The answers that have come, after waiting up to ``timeout`` for the first.

        An answer is the task's result, the exception that it raised, or `Lost`.
        """
        answers: list[tuple[Tag, Any]] = []
        deadline = time.monotonic() + timeout
        with contextlib.suppress(queue.Empty):
            while True:
                wait = 0 if answers else max(deadline - time.monotonic(), 0)
                answers.extend(self._handle(*self._news.get(timeout=wait)))
        return answers

    def running(self) -> list[tuple[Tag, str, float]]:
        """Each task that has started, with its worker and the time of its latest start."""
        return [(e.tag, e.worker, e.starts[-1]) for e in self._errands.values() if e.starts]

    def close(self) -> None:
        with contextlib.suppress(Exception):  # The scheduler may be gone already.
            self._pool.client.unsubscribe_topic(self._token)
        for key in list(self._errands):
            self._withdraw(key)

    def _submit(self, errand: _Errand[Tag]) -> None:
        key = f"{errand.name}-{next(self._numbers)}{self._token}"
        client = self._pool.client
        errand.future = client.submit(_Announced(self._token, key, errand.call), key=key)
        self._errands[key] = errand
        # Fetched in the client's own loop: a result that died with its worker holds up no other.
        cast("IOLoop", client.loop).add_callback(self._fetch, key, errand.future)

    async def _fetch(self, key: str, future: Future[Any]) -> None:
        try:
            self._news.put(("answer", key, await future))
        except (Exception, asyncio.CancelledError) as error:
            self._news.put(("answer", key, error))

    def _handle(self, kind: str, key: str, content: Any) -> Iterator[tuple[Tag, Any]]:
        errand = self._errands.get(key)
        if errand is None:
            return
        if kind == "start":
            if errand.losses > self._retries:
                yield self._withdraw(key).tag, _lost(errand)
            errand.starts.append(time.time())
            errand.worker = content
        elif kind == "end":
            errand.ended += 1
        elif not isinstance(content, KilledWorker | CancelledError | asyncio.CancelledError):
            yield self._withdraw(key).tag, content
        elif max(errand.losses, errand.resent) > self._retries:
            yield self._withdraw(key).tag, _lost(errand)
        else:
            self._pool.poll()
            errand.resent += 1
            self._submit(self._withdraw(key))

    def _withdraw(self, key: str) -> _Errand[Tag]:
        errand = self._errands.pop(key)
        if errand.future is not None:
            errand.future.release()
        return errand


def _lost(errand: _Errand[Any]) -> Lost:
    spans = (end - start for start, end in itertools.pairwise([*errand.starts, time.time()]))
    return Lost(max(len(errand.starts), errand.resent), max(spans, default=0.0), errand.worker)


# Dask names a callable by its repr, which would print every array in it.
@dataclass(frozen=True, eq=False, repr=False)
class _Announced:
    """A call that reports its start and end. Dask does not search inside it for keys."""

    topic: str
    key: str
    call: tuple[Any, ...]

    def __call__(self) -> Any:
        get_worker().log_event(self.topic, ("start", self.key, slot_name()))
        function, *arguments = self.call
        result = function(*arguments)
        get_worker().log_event(self.topic, ("end", self.key, None))
        return result

"""What the driver sees of a cluster."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from trajecta.cluster.errors import ClusterError

if TYPE_CHECKING:
    from bokeh.document import Document
    from distributed import Client

Page = Callable[["Document"], None]


@dataclass(frozen=True)
class Tenure:
    """The caller's hold on a campaign, which earlier drivers had and a later one may take.

    ``verify`` raises once it has been taken. Jobs and keys that were listed before a call that
    passes cannot be a successor's, however long the caller was frozen in between, so only those
    are ever removed. ``finishing`` are the jobs that an earlier driver left to finish their runs,
    which are cancelled on leaving unless the caller is by then ``handing_over()``.
    """

    verify: Callable[[], None] = lambda: None
    finishing: frozenset[str] = frozenset()
    handing_over: Callable[[], bool] = lambda: False


@dataclass
class Pool:
    """A Dask client and the state of its workers, which a background thread looks after.

    ``slots()`` counts the worker threads in service now, and ``note`` says why others are awaited.
    A worker lives for ``lifetime`` seconds. ``tunnel`` is the ssh command that brings
    ``dashboard`` to another machine. What is put in ``pages`` joins the dashboard under its name,
    if the scheduler is our own, and so not ``borrowed``. ``cut_off`` says why neither a worker nor
    the cluster's controller can be reached, if that has lasted.

    Where workers can outlive the driver, ``leave_alone()`` has them finish the tasks that they have
    begun, whatever becomes of it, and the jobs put in ``spared`` are not cancelled. ``finishing``
    holds those of an earlier driver's spared jobs that still run.
    """

    client: Client
    slots: Callable[[], int]
    lifetime: float | None = None
    dashboard: str | None = None
    tunnel: str | None = None
    pages: dict[str, Page] = field(default_factory=dict)
    note: str = ""
    borrowed: bool = False
    cut_off: str = ""
    leave_alone: Callable[[], None] | None = None
    spared: set[str] = field(default_factory=set)
    finishing: frozenset[str] = frozenset()
    _failure: Exception | None = field(default=None, init=False)

    @staticmethod
    def job_of(worker: str) -> str:
        """The job in a worker's name, which is ``JOB-NUMBER`` after any ``HOST/``."""
        return worker.rpartition("/")[2].rpartition("-")[0]

    def poll(self) -> None:
        """Raise ClusterError if waiting has become hopeless. Never blocks."""
        if self.client.status in ("closing", "closed"):
            raise ClusterError("The connection to the Dask scheduler was lost.")
        if self._failure:
            raise self._failure

    @contextmanager
    def tended_by(self, tend: Callable[[], str], *, every: float) -> Iterator[None]:
        """Keep calling ``tend``, which returns the note or raises what ``poll`` is to raise.

        It has a thread to itself, because the driver's may be fitting an emulator for minutes.
        """
        stop = threading.Event()

        def loop() -> None:
            try:
                while not stop.is_set():
                    self.note = tend()
                    stop.wait(every)
            except Exception as error:
                self._failure = error

        thread = threading.Thread(target=loop, name="trajecta-cluster", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

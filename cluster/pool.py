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


@dataclass
class Pool:
    """A Dask client and the state of its workers, which a background thread looks after.

    ``slots()`` counts the worker threads in service now, and ``note`` says why others are awaited.
    A worker lives for ``lifetime`` seconds. ``tunnel`` is the ssh command that brings
    ``dashboard`` to another machine. What is put in ``pages`` joins the dashboard under its name,
    if the scheduler is our own.
    """

    client: Client
    slots: Callable[[], int]
    lifetime: float | None = None
    dashboard: str | None = None
    tunnel: str | None = None
    pages: dict[str, Page] = field(default_factory=dict)
    note: str = ""
    _failure: Exception | None = field(default=None, init=False)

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

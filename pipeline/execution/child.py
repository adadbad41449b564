"""The process in which a simulator runs. `Sandbox` starts it and watches it.

Results go straight into a file that both processes map, so all runs before a crash are kept.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import pickle
import signal
import sys
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection

import numpy as np

from trajecta.pipeline.core.runs import Array, Seeds
from trajecta.pipeline.execution.model import Runnable, describe_failure

_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True, eq=False)
class Ledger:
    """The shared record of one batch. A run has begun once its start is not zero, and so on."""

    started: Array
    ended: Array
    values: Array
    """``(runs, outputs, times)``."""

    @classmethod
    def map(cls, descriptor: int, shape: tuple[int, int, int]) -> Ledger:
        runs = shape[0]
        cells = np.frombuffer(mmap.mmap(descriptor, cls.size(shape)))
        return cls(cells[:runs], cells[runs : 2 * runs], cells[2 * runs :].reshape(shape))

    @staticmethod
    def size(shape: tuple[int, int, int]) -> int:
        return 8 * shape[0] * (2 + shape[1] * shape[2])


def serve(pipe: int, shared: int, parent: int) -> None:
    """Load the model, then run batches until the pipe closes.

    Answers are ``(index, error)`` for a failed run and ``None`` for the end of a batch.
    """
    _die_with(parent)
    connection = Connection(pipe)
    os.set_inheritable(pipe, False)
    try:
        sys.path[:], payload = connection.recv()
        try:
            model: Runnable | BaseException = pickle.loads(payload)
        except Exception as error:
            model = error
        while True:
            x, seeds, shape, seconds = connection.recv()
            _run_batch(model, x, seeds, Ledger.map(shared, shape), seconds, connection)
            sys.stdout.flush()
            connection.send(None)
    except (EOFError, ConnectionError):
        return


def _run_batch(
    model: Runnable | BaseException,
    x: Array,
    seeds: Seeds,
    ledger: Ledger,
    seconds: float,
    connection: Connection,
) -> None:
    deadline = time.time() + seconds
    for index, (point, seed) in enumerate(zip(x.tolist(), seeds.tolist(), strict=True)):
        ledger.started[index] = time.time()
        try:
            if isinstance(model, BaseException):
                raise RuntimeError(f"the simulator does not load on the worker: {model!r}")
            model.run(point, seed, ledger.values[index])
        except (Exception, SystemExit) as error:
            connection.send((index, describe_failure(error)))
        ledger.ended[index] = now = time.time()
        if now > deadline:
            return


def _die_with(parent: int) -> None:
    """A worker that is killed outright must not leave a simulator running."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        sys.exit(0)


if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))

"""A stand-in for the worker group, so that two cores can hold a thousand workers.

Each is a real Dask worker with its own connections, so the driver cannot tell the difference. But
hundreds share a process, and each does its runs in a thread instead of a sandbox.
"""

from __future__ import annotations

import asyncio
import logging
import multiprocessing
import pickle
import resource
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import dask
import numpy as np

from trajecta.cluster import worker
from trajecta.pipeline.execution import tasks
from trajecta.pipeline.execution.sandbox import Outcome, Package

PER_PROCESS = 250
QUIET = {
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.tick.limit": "2h",
}
_loaded = cache(pickle.loads)


class InThread:
    def __init__(self, package: Package) -> None:
        self.package = package

    def run(self, x: np.ndarray, seeds: np.ndarray, **_: object) -> Outcome:
        model = _loaded(self.package.payload)
        values, moments = np.empty((len(x), *self.package.shape)), [time.time()]
        for point, seed, into in zip(x.tolist(), seeds.tolist(), values, strict=True):
            model.run(point, seed, into)
            moments.append(time.time())
        return Outcome(np.array(moments[:-1]), np.diff(moments), [""] * len(x), values)

    def close(self) -> None:
        """There is no process to end."""


def serve(address: str, numbers: range) -> None:
    async def work(scratch: str) -> None:
        workers = [
            await worker.DrainingWorker(
                address,
                name=f"light-{number}",
                nthreads=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                local_directory=scratch,
                memory_limit=0,
                executor=ThreadPoolExecutor(1),  # Dask's own wakes every second.
            )
            for number in numbers
        ]
        await workers[0].finished()

    tasks.Sandbox = InThread
    logging.disable(logging.INFO)
    with dask.config.set(worker.NO_SAMPLING | QUIET):
        asyncio.run(work(tempfile.mkdtemp()))


def main() -> None:
    address, count = sys.argv[1], int(sys.argv[2])
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    for first in range(0, count, PER_PROCESS):
        numbers = range(first, min(first + PER_PROCESS, count))
        multiprocessing.get_context("fork").Process(target=serve, args=(address, numbers)).start()


if __name__ == "__main__":
    main()

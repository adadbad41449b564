"""A Dask worker with one thread, which finishes its task on request and otherwise dies at once."""

from __future__ import annotations

import asyncio
import os
import sys
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Status, Worker, get_worker
from distributed.comm.addressing import get_address_host
from distributed.utils import get_ip

from trajecta.cluster.keys import security_from

CONNECT_SECONDS = 120
# Simulators run in a child process, where Dask's samplers would spend CPU to see nothing.
NO_SAMPLING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.tick.limit": "30s",
}


class Exit(IntEnum):
    """Why a worker ended, as its exit status."""

    DRAINED = 0
    DISCONNECTED = 70


def kill_descendants() -> None:
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()


class DrainingWorker(Worker):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # In the background: Dask awaits a handler before it reads the scheduler's next message.
        self.stream_handlers["drain"] = lambda: self.loop.add_callback(self.drain)
        self.stream_handlers["finish-alone"] = self.finish_alone
        self.alone = False
        self.periodic_callbacks.pop("find-missing", None)  # Our tasks have no inputs to find.

    def finish_alone(self) -> None:
        """Start nothing more, and finish the running task even if the scheduler goes."""
        self.alone, self.status = True, Status.closing_gracefully

    async def drain(self) -> None:
        """Start nothing more, finish the running task and leave.

        Dask's own ``--lifetime`` leaves without waiting for the running task.
        """
        self.status = Status.closing_gracefully
        while True:
            for task in self.state.ready:
                self.batched_send({"op": "reschedule", "key": task.key, "stimulus_id": "drain"})
            idle = not self.state.all_running_tasks
            await asyncio.sleep(0.5)  # lets word of the last result reach the scheduler first
            # The scheduler refuses while we hold a result that no other worker can take.
            if idle and await self.scheduler.retire_workers(workers=[self.address]):
                await self.close()

    async def close(self, *args: Any, **options: Any) -> str | None:  # type: ignore[override]
        """Exit now. Dask lets a task go on for 30 s, writing to a store that is no longer ours."""
        if self.status == Status.init:
            return await super().close(*args, **options)  # so that the cause is raised
        while self.alone and self.state.all_running_tasks:
            for callback in self.periodic_callbacks.values():
                callback.stop()
            await asyncio.sleep(0.1)
        print(f"Worker {self.name} stops: {options.get('reason', 'drained')}", file=sys.stderr)
        with suppress(OSError):
            sys.stdout.flush()
        kill_descendants()
        os._exit(Exit.DRAINED if self.status == Status.closing_gracefully else Exit.DISCONNECTED)


def is_alone() -> bool:
    """In a task: whether its driver has handed over, and will not be there for the result."""
    worker = get_worker()
    return isinstance(worker, DrainingWorker) and worker.alone


def serve(address: str, *, name: str, keys: Path | None, scratch: str) -> None:
    """Work for the scheduler at ``address`` until the process ends."""

    async def work() -> None:
        worker = await DrainingWorker(
            address,
            name=name,
            nthreads=1,
            host=get_ip(get_address_host(address)),  # whatever this node calls that network
            dashboard_address="127.0.0.1:0",
            security=security_from(keys),
            local_directory=scratch,
            death_timeout=CONNECT_SECONDS,
            # Memory is watched run by run. Dask's limit would pause the worker, perhaps for ever.
            memory_limit=0,
        )
        await worker.finished()

    with dask.config.set(NO_SAMPLING):
        asyncio.run(work())

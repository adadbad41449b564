"""A Dask worker with one thread, which finishes its task on request and otherwise dies at once."""

from __future__ import annotations

import asyncio
from pathlib import Path

import dask
from distributed.comm.addressing import get_address_host
from distributed.utils import get_ip

from trajecta.cluster.dask_internals import DrainingWorker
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

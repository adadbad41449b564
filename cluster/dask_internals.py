"""Everything that relies on parts of Dask which it does not promise to keep.

`require_internals` checks that each is there, and pyproject.toml names the newest version tested.
"""

from __future__ import annotations

import asyncio
import os
import pkgutil
import sys
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from enum import IntEnum
from functools import partial
from importlib.metadata import version
from typing import Any, cast

import psutil
from distributed import Client, Scheduler, Status, Worker, get_worker
from distributed.scheduler import WorkerState
from tornado import web

from trajecta.cluster.errors import ClusterError
from trajecta.cluster.pool import Page

HEARTBEATS_PER_SECOND, LONGEST_HEARTBEAT = 20, 30.0
INTERNALS = {
    "distributed:Scheduler": "handlers heartbeat_worker get_ncores_running running worker_send "
    "http_application http_server",
    "distributed:Worker": "batched_send periodic_callbacks state stream_handlers",
    "distributed.worker_state_machine:WorkerState": "all_running_tasks nthreads ready tasks",
    "distributed.comm.utils": "get_tcp_server_address",
}
DASHBOARD_INTERNALS = {
    "distributed.dashboard.scheduler": "applications connect template_variables",
    "distributed.dashboard.components.scheduler": "BOKEH_THEME env",
}


def require_internals(internals: Mapping[str, str] = INTERNALS) -> None:
    for path, names in internals.items():
        try:
            owner = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            owner = None
        # An attribute that a method sets shows only among the names in that method's code.
        members = [each for base in getattr(owner, "__mro__", ()) for each in vars(base).values()]
        known = {n for m in members for n in getattr(getattr(m, "__code__", 0), "co_names", ())}
        for name in sorted(set(names.split()) - known - set(dir(owner))):
            raise ClusterError(
                f"distributed {version('distributed')} lacks {name} in {path}, which Trajecta "
                "uses. Install Trajecta again with pip, to get a version that it was tested with."
            )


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


def is_cancelled() -> bool:
    """In a task: whether nobody wants it any more. At a handover, the next driver does."""
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return (task is None or task.state == "cancelled") and not is_alone()


def worker_threads() -> int:
    return get_worker().state.nthreads


def handlers_of(scheduler: Scheduler) -> dict[str, Callable[..., Any]]:
    """What `call_scheduler` can call, by name."""
    return scheduler.handlers


async def call_scheduler(client: Client, name: str, **arguments: Any) -> Any:
    if client.status != "running" or client.scheduler is None:
        raise OSError(f"the client is {client.status}")
    return await cast("Awaitable[Any]", getattr(client.scheduler, name)(**arguments))


def threads_in_service(client: Client, *, timeout: float) -> dict[str, int]:
    """By worker. The public calls either count paused workers or give only the first few."""
    if client.status != "running":
        raise OSError(f"the client is {client.status}")
    return dict(client.sync(call_scheduler, client, "ncores_running", callback_timeout=timeout))


class LeanScheduler(Scheduler):
    """Without the traffic that would take most of a driver's time at a thousand workers."""

    def worker_send(self, worker: str, msg: dict[str, Any]) -> None:
        # Dask tells every worker of each one that leaves. Ours fetch nothing from each other.
        if msg.get("op") != "remove-worker":
            super().worker_send(worker, msg)

    def heartbeat_worker(self, **heartbeat: Any) -> dict[str, Any]:
        answer = super().heartbeat_worker(**heartbeat)
        if "heartbeat-interval" in answer:
            gentle = min(len(self.workers) / HEARTBEATS_PER_SECOND, LONGEST_HEARTBEAT)
            answer["heartbeat-interval"] = max(answer["heartbeat-interval"], gentle)
        return answer

    def in_service(self) -> set[WorkerState]:
        return self.running

    def order(self, worker: str, order: str) -> None:
        """Tell a `DrainingWorker` to "drain" or to "finish-alone"."""
        self.worker_send(worker, {"op": order})

    def http_address(self) -> tuple[str, int]:
        from distributed.comm.utils import get_tcp_server_address

        host, port = get_tcp_server_address(self.http_server)[:2]
        return host, port

    def serve_on_demand(self, pages: Mapping[str, Page]) -> None:
        """Build the dashboard at the first visit: loading Bokeh would double the time to start."""
        applications, build = self.http_application.applications, self._build_dashboard

        class FirstVisit(web.RequestHandler):
            async def get(self) -> None:
                await asyncio.to_thread(require_internals, DASHBOARD_INTERNALS)  # It imports them.
                if placeholder in applications:
                    applications.remove(placeholder)
                    build(pages)
                self.redirect("/" + (self.request.uri or "").lstrip("/\\"))

        placeholder = web.Application([(r".*", FirstVisit)])
        applications.append(placeholder)

    def _build_dashboard(self, pages: Mapping[str, Page]) -> None:
        from distributed.dashboard import scheduler as dashboard

        # Dask has no hook for more pages, only this table, which other schedulers here share.
        standard = dashboard.applications
        dashboard.applications = standard | {
            f"/{name}": partial(_framed, page) for name, page in pages.items()
        }
        try:
            dashboard.template_variables(self)["pages"][:0] = pages
            dashboard.connect(self.http_application, self.http_server, self)
        finally:
            dashboard.applications = standard


def _framed(page: Page, _: Scheduler, variables: dict[str, Any], document: Any) -> None:
    """Draw a page under Dask's navigation bar."""
    from distributed.dashboard.components.scheduler import BOKEH_THEME, env

    document.template = env.get_template("simple.html")
    document.template_variables.update(variables)
    document.theme = BOKEH_THEME
    page(document)

"""Messages from tasks to the driver, over connections that the workers themselves opened.

Dask fetches a result by connecting to its worker, which many sites' firewalls forbid, and then
waits for ever. A worker's events instead go up its own stream. A plugin takes each message out of
its event, so that the scheduler's log does not keep it, and holds it until the driver collects.
"""

from __future__ import annotations

import asyncio
import pickle
import queue
import uuid
from typing import Any, cast

import cloudpickle
from distributed import Client, Scheduler, SchedulerPlugin, get_worker
from tornado.ioloop import IOLoop

from trajecta.cluster.dask_internals import call_scheduler, handlers_of

TOPIC = "trajecta"
WAIT_SECONDS = 1.0


def post(address: str, message: object) -> None:
    """From a task, send a message to the `Mailbox` of that address."""
    get_worker().log_event(TOPIC, {"to": address, "content": cloudpickle.dumps(message)})


class Mailbox:
    """The driver's end. Each worker's messages arrive in the order sent."""

    def __init__(self, client: Client) -> None:
        self.address = f"trajecta_{uuid.uuid4().hex}"
        self._client = client
        self._arrived: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._open = True
        client.register_plugin(_Holder(self.address, client.id))
        cast("IOLoop", client.loop).add_callback(self._keep_collecting)

    def take(self, timeout: float) -> Any:
        """The next message. Raises `queue.Empty` if none comes in time."""
        return pickle.loads(self._arrived.get(timeout=timeout))

    def close(self) -> None:
        self._open = False

    async def _keep_collecting(self) -> None:
        while self._client.status not in ("closing", "closed"):
            last = not self._open
            try:
                for content in await call_scheduler(self._client, self.address, last=last):
                    self._arrived.put(content)
            except (OSError, RuntimeError):  # Whether the scheduler is lost is the pool's to say.
                await asyncio.sleep(WAIT_SECONDS)
            if last:
                return


class _Holder(SchedulerPlugin):
    """The scheduler's end, which removes itself when its mailbox closes or its client goes."""

    def __init__(self, name: str, client: str) -> None:
        self.name = name
        self._client = client
        self._held: list[bytes] = []

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler, self._any = scheduler, asyncio.Event()
        handlers_of(scheduler)[self.name] = self._hand_out

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC and msg["to"] == self.name:
            self._held.append(msg.pop("content"))
            self._any.set()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            self._remove()

    async def _hand_out(self, last: bool) -> list[bytes]:
        if last:
            self._remove()
        elif not self._held:
            timer = asyncio.get_running_loop().call_later(WAIT_SECONDS, self._any.set)
            await self._any.wait()
            timer.cancel()
        self._any.clear()
        held, self._held = self._held, []
        return held

    def _remove(self) -> None:
        if handlers_of(self._scheduler).pop(self.name, None):
            self._scheduler.remove_plugin(self.name)

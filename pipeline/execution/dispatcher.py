"""Turning planned runs into batches of the right size for how long a run takes."""

from __future__ import annotations

import contextlib
import math
import statistics
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from trajecta.cluster import Pool
from trajecta.pipeline.errors import CampaignError
from trajecta.pipeline.execution.courier import Courier, Lost
from trajecta.pipeline.execution.sandbox import Package
from trajecta.pipeline.execution.tasks import close_sandboxes, simulate
from trajecta.pipeline.runs import Results, RunIds
from trajecta.pipeline.store.table import RunTable

# A task costs some milliseconds, and a kill loses the batches in flight. This lies between.
BATCH_SECONDS = 0.5
# A batch may be longer if it is a whole chunk, which the worker writes itself.
CHUNK_SECONDS = 4.0
# A batch that takes this many times its share hands back what it has.
OVERRUN = 2.0
# A batch that has been out for this long, and for this many usual runs, may have hung.
HUNG_SECONDS, HUNG_FACTOR = 300.0, 20.0


class Dispatcher:
    def __init__(
        self, pool: Pool, package: Package, table: RunTable, *, staging: Path, retries: int
    ) -> None:
        self.pending = 0
        """Runs queued here or out with the workers."""
        self._pool = pool
        self._package = package
        self._table = table
        self._staging = staging
        self._courier: Courier[RunIds] = Courier(pool, retries=retries)
        self._queue: deque[RunIds] = deque()
        self._run_seconds: deque[float] = deque(maxlen=15)

    def add(self, runs: RunIds) -> None:
        self._queue.extend(self._table.blocks(runs))
        self.pending += len(runs)

    def feed(self) -> None:
        """Give every free worker a batch."""
        slots = max(self._pool.slots(), 1)
        seconds = statistics.median(self._run_seconds) if self._run_seconds else math.inf
        # A second batch each hides the round trip. A slow run would only wait behind another.
        while self._queue and len(self._courier) < slots * (2 if seconds < BATCH_SECONDS else 1):
            self._send(self._next_batch(slots, seconds))

    def collect(self, timeout: float) -> list[Results]:
        """The runs that have finished, after waiting up to ``timeout`` for any."""
        finished = []
        for runs, answer in self._courier.receive(timeout):
            if isinstance(answer, BaseException):
                raise CampaignError(
                    f"A worker could not start its runs: {answer!r}. Check that the workers have "
                    "the same Python environment as the driver, and room in their temporary folder."
                ) from answer
            if isinstance(answer, Lost):
                if len(runs) > 1:  # Singly, so that only the run at fault fails.
                    self._queue.extendleft(runs[::-1, None])
                    continue
                answer = self._failure(runs, answer)
            elif len(answer.runs):
                self._run_seconds.append(float(answer.duration.mean()))
            if len(answer.runs) < len(runs):
                self._queue.appendleft(runs[len(answer.runs) :])
            self.pending -= len(answer.runs)
            finished.append(answer)
        return finished

    def running(self) -> list[dict[str, Any]]:
        return [
            {"run": int(runs[0]), "runs": len(runs), "worker": worker, "since": since}
            for runs, worker, since in self._courier.running()
        ]

    def may_hang(self) -> bool:
        """Whether a batch is far overdue, with no time limit to end it."""
        if self._package.timeout or not self._run_seconds:
            return False
        limit = max(HUNG_SECONDS, HUNG_FACTOR * statistics.median(self._run_seconds))
        return any(time.time() - since > limit for _, _, since in self._courier.running())

    def close(self) -> None:
        self._courier.close()
        with contextlib.suppress(Exception):  # The cluster may be gone already.
            client = self._pool.client
            client.sync(
                client._run, close_sandboxes, self._package, on_error="ignore", callback_timeout=5
            )

    def _next_batch(self, slots: int, seconds: float) -> RunIds:
        runs = self._queue.popleft()
        share = math.ceil(self.pending / (2 * slots))
        if self._fills_a_chunk(runs) and len(runs) <= share and len(runs) * seconds < CHUNK_SECONDS:
            return runs
        size = max(1, min(int(BATCH_SECONDS / max(seconds, 1e-6)), share))
        if size < len(runs):
            self._queue.appendleft(runs[size:])
        return runs[:size]

    def _fills_a_chunk(self, runs: RunIds) -> bool:
        # The queue's pieces never span two chunks.
        return len(runs) == self._table.chunk_rows and bool((np.diff(runs) == 1).all())

    def _send(self, runs: RunIds) -> None:
        table, whole = self._table, self._fills_a_chunk(runs)
        self._courier.send(
            runs,
            "simulate",
            simulate,
            self._package,
            runs,
            table.x[runs],
            table.seed[runs],
            OVERRUN * (CHUNK_SECONDS if whole else BATCH_SECONDS),
            {name: table.columns[name] for name in table.outputs},
            self._staging if whole else None,
        )

    def _failure(self, runs: RunIds, lost: Lost) -> Results:
        error = f"Lost its worker {lost.attempts} times (cluster.retries)."
        lifetime = self._pool.lifetime
        if lifetime and lost.longest > lifetime / 2:
            error += (
                f" The run seems to take longer than a worker's lifetime of {lifetime:.0f} s: "
                "raise cluster.walltime."
            )
        began = np.array([time.time() - lost.longest])
        return Results(runs, began, np.array([lost.longest]), lost.worker, [error])

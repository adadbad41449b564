"""Turning planned runs into batches of the right size for how long a run takes."""

from __future__ import annotations

import contextlib
import math
import time
import uuid
from collections import deque
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trajecta.cluster import Pool
from trajecta.pipeline.core.errors import CampaignError
from trajecta.pipeline.core.runs import FinishedRuns, RunIds
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.execution.handover import Batch, Handover
from trajecta.pipeline.execution.sandbox import Package
from trajecta.pipeline.execution.task_queue import Lost, TaskQueue
from trajecta.pipeline.execution.tasks import Staging, close_sandboxes, simulate
from trajecta.pipeline.execution.watch import Watch
from trajecta.pipeline.store.table import RunTable

# A task costs some milliseconds, and a kill loses the batches in flight. This lies between.
BATCH_SECONDS = 0.5
# Less work than this is done sooner by one worker than it is shared among several.
SHORTEST_SECONDS = 0.01
# A batch may be longer if it is a whole chunk, which the worker writes itself.
CHUNK_SECONDS = 4.0
# A batch that takes this many times its share hands back what it has.
OVERRUN = 2.0
# At a handover, the time for results that were on their way before the workers heard of it.
LAST_RESULTS_SECONDS = 1.0
SHOWN_RUNNING = 20


class Dispatcher:
    def __init__(
        self,
        pool: Pool,
        package: Package,
        table: RunTable,
        *,
        staging: Path,
        retries: int,
        watch: Watch,
        handover: Handover,
    ) -> None:
        self.pending = 0
        """Runs queued here or out with the workers."""
        self._pool = pool
        self._package = package
        self._simulate = partial(simulate, package)  # A graph holds it once for all its tasks.
        self._table = table
        self._staging = staging
        self._watch = watch
        self._handover = handover
        self._tasks: TaskQueue[Batch] = TaskQueue(pool, retries=retries)
        self._queue: deque[RunIds] = deque()

    def add(self, runs: RunIds) -> None:
        self._queue.extend(self._table.blocks(runs))
        self.pending += len(runs)

    def await_claimed(self, planned: RunIds) -> RunIds:
        """Take on those of these runs that an earlier driver's jobs have, and give the rest."""
        rest = self._handover.withhold(planned)
        self.pending += len(planned) - len(rest)
        return rest

    def free_slots(self) -> int:
        return max(self._pool.slots(), 1) - self.pending + len(self._handover)

    def feed(self) -> None:
        """Give every free worker a batch."""
        slots, usual = max(self._pool.slots(), 1), self._watch.usual
        seconds = math.inf if usual is None else usual
        # A second batch each hides the round trip. A slow run would only wait behind another.
        while self._queue and len(self._tasks) < slots * (2 if seconds < BATCH_SECONDS else 1):
            self._send(self._next_batch(slots, seconds))
        self._tasks.send()

    def collect(self, timeout: float) -> list[FinishedRuns]:
        """The runs that have finished, after waiting up to ``timeout`` for any."""
        finished = []
        inherited = self._handover.collect(self._pool.finishing)
        for batch, answer in [*inherited, *self._tasks.receive(timeout)]:
            runs = batch.runs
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
                self._watch.finished(float(answer.duration.mean()))
            if len(answer.runs) < len(runs):
                self._queue.appendleft(runs[len(answer.runs) :])
            self.pending -= len(answer.runs)
            finished.append(answer)
        return finished

    def activity(self) -> tuple[list[dict[str, Any]], str]:
        """The batches that have been running longest, and what is known of any long wait."""
        running = sorted(self._tasks.running(), key=lambda each: each[2])[:SHOWN_RUNNING]
        note = self._watch.look(
            [each[1:] for each in running], sent=len(self._tasks), workers=self._pool.slots()
        )
        if not note and len(self._handover):
            note = f"the last driver's jobs are finishing {counted(len(self._handover), 'run')}"
        return [
            {"run": int(batch.runs[0]), "runs": len(batch.runs), "worker": worker, "since": since}
            for batch, worker, since in running
        ], note

    def hand_over(self) -> list[FinishedRuns]:
        """Leave the batches under way to finish for the next driver, and give the last results."""
        if self._pool.leave_alone is None:
            return []
        self._handover.prepare()
        self._pool.leave_alone()
        time.sleep(LAST_RESULTS_SECONDS)
        last = self.collect(0)
        for batch, worker, _ in self._tasks.running():
            self._handover.claim(batch, job := Pool.job_of(worker))
            self._pool.spared.add(job)
        return last

    def close(self) -> None:
        self._tasks.close()
        with contextlib.suppress(OSError):
            if not self._pool.spared:
                self._handover.tidy()
        if self._pool.borrowed and self._pool.client.status == "running":
            with contextlib.suppress(OSError):  # The workers may accept no connection.
                self._pool.client.run(
                    close_sandboxes, self._package, on_error="ignore", callback_timeout=5
                )

    def _next_batch(self, slots: int, seconds: float) -> RunIds:
        runs = self._queue.popleft()
        share = math.ceil(self.pending / (2 * slots))
        if self._fills_a_chunk(runs) and len(runs) <= share and len(runs) * seconds < CHUNK_SECONDS:
            return runs
        fitting = 1 / max(seconds, 1e-6)
        size = max(1, min(int(BATCH_SECONDS * fitting), share), int(SHORTEST_SECONDS * fitting))
        if size < len(runs):
            self._queue.appendleft(runs[size:])
        return runs[:size]

    def _fills_a_chunk(self, runs: RunIds) -> bool:
        # The queue's pieces never span two chunks.
        return len(runs) == self._table.chunk_rows and bool((np.diff(runs) == 1).all())

    def _send(self, runs: RunIds) -> None:
        table, whole = self._table, self._fills_a_chunk(runs)
        batch = Batch(runs, uuid.uuid4().hex)
        self._tasks.add(
            batch,
            "simulate",
            self._simulate,
            runs,
            table.x[runs],
            table.seed[runs],
            OVERRUN * (CHUNK_SECONDS if whole else BATCH_SECONDS),
            list(table.outputs),
            Staging(self._staging, [table.columns[n] for n in table.outputs]) if whole else None,
            str(self._handover.results_file(batch)),
        )

    def _failure(self, runs: RunIds, lost: Lost) -> FinishedRuns:
        error = f"Lost its worker {lost.attempts} times (cluster.retries)."
        lifetime = self._pool.lifetime
        if lifetime and lost.longest > lifetime / 2:
            error += (
                f" The run seems to take longer than a worker's lifetime of {lifetime:.0f} s: "
                "raise cluster.walltime."
            )
        began = np.array([time.time() - lost.longest])
        return FinishedRuns(runs, began, np.array([lost.longest]), lost.worker, [error])

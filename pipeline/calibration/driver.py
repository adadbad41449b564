"""The one loop: ask for jobs, plan them in the store, run them, store them, tell."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from trajecta.pipeline.calibration.identity import identity
from trajecta.pipeline.core.errors import CampaignError, InputError
from trajecta.pipeline.core.interrupts import handing_over, uninterrupted
from trajecta.pipeline.core.runs import FinishedRuns, Jobs, RunIds, Status
from trajecta.pipeline.execution.dispatcher import Dispatcher
from trajecta.pipeline.execution.handover import Handover
from trajecta.pipeline.execution.model import Runnable
from trajecta.pipeline.execution.sandbox import Package
from trajecta.pipeline.execution.watch import Watch
from trajecta.pipeline.store.table import RunWriter

if TYPE_CHECKING:
    from trajecta.pipeline.calibration.session import Session

TICK_SECONDS = 0.1
# The first runs are spread over the design, so that one bad corner does not look like a bad model.
PROBES = 12
FRUITLESS_ASKS = 100


class Asker(Protocol):
    """The part of a method that the driver needs."""

    def ask(self, free: int) -> Jobs: ...

    def tell(self, runs: RunIds) -> None: ...


class Driver:
    """Fills one table with runs of one model. No cluster is started unless a run is needed."""

    def __init__(self, session: Session, table: RunWriter, model: Runnable | None) -> None:
        self._session = session
        self._table = table
        self._model = model
        self._dispatcher: Dispatcher | None = None
        self._probes: RunIds | None = None

    def run(self, asker: Asker) -> None:
        """Return once nothing is asked for and nothing is pending."""
        if self._model is not None and not len(self._table):
            self._session.pool.poll()  # Runs are certain, so workers start while they are chosen.
        asker.tell(np.flatnonzero(self._table.status >= Status.DONE))
        self.finish(self._table.having(Status.PLANNED), asker)

    def finish(self, planned: RunIds, asker: Asker | None = None) -> None:
        """Do these planned runs, and whatever more ``asker`` wants."""
        table = self._table
        try:
            if len(planned):
                self._dispatch(self._started().await_claimed(planned))
            while True:
                if asker is not None:
                    self._ask(asker)
                if self._dispatcher is None or not self._dispatcher.pending:
                    return
                self._dispatcher.feed()
                self._session.tick(table, self._dispatcher.activity)
                if len(finished := self._collect(self._dispatcher)):
                    self._stop_if_nothing_works()
                    if asker is not None:
                        asker.tell(finished)
        finally:
            if self._dispatcher:
                # Whatever stopped us, runs that have come back are worth keeping.
                with contextlib.suppress(CampaignError, OSError), uninterrupted():
                    self._store(self._dispatcher.collect(0))
                    if handing_over():
                        self._store(self._dispatcher.hand_over())
                self._dispatcher.close()

    def _ask(self, asker: Asker) -> None:
        for _ in range(FRUITLESS_ASKS):
            free = self._dispatcher.free_slots() if self._dispatcher else 1
            if free <= 0 or not len(jobs := asker.ask(free)):
                return
            with uninterrupted():
                runs = self._table.plan(jobs)
            if len(runs):
                self._dispatch(runs)
                return
        self._session.console.warn("The method asks only for runs that are already stored.")

    def _dispatch(self, runs: RunIds) -> None:
        if not len(runs):
            return
        if self._probes is None and not self._table.count(Status.DONE):
            places = np.unique(np.linspace(0, len(runs) - 1, PROBES).astype(np.intp))
            self._probes, runs = runs[places], np.delete(runs, places)
            self._started().add(self._probes)
        self._started().add(runs)

    def _started(self) -> Dispatcher:
        if self._dispatcher is None:
            session, table = self._session, self._table
            study, lock = session.study, session.writer.lock
            if self._model is None or study.simulator is None:
                raise CampaignError("Imported runs have no simulator that could run more.")
            meaning = [identity(study), study.simulator.digest, table.times.tolist()]
            digest = hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()
            self._dispatcher = Dispatcher(
                session.pool,
                Package.under(session.study.settings.cluster, self._model),
                table,
                staging=session.writer.staging,
                retries=study.settings.cluster.retries,
                watch=Watch("run", session.console.warn, limit=study.settings.cluster.run_timeout),
                handover=Handover(lock.folder, lock.lease, table, model=digest),
            )
        return self._dispatcher

    def _collect(self, dispatcher: Dispatcher) -> RunIds:
        with uninterrupted():
            batches = dispatcher.collect(TICK_SECONDS)
            dispatcher.feed()
            return self._store(batches)

    def _store(self, batches: Sequence[FinishedRuns]) -> RunIds:
        runs = self._table.record(batches)
        if self._table is self._session.runs:
            self._session.context.matching.update(runs)
        return runs

    def _stop_if_nothing_works(self) -> None:
        table, probes = self._table, self._probes
        if probes is None or (table.status[probes] != Status.FAILED).any():
            return
        if table.count(Status.DONE):
            self._probes = None
            return
        first = probes[:1]
        values = zip(table.parameters, table.x[first][0], strict=True)
        point = ", ".join(f"{name} = {value:.6g}" for name, value in values)
        raise InputError(
            f"simulator: all of the first {table.count(Status.FAILED)} runs failed, so the "
            f"campaign has stopped. At {point} with seed {table.seed[first][0]}:\n"
            f"  {table.column('error', first)[0]}\n"
            "Mend the cause and run the same command again; trajecta check tries a single run."
        )

"""A Dask scheduler that someone else started: on PBS, on Kubernetes, or in a notebook."""

from __future__ import annotations

import importlib.metadata
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from pydantic import model_validator

from trajecta.cluster.errors import ClusterError, ClusterInputError
from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.units import Count, Seconds

if TYPE_CHECKING:
    from distributed import Client

WORKER_TIMEOUT = 3600.0
ANSWER_SECONDS = 60
CHECK_SECONDS = 10


class SchedulerSettings(ClusterSettings):
    kind: Literal["scheduler"] = "scheduler"
    address: str
    workers: Count = 1  # the scheduler's owner decides how many there are; if given, a cap
    connect_timeout: Seconds = 10.0
    worker_timeout: Seconds = WORKER_TIMEOUT

    @model_validator(mode="after")
    def _only_what_we_control(self) -> Self:
        if self.dashboard != ClusterSettings.model_fields["dashboard"].default:
            raise ValueError("an existing scheduler has its own dashboard. Remove the key")
        if self.run_gpus:
            raise ValueError(
                "run_gpus: whoever starts the workers gives out the GPUs. Start each with one "
                "thread and its own CUDA_VISIBLE_DEVICES, and remove the key"
            )
        return self

    def describe(self, *, name: str, directory: Path) -> str:
        with self._client(name) as client:
            census = Census(client, worker_timeout=self.worker_timeout)
            census.take()
        return f"The Dask scheduler at {self.address} has {census.threads} worker threads."

    @contextmanager
    def open(self, *, name: str, directory: Path, tenure: Tenure) -> Iterator[Pool]:
        from trajecta.cluster.hosting import library_logs_to

        most = self.workers if "workers" in self.model_fields_set else None
        with (
            library_logs_to(directory / "logs" / "client.log"),
            self._client(name) as client,
            borrow(client, most=most, worker_timeout=self.worker_timeout) as pool,
        ):
            yield pool

    def _client(self, name: str) -> Client:
        from distributed import Client

        try:
            return Client(self.address, timeout=self.connect_timeout, name=name)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterInputError(
                f'cluster.address: no Dask scheduler answers at "{self.address}": {error}. '
                'Give the address that it printed at its start, such as "tcp://10.0.0.5:8786".'
            ) from error


class Census:
    """Counts a scheduler's worker threads, and checks that each newcomer can run our tasks."""

    def __init__(self, client: Client, *, worker_timeout: float) -> None:
        self.threads = 0
        self._client = client
        self._worker_timeout = worker_timeout
        self._checked: set[str] = set()
        self._answered = self._staffed = time.monotonic()

    def take(self) -> str:
        from trajecta.cluster.dask_internals import require_internals, threads_in_service

        if not self._checked:
            require_internals()
        try:
            threads = threads_in_service(self._client, timeout=ANSWER_SECONDS)
            self._check([worker for worker in threads if worker not in self._checked])
        except OSError as error:
            if time.monotonic() - self._answered > ANSWER_SECONDS:
                raise ClusterError(f"The Dask scheduler no longer answers: {error}") from error
            return "the Dask scheduler does not answer"
        self.threads = sum(threads.values())
        self._answered = time.monotonic()
        if self.threads:
            self._staffed = self._answered
        elif self._answered - self._staffed > self._worker_timeout:
            raise ClusterError(
                f"The Dask scheduler has had no workers for {self._worker_timeout:g} s. "
                "Start some, or raise cluster.worker_timeout."
            )
        return "" if self.threads else "the Dask scheduler has no workers"

    def _check(self, workers: list[str]) -> None:
        """A worker that cannot import a task drops out, and Dask then waits for ever."""
        if not workers:
            return
        ours = importlib.metadata.version("trajecta")
        # A function from the standard library, which a worker without Trajecta can still load.
        self._checked.update(workers)
        try:
            answers = self._client.run(
                importlib.metadata.version,
                "trajecta",
                workers=workers,
                on_error="return",
                callback_timeout=CHECK_SECONDS,
            )
        except TimeoutError:  # Workers that accept no connection go unchecked, and can still work.
            return
        for worker, theirs in answers.items():
            if theirs != ours and isinstance(theirs, str | ImportError):
                found = f"Trajecta {theirs}" if isinstance(theirs, str) else "no Trajecta"
                raise ClusterInputError(
                    f"cluster: the worker at {worker} has {found}. Install version {ours} for "
                    "the scheduler and all its workers."
                )


@contextmanager
def borrow(
    client: Client, *, most: int | None = None, worker_timeout: float = WORKER_TIMEOUT
) -> Iterator[Pool]:
    """A pool on a client that stays open afterwards, with at most ``most`` slots."""
    if client.status != "running":
        raise ClusterInputError(f"The Dask client is {client.status}. Pass one that is running.")
    census = Census(client, worker_timeout=worker_timeout)
    pool = Pool(
        client,
        slots=lambda: min(census.threads, most or census.threads),
        dashboard=client.dashboard_link or None,
        note=census.take(),
        borrowed=True,
    )
    with pool.tended_by(census.take, every=1):
        yield pool

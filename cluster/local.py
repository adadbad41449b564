"""Workers on this machine."""

from __future__ import annotations

import os
import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from trajecta.cluster.errors import ClusterError, log_ending
from trajecta.cluster.launch import ONE_THREAD, crew_command, usable_cores
from trajecta.cluster.pool import Pool
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm.request import Request
from trajecta.cluster.units import Count

LOOK_SECONDS = 0.2
PATIENCE_SECONDS = 600


class LocalSettings(ClusterSettings):
    kind: Literal["local"] = "local"
    workers: Count = Field(default_factory=usable_cores)
    tls: bool = False

    def driver_defaults(self) -> Request:
        return Request(cores=self.workers)  # they share the driver's job

    def describe(self, *, name: str, directory: Path) -> str:
        return f"{self.workers} worker{'s' * (self.workers > 1)} on this machine."

    @contextmanager
    def open(self, *, name: str, directory: Path) -> Iterator[Pool]:
        from distributed import Scheduler, SpecCluster

        from trajecta.cluster.hosting import host
        from trajecta.cluster.keys import security_from, temporary_keys

        def make_cluster(options: dict[str, Any]) -> SpecCluster:
            security = security_from(keys)
            spec = {"cls": Scheduler, "options": options | {"security": security}}
            return SpecCluster(scheduler=spec, security=security, name=name)

        log = directory / "logs" / "workers.log"
        with ExitStack() as stack:
            keys = stack.enter_context(temporary_keys(directory, tls=self.tls))
            pool, scheduler = stack.enter_context(
                host(make_cluster, self, listen_on="127.0.0.1", logs=log.parent)
            )
            if not os.environ.keys() & {"SSH_CONNECTION", "SLURM_JOB_ID"}:
                pool.tunnel = None  # the browser is on this machine
            command = crew_command(scheduler.address, workers=self.workers, keys=keys)
            crew = stack.enter_context(_running(command, log))
            stack.enter_context(pool.tended_by(_watch(crew, pool, log), every=LOOK_SECONDS))
            yield pool


def _watch(crew: subprocess.Popen[bytes], pool: Pool, log: Path) -> Callable[[], str]:
    waited = 0.0  # added up look by look, since a clock would run on through a Ctrl-Z

    def look() -> str:
        nonlocal waited
        waited = 0 if pool.slots() else waited + LOOK_SECONDS
        if crew.poll() is not None or waited > PATIENCE_SECONDS:
            raise ClusterError(f"The workers have stopped. {log_ending(log)}")
        return ""

    return look


@contextmanager
def _running(command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Run the crew out of reach of the terminal's Ctrl-C, on a pipe that closes if we die."""
    with log.open("wb") as output:
        crew = subprocess.Popen(
            [*command, "--name=local", "--lifeline"],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | ONE_THREAD,
            start_new_session=True,
        )
    with crew:
        try:
            yield crew
        finally:
            crew.terminate()
            with suppress(subprocess.TimeoutExpired):
                crew.wait(timeout=10)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(crew.pid, signal.SIGKILL)

"""Workers on this machine."""

from __future__ import annotations

import os
import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from trajecta.cluster.errors import ClusterError, ClusterInputError, log_ending
from trajecta.cluster.launch import allow_open_files, group_command
from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.runsize import ONE_THREAD, RunSize, share_out, usable_cores, visible_gpus
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm.request import Request
from trajecta.cluster.units import Count

LOOK_SECONDS = 0.2
PATIENCE_SECONDS = 600


class LocalSettings(ClusterSettings):
    kind: Literal["local"] = "local"
    workers: Count = 1  # if not given, as many as the machine has room for
    tls: bool = False

    @model_validator(mode="after")
    def _fill_the_machine(self) -> Self:
        if "workers" not in self.model_fields_set:
            room = len(usable_cores()) // self.run_size.cores
            if self.run_gpus:
                room = min(room, len(visible_gpus()[1]) // self.run_gpus)
            object.__setattr__(self, "workers", max(room, 1))
        return self

    def driver_defaults(self) -> Request:
        return Request(cores=self.workers * self.run_size.cores)  # they share the driver's job

    def describe(self, *, name: str, directory: Path) -> str:
        self._make_room()
        each = "" if self.run_size == RunSize() else f" Each run has {self.run_size}."
        return f"{self.workers} worker{'s' * (self.workers > 1)} on this machine.{each}"

    @contextmanager
    def open(self, *, name: str, directory: Path, tenure: Tenure) -> Iterator[Pool]:
        from trajecta.cluster.hosting import host
        from trajecta.cluster.keys import temporary_keys

        self._make_room()
        log = directory / "logs" / "workers.log"
        with ExitStack() as stack:
            keys = stack.enter_context(temporary_keys(directory, tenure, tls=self.tls))
            pool, scheduler = stack.enter_context(
                host(self, name=name, listen_on="127.0.0.1", keys=keys, logs=log.parent)
            )
            if not os.environ.keys() & {"SSH_CONNECTION", "SLURM_JOB_ID"}:
                pool.tunnel = None  # the browser is on this machine
            command = group_command(
                scheduler.address, workers=self.workers, size=self.run_size, keys=keys
            )
            group = stack.enter_context(_running(command, log))
            stack.enter_context(pool.tended_by(_watch(group, pool, log), every=LOOK_SECONDS))
            yield pool

    def _make_room(self) -> None:
        allow_open_files(self.workers)
        try:
            share_out(self.workers, cores=self.run_size.cores, gpus=self.run_gpus)
        except ValueError as error:
            raise ClusterInputError(str(error)) from None


def _watch(group: subprocess.Popen[bytes], pool: Pool, log: Path) -> Callable[[], str]:
    waited = 0.0  # added up look by look, since a clock would run on through a Ctrl-Z

    def look() -> str:
        nonlocal waited
        waited = 0 if pool.slots() else waited + LOOK_SECONDS
        if group.poll() is not None or waited > PATIENCE_SECONDS:
            raise ClusterError(f"The workers have stopped. {log_ending(log)}")
        return ""

    return look


@contextmanager
def _running(command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Run the group out of reach of the terminal's Ctrl-C, on a pipe that closes if we die."""
    with log.open("wb") as output:
        group = subprocess.Popen(
            [*command, "--name=local", "--lifeline"],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | ONE_THREAD,
            start_new_session=True,
        )
    with group:
        try:
            yield group
        finally:
            group.terminate()
            with suppress(subprocess.TimeoutExpired):
                group.wait(timeout=10)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(group.pid, signal.SIGKILL)

"""Running a simulator in a process of its own, so that it can harm nothing but its own run.

A run that hangs, holds the GIL, segfaults or eats memory is seen, named and killed by the worker,
which stays alive. Two threads of one worker do not share a model's global state either.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import cloudpickle
import numpy as np
import psutil

from trajecta.cluster import ClusterSettings, RunSize
from trajecta.pipeline.core.runs import Array, Seeds
from trajecta.pipeline.execution.child import Ledger
from trajecta.pipeline.execution.model import Runnable
from trajecta.simulators.command import CommandSimulator

WATCH_SECONDS = 0.05
# Listing a process's descendants reads the whole process table.
FAMILY_SECONDS = 1.0
# A process's first run also imports and compiles the model, which is no fault of that run.
WARM_UP_SECONDS = 30.0
# A command keeps the time limit itself and says more about why, so it is left to go first.
COMMAND_GRACE_SECONDS = 5.0
LOG_TAIL_BYTES = 600
# SLURM ends a job by signalling all of its processes. The worker goes within this time too, and
# Dask repeats the run elsewhere.
TERMINATION_SECONDS = 10.0


@dataclass(frozen=True)
class Package:
    """A model as it travels to the workers, with the limits on each run."""

    name: str
    payload: bytes
    shape: tuple[int, int]
    """Outputs and times."""
    timeout: float | None = None
    memory: int | None = None
    grace: float = 0.0
    size: RunSize = field(default_factory=RunSize)

    @classmethod
    def of(
        cls, model: Runnable, *, timeout: float | None = None, memory: int | None = None
    ) -> Package:
        shape = (len(model.outputs), len(model.times))
        is_command = isinstance(getattr(model, "simulator", None), CommandSimulator)
        grace = COMMAND_GRACE_SECONDS if is_command else 0.0
        return cls(model.name, cloudpickle.dumps(model), shape, timeout, memory, grace)

    @classmethod
    def under(cls, cluster: ClusterSettings, model: Runnable) -> Package:
        """With the limits and the size that a campaign gives its runs."""
        package = cls.of(model, timeout=cluster.run_timeout, memory=cluster.at_site().run_memory)
        return replace(package, size=cluster.run_size)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The leading runs of a batch that have finished. ``values`` is (runs, outputs, times)."""

    started: Array
    duration: Array
    errors: list[str]
    values: Array

    def __len__(self) -> int:
        return len(self.errors)


class Sandbox:
    """One long-lived child process, started when first needed and again after it is killed."""

    def __init__(self, package: Package) -> None:
        self.package = package
        self._child: _Child | None = None

    def run(
        self,
        x: Array,
        seeds: Seeds,
        *,
        seconds: float = np.inf,
        abandoned: Callable[[], bool] = lambda: False,
    ) -> Outcome:
        """Do runs in order. It ends early after ``seconds``, after a crash, or once abandoned."""
        if self._child is None or self._child.process.poll() is not None:
            self.close()
            self._child = _Child(self.package)
        child = self._child
        errors = [""] * len(seeds)
        try:
            ledger = child.begin(x, seeds, seconds)
            fault = self._watch(child, ledger, errors, abandoned)
        except BaseException:
            self.close()
            raise
        if fault is not None:
            self._blame(child, ledger, errors, fault)
        count = int(np.count_nonzero(ledger.ended))
        values = ledger.values[:count].copy()
        values[[bool(error) for error in errors[:count]]] = np.nan
        started = ledger.started[:count].copy()
        return Outcome(started, ledger.ended[:count] - started, errors[:count], values)

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            child.release()

    def _watch(
        self, child: _Child, ledger: Ledger, errors: list[str], abandoned: Callable[[], bool]
    ) -> tuple[int, str] | None:
        """Wait for the batch's end, or give the run at fault and what it did."""
        while True:
            try:
                if child.connection.poll(WATCH_SECONDS):
                    if (answer := child.connection.recv()) is None:
                        child.warm = True
                        return None
                    errors[answer[0]] = answer[1]
                    continue
            except (EOFError, ConnectionError):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.process.wait(WATCH_SECONDS)
            code = child.process.poll()
            run = int(np.count_nonzero(ledger.ended))
            if code == -signal.SIGTERM:
                time.sleep(TERMINATION_SECONDS)
            if abandoned():
                return run, ""
            if code is not None:
                return run, child.cause_of_death(code)
            if run < len(errors) and (fault := self._over_limit(child, ledger, run)):
                return run, fault

    def _over_limit(self, child: _Child, ledger: Ledger, run: int) -> str | None:
        timeout, memory = self.package.timeout, self.package.memory
        elapsed = time.time() - (ledger.started[run] or child.asked_at) - self.package.grace
        if timeout and elapsed > timeout + (0 if child.warm or run else WARM_UP_SECONDS):
            return (
                f"Timed out: the run passed its time limit of {timeout:g} s (cluster.run_timeout)."
            )
        if memory and (used := child.memory()) > memory:
            return (
                f"Out of memory: the run used {used / 1e6:,.0f} MB, over its limit of "
                f"{memory / 1e6:,.0f} MB (cluster.run_memory)."
            )
        return None

    def _blame(
        self, child: _Child, ledger: Ledger, errors: list[str], fault: tuple[int, str]
    ) -> None:
        child.kill()
        # Runs may have failed in the instant before the kill, and must not pass for done.
        with contextlib.suppress(EOFError, OSError):
            while child.connection.poll() and (answer := child.connection.recv()):
                errors[answer[0]] = answer[1]
        self.close()
        run, cause = fault
        if cause and run < len(errors) and not ledger.ended[run]:
            errors[run] = cause
            ledger.started[run] = ledger.started[run] or child.asked_at
            ledger.ended[run] = time.time()


class _Child:
    def __init__(self, package: Package) -> None:
        self.warm = False
        self.asked_at = 0.0
        self._shape = package.shape
        self._files = contextlib.ExitStack()
        self._shared = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._log = self._files.enter_context(tempfile.TemporaryFile("a+b"))  # noqa: SIM115
        # A run that is killed cannot remove its own temporary files.
        folder = tempfile.TemporaryDirectory(prefix="trajecta-", ignore_cleanup_errors=True)
        scratch = {"TMPDIR": self._files.enter_context(folder)}
        self.connection, theirs = multiprocessing.Pipe()
        self._files.callback(self.connection.close)
        with theirs:
            inherited = (theirs.fileno(), self._shared.fileno())
            # -P keeps the working folder off the path: a user's random.py must shadow nothing.
            command = [sys.executable, "-P", "-X", "faulthandler", "-m", f"{__package__}.child"]
            self.process = subprocess.Popen(
                [*command, *map(str, inherited), str(os.getpid())],
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                pass_fds=inherited,
                start_new_session=True,
                env=package.size.environment() | scratch,
            )
        self._family = [psutil.Process(self.process.pid)]
        self._family_seen = time.monotonic()
        self._send(([str(Path(entry).absolute()) for entry in sys.path], package.payload))

    def begin(self, x: Array, seeds: Seeds, seconds: float) -> Ledger:
        shape = (len(seeds), *self._shape)
        self._log.truncate(0)
        if os.fstat(self._shared.fileno()).st_size < Ledger.size(shape):
            # Real zeros, not a hole: a full disk is then an error here, not a SIGBUS later.
            self._shared.seek(0)
            self._shared.write(bytes(Ledger.size(shape)))
            self._shared.flush()
        ledger = Ledger.map(self._shared.fileno(), shape)
        ledger.started[:] = ledger.ended[:] = 0
        self.asked_at = time.time()
        self._send((x, seeds, shape, seconds))
        return ledger

    def memory(self) -> int:
        if time.monotonic() - self._family_seen > FAMILY_SECONDS:
            self._find_family()
        used = 0
        for member in self._family:
            with contextlib.suppress(psutil.Error):
                used += member.memory_info().rss
        return used

    def cause_of_death(self, code: int) -> str:
        if code >= 0:
            cause = f"Crashed: the simulator's process ended with exit code {code}."
        elif -code == signal.SIGKILL:
            cause = "Killed (SIGKILL), most likely by the system for running out of memory."
        else:
            cause = f"Crashed: {signal.strsignal(-code)} ({signal.Signals(-code).name})."
        self._log.seek(0)
        log = self._log.read()
        # The fault handler names the innermost line first; the rest of its dump is our own stack.
        output, _, dump = log.partition(b"Fatal Python error")
        where = [line.strip() for line in dump.splitlines() if line.startswith(b"  File")][:1]
        tail = b"\n".join([output[-LOG_TAIL_BYTES:].strip(), *where]).strip()
        return f"{cause}\n{tail.decode(errors='replace')}".strip()

    def kill(self) -> None:
        """End the process and everything that it started."""
        self._find_family()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        for member in self._family:
            with contextlib.suppress(psutil.Error):
                member.kill()
        self.process.wait()

    def release(self) -> None:
        self._files.close()

    def _find_family(self) -> None:
        with contextlib.suppress(psutil.Error):
            self._family[1:] = self._family[0].children(recursive=True)
        self._family_seen = time.monotonic()

    def _send(self, message: object) -> None:
        with contextlib.suppress(ConnectionError):  # The watch finds out why it died.
            self.connection.send(message)

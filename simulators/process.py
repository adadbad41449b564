"""Run an external program so that nothing it starts outlives the run."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import psutil

from trajecta.simulators.base import SimulatorError

_TAIL_BYTES, _TAIL_LINES = 4000, 20
_SIGNAL_SECONDS = 2.0

# No Python runs after SIGKILL, so a sentinel in the program's process group waits on a pipe from
# this process and cleans up if it closes. Being the group's leader, it also keeps the group's
# number from being reused. The program itself never passes through a shell.
_SENTINEL = 'trap "" HUP TERM; read -r _; kill -TERM 0; sleep 1; rm -rf -- "$0"; kill -KILL 0'


def execute(arguments: Sequence[str], scratch: Path, *, timeout: float | None) -> tuple[bytes, str]:
    """Run in ``scratch``, and give the standard output and a note with the end of standard error.

    Raises `SimulatorError`, with that note, unless the program exits with 0 in time.
    """
    name = Path(arguments[0]).name
    # Files rather than pipes, which a process left in the background would hold open.
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        with _process_group(scratch) as group:
            try:
                program = subprocess.Popen(
                    arguments,
                    cwd=scratch,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    process_group=group,
                )
            except OSError as error:
                raise SimulatorError(f"{arguments[0]} cannot start: {error.strerror}.") from None
            in_time = _wait(program, timeout)
        note = _tail(stderr)
        if not in_time:
            raise SimulatorError(f"Timed out: {name} passed its time limit of {timeout:g} s.{note}")
        if program.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM):
            # A scheduler ends a job by signalling all its processes. If ours is on its way, the
            # run must not be recorded as failed, since it will be repeated elsewhere.
            time.sleep(_SIGNAL_SECONDS)
        if program.returncode < 0:
            cause = signal.strsignal(-program.returncode)
            raise SimulatorError(f"{name} died of signal {-program.returncode} ({cause}).{note}")
        if program.returncode > 0:
            raise SimulatorError(f"{name} exited with status {program.returncode}.{note}")
        stdout.seek(0)
        return stdout.read(), note


@contextlib.contextmanager
def _process_group(scratch: Path) -> Iterator[int]:
    """A new process group, whose members are all killed on leaving."""
    with subprocess.Popen(
        ["/bin/sh", "-c", _SENTINEL, scratch],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    ) as sentinel:
        try:
            yield sentinel.pid
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(sentinel.pid, signal.SIGKILL)


def _wait(program: subprocess.Popen[bytes], timeout: float | None) -> bool:
    """Whether the program ended by itself. Either way it has ended."""
    # Popen.wait polls when given a limit, which would add up to 50 ms to every run.
    waiter = threading.Thread(target=program.wait, daemon=True)
    waiter.start()
    try:
        waiter.join(timeout)
        return program.returncode is not None
    finally:
        if program.returncode is None:
            _kill_tree(program.pid)
            program.wait()


def _kill_tree(pid: int) -> None:
    """Kill a process and its descendants, including those that have left its group."""
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def _tail(stderr: IO[bytes]) -> str:
    stderr.seek(max(stderr.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    lines = stderr.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
    return "\n".join([" Its standard error ended with:", *lines]) if lines else ""

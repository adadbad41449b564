"""Inside the driver's job: run the driver, and queue the next job when this one's time runs out."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from trajecta.cluster.errors import ClusterError
from trajecta.cluster.slurm import commands
from trajecta.cluster.slurm.replies import NoRoom, SlurmError

SCRIPT, IDLE_COUNT, LATEST = "driver.sh", "driver-idle-jobs", "driver-job"
AFTER_THE_LAST = "--dependency=singleton"
IDLE_JOBS = 5
LONGEST_RUN_JOBS = "TRAJECTA_LONGEST_RUN_JOBS"
"""How many of the driver's jobs one run can span, which then store nothing and are not idle."""
RETRY_SECONDS = 2.0


def job_in_chain() -> str:
    """``JOB.RESTARTS``, which is greater in each later job of a chain."""
    return f"{os.environ.get('SLURM_JOB_ID', 0)}.{os.environ.get('SLURM_RESTART_COUNT', 0)}"


def relay(command: Sequence[str], *, directory: Path, progress: Callable[[], object]) -> int:
    """Run ``command``, and at SLURM's warning pass it on to a new job. Returns the exit status.

    The command must stop cleanly on SIGTERM, stop for a successor on SIGUSR2, and exit with 0 only
    once all is done. The chain ends when ``progress`` has stood still for several jobs.
    """
    received: set[int] = set()
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.add(number))
    _say(f"Job {os.environ.get('SLURM_JOB_ID')} starts on {socket.gethostname()}.")
    (directory / LATEST).write_text(job_in_chain())
    before, handed_on = progress(), False
    # Some sites warn every process of a job, and the warning would kill the driver outright.
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    ) as driver:
        while driver.poll() is None and not received:
            time.sleep(0.2)
        try:
            if received == {signal.SIGUSR1}:
                _count_idle_jobs(directory, idle=progress() == before)
                driver.send_signal(signal.SIGUSR2)
                handed_on = _hand_on(driver, directory, stopped=lambda: signal.SIGTERM in received)
        finally:
            driver.terminate()
    if driver.returncode < 0 and not received:
        _say(
            f"The driver was killed by {signal.Signals(-driver.returncode).name}. If it ran out of "
            "memory, raise cluster.driver.memory. Submit again to carry on."
        )
    return 0 if handed_on else abs(driver.returncode)


def _count_idle_jobs(directory: Path, *, idle: bool) -> None:
    counter = directory / IDLE_COUNT
    idle_jobs = idle * (1 + (int(counter.read_text() or 0) if counter.exists() else 0))
    counter.write_text(str(idle_jobs))
    if idle_jobs >= IDLE_JOBS + int(os.environ.get(LONGEST_RUN_JOBS, 0)):
        raise ClusterError(
            f"{idle_jobs} driver jobs in a row ended with nothing new in the store, so no more are "
            "submitted. Raise cluster.driver.walltime above a run's time plus the workers' wait."
        )


def _hand_on(driver: subprocess.Popen[bytes], directory: Path, stopped: Callable[[], bool]) -> bool:
    """Queue a successor while the driver stops, and keep trying for as long as the job lasts.

    Under a cap on submitted jobs, the room may come from the idle workers that the driver cancels.
    If it does not, this job goes back in the queue itself, which takes no room. Where that is
    forbidden too, the runs under way give up theirs.
    """
    text = (directory / SCRIPT).read_text(errors="surrogateescape")
    name, own = commands.job_name(directory, "driver"), os.environ.get("SLURM_JOB_ID", "")
    complaint, refusals = "", 0
    workers: list[str] = []
    while not stopped() and driver.poll() != 0:
        try:
            # Said again here, where it wins over a dependency among the user's directives.
            successor = commands.submit(text, AFTER_THE_LAST, name=name)
        except SlurmError as error:
            if complaint != (complaint := str(error)):
                _say(f"No next job could be queued yet: {error}.")
            refusals += driver.poll() is not None
            with suppress(SlurmError):
                workers = commands.queue(commands.job_name(directory, "worker")).live
            # Frozen and requeued meanwhile, we would be acting on our successor's jobs.
            if (directory / LATEST).read_text() != job_in_chain():
                return False
            if refusals > 1 and _requeue(own, workers[:1] if isinstance(error, NoRoom) else []):
                return True
            time.sleep(RETRY_SECONDS)
            continue
        _say(f"The time limit is near. Stopping; job {successor or 'next'} will carry on.")
        if driver.wait() == 0 and successor:
            with suppress(SlurmError):
                commands.cancel([successor])
        return True
    return False


def _requeue(own: str, or_cancel: list[str]) -> bool:
    try:
        _say(f"The time limit is near. Job {own} goes back in the queue, and will carry on.")
        commands.requeue(own)
    except ClusterError as error:
        _say(f"It cannot: {error}.")
        with suppress(SlurmError):
            commands.cancel(or_cancel)
        return False
    return True


def _say(message: str) -> None:
    print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}", file=sys.stderr, flush=True)

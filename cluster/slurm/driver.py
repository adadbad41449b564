"""The driver as a chain of batch jobs, each of which queues the next when its time runs out."""

from __future__ import annotations

import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from trajecta.cluster.errors import ClusterError, ClusterInputError
from trajecta.cluster.launch import LOGIN_HOST
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm import commands
from trajecta.cluster.slurm.request import MEMORY_PER_CORE, Request
from trajecta.cluster.units import clock_seconds

# Each change of driver cuts off the runs under way, so its job is as long as the queue allows.
WALLTIMES = ("1-00:00:00", "12:00:00", "04:00:00", "01:00:00", "00:30:00")
LONGEST_WARNING = 300
IDLE_JOBS = 5
AFTER_THE_LAST = "--dependency=singleton"
SCRIPT, LOG, IDLE_COUNT = "driver.sh", "logs/driver.log", "driver-idle-jobs"


@dataclass(frozen=True)
class DriverJob:
    id: str
    name: str
    walltime: str
    log: Path


def submit_driver(
    settings: ClusterSettings, *, directory: Path, command: Sequence[str]
) -> DriverJob:
    """Queue a job that runs ``command``, a program that must call ``relay``."""
    directory = directory.resolve()
    name = commands.job_name(directory, "driver")
    if queued := [id_ for id_, job in commands.jobs(name).items() if job.live]:
        raise ClusterInputError(
            f"This campaign is already submitted, as job {queued[0]}. "
            f"Stop it first with: scancel --name={name}"
        )
    walltime, text = _longest_accepted(settings, directory, command)
    (directory / LOG).parent.mkdir(parents=True, exist_ok=True)
    (directory / SCRIPT).write_text(text, errors="surrogateescape")
    (directory / IDLE_COUNT).unlink(missing_ok=True)
    return DriverJob(commands.submit(text, name=name), name, walltime, directory / LOG)


def whereabouts(directory: Path) -> str | None:
    """A sentence on the campaign's driver job, if it has one in the queue."""
    if not (directory / SCRIPT).exists():
        return None
    try:
        jobs = commands.jobs(commands.job_name(directory, "driver"))
    except ClusterError:  # the store is being read away from its cluster
        return None
    for id_, job in jobs.items():
        if job.live:
            state = f"pending ({job.reason})" if job.state == "PENDING" else job.state.lower()
            return f"The driver's job, {id_}, is {state}. Its log is {directory / LOG}."
    return None


def _longest_accepted(
    settings: ClusterSettings, directory: Path, command: Sequence[str]
) -> tuple[str, str]:
    defaults = settings.driver_defaults()
    request = defaults.model_copy(update=settings.driver.model_dump(exclude_none=True))
    cores = request.cores or 1
    memory = request.memory or MEMORY_PER_CORE * max(cores, 2)
    if settings.driver.walltime:
        walltimes = [settings.driver.walltime]
    else:
        known = {*WALLTIMES, defaults.walltime or WALLTIMES[0]}
        walltimes = sorted(known, key=lambda text: clock_seconds(text) or 0, reverse=True)
    while True:
        walltime = walltimes.pop(0)
        full = request.model_copy(update={"cores": cores, "memory": memory, "walltime": walltime})
        text = _script(full, directory, command)
        try:
            commands.verdict(text, table="cluster.driver")
        except ClusterInputError:
            if not walltimes:
                raise
        else:
            return walltime, text


def _script(request: Request, directory: Path, command: Sequence[str]) -> str:
    from trajecta.cluster.slurm import script  # imports Dask, which a relay can do without

    warning = min(LONGEST_WARNING, (clock_seconds(request.walltime or "") or 0) // 4)
    options = script.job_options(
        request,
        name=commands.job_name(directory, "driver"),
        log=directory / LOG,
        directives=[
            "--open-mode=append",
            f"--signal=B:USR1@{warning}",
            "--requeue",  # after preemption or a node's failure
            AFTER_THE_LAST,
        ],
    )
    lines = [
        f"export {LOGIN_HOST}={shlex.quote(socket.gethostname())}",
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"exec {shlex.join(command)}",
    ]
    return script.render(options, lines)


def relay(command: Sequence[str], *, directory: Path, progress: Callable[[], object]) -> int:
    """Inside the driver's job, run ``command``, and at SLURM's warning pass it on to a new job.

    The command must stop cleanly on SIGTERM, and exit with 0 only once all is done. The chain ends
    when ``progress`` has stood still for several jobs. Returns the job's exit status.
    """
    received: set[int] = set()
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.add(number))
    _say(f"Job {os.environ.get('SLURM_JOB_ID')} starts on {socket.gethostname()}.")
    before = progress()
    # Some sites warn every process of a job, and the warning would kill the driver outright.
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    ) as driver:
        while driver.poll() is None and not received:
            time.sleep(0.2)
        try:
            # The successor comes first: a driver that is slow to stop is killed, and we with it.
            warned = received == {signal.SIGUSR1}
            successor = _queue_successor(directory, idle=progress() == before) if warned else None
        finally:
            driver.terminate()
    if successor and driver.returncode == 0:
        commands.cancel(commands.job_name(directory, "driver"), successor)
    if driver.returncode < 0 and not received:
        _say(
            f"The driver was killed by {signal.Signals(-driver.returncode).name}. If it ran out of "
            "memory, raise cluster.driver.memory. Submit again to carry on."
        )
    return 0 if successor else abs(driver.returncode)


def _queue_successor(directory: Path, *, idle: bool) -> str:
    counter = directory / IDLE_COUNT
    idle_jobs = idle * (1 + (int(counter.read_text() or 0) if counter.exists() else 0))
    counter.write_text(str(idle_jobs))
    if idle_jobs >= IDLE_JOBS:
        raise ClusterError(
            f"{idle_jobs} driver jobs in a row ended with nothing new in the store, so no more are "
            "submitted. Raise cluster.driver.walltime above a run's time plus the workers' wait."
        )
    text = (directory / SCRIPT).read_text(errors="surrogateescape")
    name = commands.job_name(directory, "driver")
    for pause in (5, 15, 30, None):
        try:
            # Said again here, where it wins over a dependency among the user's directives.
            successor = commands.submit(text, AFTER_THE_LAST, name=name)
            break
        except commands.SlurmError as error:
            if pause is None:
                raise ClusterError(f"No next job could be queued: {error}. Submit again.") from None
            time.sleep(pause)
    _say(f"The time limit is near. Stopping; job {successor} will carry on.")
    return successor


def _say(message: str) -> None:
    print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}", file=sys.stderr, flush=True)

"""Submitting the driver as a batch job, which `relay` then makes into a chain of them."""

from __future__ import annotations

import shlex
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from trajecta.cluster.errors import ClusterError, ClusterInputError
from trajecta.cluster.launch import LOGIN_HOST
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm import commands, network, rehearsal, script
from trajecta.cluster.slurm.relay import AFTER_THE_LAST, IDLE_COUNT, LONGEST_RUN_JOBS, SCRIPT
from trajecta.cluster.slurm.replies import Listing, NoAnswer, NoRoom, SlurmError
from trajecta.cluster.slurm.request import MEMORY_PER_CORE, Request
from trajecta.cluster.slurm.settings import SHARED_WITH_DRIVER, JobSettings
from trajecta.cluster.slurm.site import read_site
from trajecta.cluster.units import clock_seconds

# Each change of driver means a new wait in the queue, so its job is as long as the queue allows.
WALLTIMES = ("1-00:00:00", "12:00:00", "04:00:00", "01:00:00", "00:30:00")
LONGEST_WARNING = 300
REASON_SECONDS = 6.0
ROOM_PAUSES = (5.0, 60.0)
LOG = "logs/driver.log"
TABLE = "cluster.driver"


@dataclass(frozen=True)
class DriverJob:
    id: str
    name: str
    walltime: str
    log: Path


def submit_driver(
    settings: ClusterSettings,
    *,
    directory: Path,
    command: Sequence[str],
    run_seconds: float | None,
    say: Callable[[str], None],
) -> DriverJob:
    """Queue a job that runs ``command``, a program that must call ``relay``.

    ``run_seconds`` is a run's usual time, if known. It returns once SLURM has had room for the job,
    and raises if the job could never start, or never see a run to its end.
    """
    directory = directory.resolve()
    name = commands.job_name(directory, "driver")
    if queued := commands.queue(name).live:
        raise ClusterInputError(
            f"This campaign is already submitted, as job {queued[0]}. "
            f"Stop it first with: scancel --name={name}"
        )
    request, given = _request(settings), settings.driver.walltime
    barred = ""
    for job in rehearsal.acceptable(
        lambda walltime: _script(settings, request, walltime, directory, command),
        [given] if given else {*WALLTIMES, request.walltime or WALLTIMES[0]},
        flexible=not given,
        table=TABLE,
    ):
        _require_time_for_a_run(settings, job.walltime, run_seconds)
        (directory / LOG).parent.mkdir(parents=True, exist_ok=True)
        (directory / SCRIPT).write_text(job.script, errors="surrogateescape")
        (directory / IDLE_COUNT).unlink(missing_ok=True)
        id_, listing = _first_listing(_submit_when_there_is_room(job.script, name, say), name)
        if not (listing and listing.never_starts):
            return DriverJob(id_, name, job.walltime, directory / LOG)
        commands.cancel([id_])
        barred = listing.reason
        if not listing.too_long:
            break
    raise ClusterInputError(
        f"{TABLE}: SLURM would never start the driver's job: {barred}. Change its queue, account, "
        "walltime, cores or memory to fit your site's limits."
    )


def whereabouts(directory: Path) -> str | None:
    """A sentence on the campaign's driver job, if it has one in the queue."""
    if not (directory / SCRIPT).exists():
        return None
    try:
        queue = commands.queue(commands.job_name(directory, "driver"))
    except ClusterError:  # the store is being read away from its cluster
        return None
    for id_ in queue.live:
        job = queue.jobs[id_]
        state = f"pending ({job.reason})" if job.state == "PENDING" else job.state.lower()
        if job.never_starts:
            state += ", and will never start: cancel it, and change [cluster.driver]"
        return f"The driver's job, {id_}, is {state}. Its log is {directory / LOG}."
    return None


def _request(settings: ClusterSettings) -> Request:
    keys = {key: value for key, value in read_site().keys.items() if key in SHARED_WITH_DRIVER}
    for request in (settings.driver_defaults(), settings.driver):
        keys |= request.model_dump(exclude_none=True)
    cores = keys.setdefault("cores", 1)
    return Request(**{"memory": MEMORY_PER_CORE * max(cores, 2)} | keys)


def _working_seconds(walltime: str) -> int:
    """A job's time until SLURM's warning."""
    seconds = clock_seconds(walltime) or 0
    return seconds - min(LONGEST_WARNING, seconds // 4)


def _require_time_for_a_run(
    settings: ClusterSettings, walltime: str, run_seconds: float | None
) -> None:
    """Workers in jobs of their own finish their runs across a handover. No others do."""
    key, seconds = f"{TABLE}.walltime", _working_seconds(walltime)
    fix = 'Raise it, or use kind = "slurm", whose runs outlast the driver.'
    if isinstance(settings, JobSettings):
        key, seconds = "cluster.walltime", clock_seconds(settings.at_site().walltime) or 0
        fix = "Raise it to several times that."
    if run_seconds and run_seconds > seconds:
        raise ClusterInputError(
            f"{key}: it leaves {seconds:,} s for a run, and the stored runs took "
            f"{run_seconds:,.0f} s, so no more would finish. {fix}"
        )


def _script(
    settings: ClusterSettings,
    request: Request,
    walltime: str,
    directory: Path,
    command: Sequence[str],
) -> str:
    working = _working_seconds(walltime)
    exports = {LOGIN_HOST: socket.gethostname()}
    if isinstance(settings, JobSettings):
        workers = settings.at_site()
        exports[LONGEST_RUN_JOBS] = str((clock_seconds(workers.walltime) or 0) // working)
        if workers.interface:
            exports[network.NETWORK] = str(network.own_address(workers.interface).network)
    lines = [
        *(f"export {name}={shlex.quote(value)}" for name, value in exports.items()),
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"exec {shlex.join(command)}",
    ]
    return script.render(
        request.model_copy(update={"walltime": walltime}),
        lines,
        name=commands.job_name(directory, "driver"),
        log=directory / LOG,
        directives=[
            "--open-mode=append",
            f"--signal=B:USR1@{(clock_seconds(walltime) or 0) - working}",
            "--requeue",  # after preemption or a node's failure
            AFTER_THE_LAST,
        ],
        gpus=settings.workers * settings.run_gpus if settings.kind == "local" else 0,
    )


def _submit_when_there_is_room(text: str, name: str, say: Callable[[str], None]) -> str | None:
    pause, longest = ROOM_PAUSES
    while True:
        try:
            return commands.submit(text, name=name)
        except NoRoom as error:
            if pause == ROOM_PAUSES[0]:
                say(f"Waiting until SLURM has room for the driver's job (Ctrl-C stops): {error}")
            time.sleep(pause)
            pause = min(1.5 * pause, longest)
        except NoAnswer:
            if commands.queue(name).live:
                return None
            raise
        except SlurmError as error:
            raise rehearsal.refused(error, table=TABLE) from None


def _first_listing(id_: str | None, name: str) -> tuple[str, Listing | None]:
    """A new job's id, and its line once SLURM has said why it waits, which may take a moment."""
    deadline, listing = time.monotonic() + REASON_SECONDS, None
    while time.monotonic() < deadline:
        try:
            queue = commands.queue(name)
        except SlurmError:
            break
        id_ = id_ or next(iter(queue.live), None)
        listing = queue.jobs.get(id_ or "")
        if listing and (listing.state != "PENDING" or listing.reason not in ("None", "Dependency")):
            break
        time.sleep(1)
    return id_ or "?", listing

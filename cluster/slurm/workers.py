"""A pool of workers in SLURM jobs."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from trajecta.cluster.hosting import host
from trajecta.cluster.keys import key_folder, temporary_keys
from trajecta.cluster.launch import allow_open_files, group_command
from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.roster import Roster
from trajecta.cluster.runsize import ONE_THREAD, RunSize
from trajecta.cluster.slurm import commands, network, rehearsal, script
from trajecta.cluster.slurm.replies import NoAnswer
from trajecta.cluster.slurm.settings import JobSettings
from trajecta.cluster.slurm.submitter import Submitter
from trajecta.cluster.slurm.supervisor import Supervisor
from trajecta.cluster.units import clock_seconds


def describe_jobs(given: JobSettings, *, directory: Path) -> str:
    settings = given.at_site()
    job, jobs, each = _rehearse(settings, directory), settings.jobs, settings.workers_per_job
    size = "" if settings.run_size == RunSize() else f", each with {settings.run_size}"
    lines = [
        f"{jobs} SLURM job{'s' * (jobs > 1)} of {each} worker{'s' * (each > 1)}{size}, with this "
        f"script:\n\n{job.script}\n{job.verdict}"
    ]
    if unused := given.unused_at_site():
        lines.append(f"Not used from jobqueue.yaml: {'; '.join(unused)}.")
    return "\n".join(lines)


@contextmanager
def open_pool(given: JobSettings, *, name: str, directory: Path, tenure: Tenure) -> Iterator[Pool]:
    settings, logs = given.at_site(), directory / "logs"
    walltime = settings.walltime
    with suppress(NoAnswer):  # The supervisor waits an outage out.
        walltime = _rehearse(settings, directory).walltime
    address = str(network.own_address(settings.interface).ip)
    with ExitStack() as stack:
        keys = stack.enter_context(temporary_keys(directory, tenure, tls=settings.tls))
        pool, scheduler = stack.enter_context(
            host(settings, name=name, listen_on=address, keys=keys, logs=logs)
        )
        roster = Roster(scheduler)
        pool.slots, pool.lifetime = roster.slots, clock_seconds(walltime)
        pool.leave_alone = lambda: pool.client.sync(roster.leave_alone)
        pool.finishing = tenure.finishing
        submitter = Submitter(
            _script(settings, directory, scheduler.address, keys, walltime),
            name=commands.job_name(directory, "worker"),
            logs=logs,
        )
        supervisor = Supervisor(pool, roster, submitter, settings=settings, tenure=tenure)
        stack.callback(supervisor.dismiss)
        stack.enter_context(pool.tended_by(supervisor.tend, every=0.5))
        yield pool


def _rehearse(settings: JobSettings, directory: Path) -> rehearsal.Rehearsed:
    """The job, but for the scheduler's port and the keys' folder, if SLURM would take it."""
    allow_open_files(settings.jobs * settings.workers_per_job)
    address = network.own_address(settings.interface)
    if settings.interface is None:
        network.require_reachable(address)
    scheduler = f"{'tls' if settings.tls else 'tcp'}://{address.ip}:PORT"
    keys = key_folder(directory, "DRIVER") if settings.tls else None
    jobs = rehearsal.acceptable(
        lambda walltime: _script(settings, directory, scheduler, keys, walltime),
        [settings.walltime],
        flexible="walltime" not in settings.model_fields_set,
        table="cluster",
    )
    return next(jobs)


def _script(
    settings: JobSettings, directory: Path, address: str, keys: Path | None, walltime: str
) -> str:
    size, workers = settings.run_size, settings.workers_per_job
    python = settings.python or sys.executable
    command = group_command(address, workers=workers, size=size, keys=keys, python=python)
    lines = ["export " + " ".join(f"{key}={value}" for key, value in ONE_THREAD.items())]
    if size.tasks > 1:
        # So that a run's srun takes that run's share of the job, and not all of it.
        lines += [
            f"export SLURM_NTASKS={size.tasks} SLURM_NPROCS={size.tasks} SLURM_EXACT=1",
            f"export SRUN_CPUS_PER_TASK={size.threads}",
            '[ -z "${SLURM_MEM_PER_NODE:-}" ] || '
            f"export SLURM_MEM_PER_NODE=$((SLURM_MEM_PER_NODE / {workers}))",
        ]
    lines += [
        'job="${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_JOB_ID:+_$SLURM_ARRAY_TASK_ID}"',
        f'exec {shlex.join(command)} --name="$job"',
    ]
    cores = workers * size.cores if size.tasks > 1 else settings.cores
    return script.render(
        settings.model_copy(
            update={"memory": settings.job_memory, "walltime": walltime, "cores": cores}
        ),
        lines,
        name=commands.job_name(directory, "worker"),
        log=directory / "logs" / "worker-%j.log",
        directives=["--no-requeue"],  # the supervisor replaces a preempted job itself
        tasks=workers * size.tasks if size.tasks > 1 else 1,
        gpus=workers * size.gpus,
    )

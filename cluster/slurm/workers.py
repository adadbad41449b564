"""A pool of workers in SLURM jobs.

``SLURMCluster`` runs the scheduler and writes the job script. The supervisor submits that script,
since ``SLURMCluster.scale`` neither notices that a job has failed nor replaces one that has ended.
"""

from __future__ import annotations

import ipaddress
import shlex
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
from dask_jobqueue.slurm import SLURMCluster

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.hosting import host
from trajecta.cluster.keys import key_folder, security_from, temporary_keys
from trajecta.cluster.launch import ONE_THREAD, crew_command
from trajecta.cluster.pool import Pool
from trajecta.cluster.roster import Roster
from trajecta.cluster.slurm import commands, script
from trajecta.cluster.slurm.settings import SlurmSettings
from trajecta.cluster.slurm.supervisor import Supervisor
from trajecta.cluster.units import clock_seconds


def describe_jobs(settings: SlurmSettings, *, directory: Path) -> str:
    text, verdict = _rehearse(settings, directory)
    jobs = settings.jobs
    return (
        f"{jobs} SLURM job{'s' * (jobs > 1)} of {settings.cores} worker{'s' * (settings.cores > 1)}"
        f", with this script:\n\n{text}\nsbatch --test-only accepts it. {verdict}"
    )


@contextmanager
def open_pool(settings: SlurmSettings, *, name: str, directory: Path) -> Iterator[Pool]:
    def make_cluster(options: dict[str, Any]) -> Any:
        return SLURMCluster(
            name=name,
            job_cls=script.CommandJob,  # type: ignore[arg-type]
            security=security_from(keys),
            scheduler_options=options,
            silence_logs=False,
            **_job_options(settings, directory),
        )

    job_name = commands.job_name(directory, "worker")
    commands.cancel(job_name)  # a dead driver's: the caller's lock says that no other is alive
    _rehearse(settings, directory)
    logs = directory / "logs"
    with ExitStack() as stack:
        keys = stack.enter_context(temporary_keys(directory, tls=settings.tls))
        pool, scheduler = stack.enter_context(
            host(make_cluster, settings, listen_on=_own_address(settings.interface), logs=logs)
        )
        roster = Roster(scheduler)
        pool.slots, pool.lifetime = roster.slots, clock_seconds(settings.walltime)
        supervisor = Supervisor(
            pool,
            roster,
            script=_script(settings, directory, scheduler.address),
            name=job_name,
            settings=settings,
            logs=logs,
        )
        stack.callback(_dismiss, job_name)
        stack.enter_context(pool.tended_by(supervisor.tend, every=0.5))
        yield pool


def _job_options(settings: SlurmSettings, directory: Path) -> dict[str, Any]:
    return script.job_options(
        settings.model_copy(update={"memory": settings.job_memory}),
        name=commands.job_name(directory, "worker"),
        log=directory / "logs" / "worker-%j.log",
        directives=["--no-requeue"],  # the supervisor replaces a preempted job itself
    )


def _script(settings: SlurmSettings, directory: Path, address: str) -> str:
    command = crew_command(
        address,
        workers=settings.cores,
        keys=key_folder(directory) if settings.tls else None,
        interface=settings.interface,
        python=settings.python or sys.executable,
    )
    lines = [
        "export " + " ".join(f"{key}={value}" for key, value in ONE_THREAD.items()),
        f'exec {shlex.join(command)} --name="$SLURM_JOB_ID"',
    ]
    return script.render(_job_options(settings, directory), lines)


def _rehearse(settings: SlurmSettings, directory: Path) -> tuple[str, str]:
    """The script, but for the scheduler's port, and what sbatch says of it."""
    address = _own_address(settings.interface)
    text = _script(settings, directory, f"{'tls' if settings.tls else 'tcp'}://{address}:PORT")
    verdict = commands.verdict(text, table="cluster")
    if settings.interface is None and ipaddress.ip_address(address).is_loopback:
        here = {"localhost", socket.gethostname().split(".")[0]}
        if {node.split(".")[0] for node in commands.node_hosts()} - here:
            raise ClusterInputError(
                f"cluster.interface: this machine's name stands for {address}, which other nodes "
                f"cannot reach. Name the network they share: {_choices()}."
            )
    return text, verdict


def _interfaces() -> dict[str, str]:
    return {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in reversed(addresses)  # so that an interface's first address wins
        if address.family == socket.AF_INET
    }


def _choices() -> str:
    return ", ".join(f'"{name}" ({address})' for name, address in _interfaces().items())


def _own_address(interface: str | None) -> str:
    """The one address that the scheduler listens on. Dask's default is all of them."""
    try:
        return _interfaces()[interface] if interface else socket.gethostbyname(socket.gethostname())
    except (KeyError, OSError):
        raise ClusterInputError(
            f'cluster.interface: "{interface or socket.gethostname()}" has no address on this '
            f"machine. The interfaces are {_choices()}."
        ) from None


def _dismiss(job_name: str) -> None:
    """Cancel the jobs and see them go. Should SLURM be down, they end with the scheduler."""
    with suppress(commands.SlurmError):
        commands.cancel(job_name)
        for pause in (0.3, 1, 2, 4):
            time.sleep(pause)
            if all(job.ended for job in commands.jobs(job_name).values()):
                return

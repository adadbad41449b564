"""``trajecta submit``, and the hidden command that its batch job runs."""

from __future__ import annotations

import contextlib
import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trajecta.pipeline.cli.options import File, Overrides, RetryFailed, StorePath, Widen, load, tell
from trajecta.pipeline.core.errors import CampaignError, InputError

if TYPE_CHECKING:
    from trajecta.pipeline.campaign import Campaign

TRAJECTA = (sys.executable, "-P", "-m", "trajecta.pipeline.cli")


def submit(
    file: File,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    widen: Widen = False,
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Do trajecta forecast instead, to forecast.until.")
    ] = False,
) -> None:
    """Run the campaign as a SLURM job. The job resubmits itself until it is finished."""
    from trajecta import cluster
    from trajecta.cluster.slurm.driver import submit_driver
    from trajecta.pipeline.calibration.lifecycle import adopted, existing_store
    from trajecta.pipeline.store.lock import StoreBusyError
    from trajecta.pipeline.store.presence import live_driver, work_folder

    campaign = load(file, overrides)
    store, settings = campaign.store, campaign.settings.cluster
    run = ["forecast" if forecast else "run", str(file.absolute())]
    run += [f"--set={override}" for override in overrides or ()]
    run += ["--retry-failed"] * retry_failed + ["--widen"] * widen
    # Whatever would stop the job in its first second is better heard now than after the queue.
    with campaign._explained():
        study, existing = campaign._study, existing_store(store)
        if forecast:
            _check_forecast(campaign, widen=widen)
        elif existing:
            adopted(study, existing, widen=widen)
        if owner := live_driver(store):
            raise StoreBusyError(store, owner)
        if settings.kind != "local":  # Those workers run on a node, and not on this machine.
            cluster.describe(settings, name=store.stem, directory=work_folder(store))
        command = [*TRAJECTA, "relay", "--", str(store), *run]
        seconds = None if forecast or not existing else campaign.status().median_run_seconds
        job = submit_driver(
            settings, directory=work_folder(store), command=command, run_seconds=seconds, say=tell
        )
    print(job.id)
    tell(
        f"Submitted the driver as job {job.id}, for up to {job.walltime} at a time.\n"
        f"  Progress and dashboard: trajecta status {shlex.quote(str(store))}\n"
        f"  Log: {job.log}\n"
        f"  To stop: scancel --name={job.name}"
    )
    if settings.kind != "slurm" and seconds is None:
        tell(
            f'With kind = "{settings.kind}", a run must fit within one of the driver\'s jobs. '
            'Those of kind = "slurm" need not.'
        )


def _check_forecast(campaign: Campaign, *, widen: bool) -> None:
    from trajecta.pipeline.forecast.procedure import ForecastRequest

    if widen:
        raise InputError("--widen is for a calibration. Leave it out with --forecast.")
    ForecastRequest.of(campaign._reading().study)


def waiting_driver(store: Path) -> str | None:
    """A sentence on the submitted job that is to drive this store, for when none does."""
    from trajecta.pipeline.store.presence import work_folder

    if not work_folder(store).exists():
        return None
    from trajecta.cluster.slurm.driver import whereabouts

    return whereabouts(work_folder(store))


def relay(store: StorePath, run: Annotated[list[str], typer.Argument()]) -> None:
    """Inside the driver's job: do the command, and hand on to a new job when time is up."""
    from trajecta.cluster import ClusterError
    from trajecta.cluster.slurm import relay as chain
    from trajecta.pipeline.store.lock import SUCCESSION
    from trajecta.pipeline.store.presence import work_folder

    os.environ[SUCCESSION] = chain.job_in_chain()
    try:
        status = chain.relay(
            [*TRAJECTA, *run], directory=work_folder(store), progress=lambda: _size(store)
        )
    except ClusterError as error:
        raise CampaignError(str(error)) from None
    raise typer.Exit(status)


def _size(store: Path) -> int:
    """Grows with every method's progress, be it runs, forecasts or a sampler's draws."""
    from trajecta.pipeline.store.metadata import METADATA

    size = 0
    for path in store.rglob("*"):
        with contextlib.suppress(OSError):  # the driver is writing
            if path.is_file() and path.name != METADATA:
                size += path.stat().st_size
    return size

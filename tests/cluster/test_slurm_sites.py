"""A real SLURM behind a site's own configuration and wrappers."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.campaigns import assert_runs_are_true, trajecta, write_campaign
from tests.cluster.support import queued, slurm_says, wait_for
from trajecta.cluster import KINDS, Tenure, connect, describe
from trajecta.cluster.slurm.commands import job_name

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("slurm")]

JOBQUEUE = """\
jobqueue:
  slurm:
    queue: debug
    job-cpu: 4
    memory: 3GiB
    walltime: '00:20:00'
    interface: lo
    shebang: '#!/bin/bash -l'
    job-script-prologue: ['export FROM_SITE=yes']
    job_extra_directives: ['--nice=7', '-o elsewhere.log']
    job-directives-skip: ['-n 1']
    local-directory: SCRATCH
    log-directory: elsewhere
    worker-extra-args: ['--lifetime', '5m']
"""


def test_jobqueue_yaml_is_honoured_and_what_is_not_used_is_named(tmp_path, monkeypatch):
    (tmp_path / "jobqueue.yaml").write_text(JOBQUEUE.replace("SCRATCH", str(tmp_path / "fast")))
    monkeypatch.setattr("dask.config.paths", [str(tmp_path)])
    keys = {"workers": 2, "cores": 2, "prologue": "export BOTH=$FROM_SITE", "dashboard": 0}
    settings = KINDS["slurm"](**keys)
    script, _, unused = describe(settings, name="t", directory=tmp_path).partition("Not used")
    for line in ("#!/bin/bash -l", "-p debug", "-t 00:20:00", "--cpus-per-task=2", "--mem=1536M"):
        assert f"{line}\n" in script
    assert "--nice=7" in script
    assert "-n 1" not in script
    assert "elsewhere" not in script
    for key in ("-o elsewhere.log", "log-directory", "worker-extra-args", "cluster.cores is used"):
        assert key in unused
    assert unused.count(";") == 3
    assert settings.at_site().run_memory < 0.75 * 2**30
    assert KINDS["slurm"](memory="4G").at_site().run_memory > 3 * 2**30
    with connect(settings, name="t", directory=tmp_path) as pool:
        assert pool.client.submit(os.getenv, "BOTH").result() == "yes"
        assert pool.client.submit(os.getenv, "TMPDIR").result().startswith(str(tmp_path / "fast"))


@pytest.fixture
def garbling(tmp_path, monkeypatch):
    """Put a command's reply, for the product alone, through a filter."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def garble(command, shell_filter):
        real = shutil.which(command)
        (folder / command).write_text(
            f'#!/bin/bash\nset -o pipefail\n[ "$1" != -h ] || exec {real} "$@"\n'
            f'{real} "$@" | {shell_filter}\n'
        )
        (folder / command).chmod(0o755)

    return garble


@pytest.mark.parametrize("commands", ["squeue sinfo", "sbatch", "sbatch squeue"])
def test_replies_that_cannot_be_read_do_not_end_a_campaign(tmp_path, garbling, commands):
    for command in commands.split():
        garbling(command, "tr '0-9|' 'a-j:'")
    hold = """import os, time
    open("started", "w").close()
    while os.path.exists("hold"): time.sleep(0.1)"""
    file, name = write_campaign(tmp_path, hold), job_name(tmp_path / "toy.zarr.work", "worker")
    (tmp_path / "hold").touch()
    with ThreadPoolExecutor() as background:
        keys = ("--set=cluster.kind=slurm", "--set=cluster.workers=1")
        run = background.submit(trajecta, "run", file, *keys, cwd=tmp_path)
        try:
            wait_for((tmp_path / "started").exists)
            (job,) = queued(name)
            slurm_says("scancel", job)
            wait_for(lambda: run.done() or set(queued(name, "RUNNING")) - {job})
        finally:
            (tmp_path / "hold").unlink()
    assert run.result().returncode == 0, run.result().stderr
    assert assert_runs_are_true(file.with_suffix(".zarr")).sizes["run"] == 24
    assert len(queued(name, "all")) == 2
    wait_for(lambda: not queued(name))


def test_a_lost_submission_and_a_dead_spared_job_are_not_awaited_behind_a_banner(
    tmp_path, garbling
):
    garbling("squeue", "sed -n 'p; $a2027-01-05: maintenance'")
    spared = slurm_says(
        "sbatch", "--parsable", f"-J{job_name(tmp_path, 'worker')}", "-o/dev/null", "--wrap=false"
    )
    real, lost = shutil.which("sbatch"), tmp_path / "lost"
    (wrapper := tmp_path / "bin" / "sbatch").write_text(
        f'#!/bin/sh\n[ "$1" = --test-only ] || [ -e {lost} ] && exec {real} "$@"\n'
        f"touch {lost}; echo Socket timed out on send/recv operation >&2; exit 1\n"
    )
    wrapper.chmod(0o755)
    settings, tenure = (
        KINDS["slurm"](workers=1, dashboard=0, start_timeout=30),
        Tenure(finishing=frozenset(spared)),
    )
    with connect(settings, name="t", directory=tmp_path, tenure=tenure) as pool:
        wait_for(lambda: pool.poll() or (pool.slots() and not pool.finishing))
    assert lost.exists()

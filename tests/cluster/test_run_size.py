"""Runs with threads and devices of their own on this machine, and many workers' open files."""

import subprocess
from pathlib import Path

import pytest
from pydantic import ValidationError

from tests.campaigns import COMMAND, read_group, write_campaign
from tests.cluster.programs import build, write_program_campaign
from trajecta.cluster import KINDS, runsize
from trajecta.pipeline import Campaign, InputError
from trajecta.simulators.command import from_command


def test_an_openmp_program_gets_its_threads_and_each_worker_its_own_gpus(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,2,4,5,7")
    file = write_program_campaign(tmp_path, [str(build(tmp_path, mpi=False))])
    keys = {"cluster.run_cores": 3, "cluster.run_gpus": 2, "cluster.workers": 2}
    Campaign.from_file(file, keys).run(quiet=True)
    runs = read_group(file.with_suffix(".zarr"))
    assert (runs["threads"] == 3).all()
    shown = set(zip(runs["worker"].values, runs["gpus"].values[:, 0], strict=True))
    assert sorted(gpus for _, gpus in shown) == [2**1 + 2**2, 2**4 + 2**5]


def test_too_few_gpus_are_refused_and_the_default_workers_fit_them(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    assert KINDS["local"](run_gpus=1).workers == 1
    with pytest.raises(InputError, match="need 2 GPUs, but 1 can be seen"):
        Campaign.from_file(write_campaign(tmp_path), {"cluster.run_gpus": 1}).check()


def test_cores_are_pinned_only_when_the_runs_fill_the_machine(monkeypatch):
    monkeypatch.setattr(runsize, "usable_cores", lambda: [2, 3, 8, 9])
    assert [each.cores for each in runsize.share_out(2, cores=2, gpus=0)] == [[2, 3], [8, 9]]
    assert [each.cores for each in runsize.share_out(1, cores=2, gpus=0)] == [[]]


def test_a_job_holds_whole_runs():
    settings = KINDS["slurm"](workers=5, cores=16, run_cores=2, run_tasks=3, memory="20G")
    assert (settings.workers_per_job, settings.jobs) == (2, 3)
    assert 9 * 2**30 < settings.run_memory < 10 * 2**30
    assert KINDS["slurm"](run_cores=4).cores == 4
    with pytest.raises(ValidationError, match="one run takes 6"):
        KINDS["slurm"](cores=4, run_cores=2, run_tasks=3)


@pytest.mark.parametrize(
    ("given", "launcher", "started"),
    [
        ("echo -n 5", ["mpiexec"], "mpiexec -n 4 echo -n 5"),
        ("echo", ["srun", "--mpi=pmix"], "srun --mpi=pmix -n 4 echo"),
        ("echo", [], "echo"),
        ("./mpirun echo -n 5", ["mpiexec"], "{directory}/./mpirun -n 4 echo -n 5"),
        ("./mpirun -np 2 echo", ["mpiexec"], "{directory}/./mpirun -np 2 echo"),
    ],
)
def test_ranks_are_started_once_by_whichever_launcher_there_is(tmp_path, given, launcher, started):
    (tmp_path / "mpirun").touch(0o755)
    command = from_command(given.split(), {}, directory=tmp_path, ranks=4, launcher=launcher)
    assert " ".join([*command.launcher, *command.arguments]) == started
    assert command.digest != from_command(given.split(), {}, directory=tmp_path).digest


def under_limit(option, files, *arguments):
    shell = f'ulimit {option} {files} && exec "$@"'
    command = ["sh", "-c", shell, "sh", *COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_low_limit_on_open_files_is_raised(tmp_path):
    file = write_campaign(tmp_path, "__import__('time').sleep(0.5)")
    done = under_limit("-Sn", 32, "run", file, "--set=cluster.workers=8")
    assert done.returncode == 0, done.stderr
    assert "Too many open files" not in "".join(map(Path.read_text, tmp_path.glob("*/logs/*")))
    assert (read_group(file.with_suffix(".zarr"))["status"] == 2).all()


def test_a_hard_limit_that_is_too_low_is_refused_with_the_number_needed(tmp_path):
    done = under_limit("-n", 1024, "check", write_campaign(tmp_path), "--set=cluster.workers=1000")
    assert done.returncode == 2
    assert "need 3032 open files" in done.stderr

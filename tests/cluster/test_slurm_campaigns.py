"""Whole campaigns, from the command line, on a real SLURM."""

import json
import signal
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.campaigns import (
    COMMAND,
    assert_runs_are_true,
    read_group,
    trajecta,
    write_campaign,
    write_model,
)
from tests.cluster.support import queued, slurm_says, wait_for
from trajecta.cluster.slurm.commands import job_name
from trajecta.cluster.slurm.relay import IDLE_COUNT

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("slurm"), pytest.mark.timeout(600)]

RUNS = 24
# Each run notes its start. While the file "hold" exists, all but the first few wait, so that a test
# can strike mid-run however slow the machine is.
PRELUDE = """import os, time
    with open("starts", "a") as file: print(seed, params["rate"], file=file)
    number = len(open("starts").readlines())
    while number > 4 and os.path.exists("hold"): time.sleep(0.1)
    """


@dataclass
class Toy:
    folder: Path

    def __post_init__(self):
        self.store = self.folder / "toy.zarr"
        self.work = self.folder / "toy.zarr.work"
        self.workers, self.drivers = (job_name(self.work, role) for role in ("worker", "driver"))
        self.started = []

    def arguments(self, command, keys):
        pairs = {"kind": "slurm"} | keys
        return [command, "toy.toml", *(f"--set=cluster.{k}={v}" for k, v in pairs.items())]

    def do(self, command, **keys):
        return trajecta(*self.arguments(command, keys), cwd=self.folder)

    def start(self, **keys):
        command = [*COMMAND, *self.arguments("run", keys)]
        self.started.append(subprocess.Popen(command, cwd=self.folder))
        return self.started[-1]

    def behave(self, line="pass"):
        write_model(self.folder, PRELUDE + line)

    def hold(self):
        (self.folder / "hold").touch()

    def release(self):
        (self.folder / "hold").unlink()

    def starts(self):
        file = self.folder / "starts"
        return file.read_text().splitlines() if file.exists() else []

    def wait_until_held(self):
        wait_for(lambda: len(self.starts()) >= 6)

    def assert_finished(self):
        done = assert_runs_are_true(self.store)
        assert done.sizes["run"] == RUNS
        assert not queued(self.workers)
        assert not (self.work / "keys").exists()
        return done


@pytest.fixture
def toy(tmp_path):
    folder = tmp_path / "Jo's 100% $flu model"
    folder.mkdir()
    write_campaign(folder, PRELUDE + "pass")
    toy = Toy(folder)
    yield toy
    for process in toy.started:
        process.kill()
        process.wait()
    for name in (toy.drivers, toy.workers):
        slurm_says("scancel", f"--name={name}")


def jobs_that_ran(runs):
    return {worker.split("/")[1].split("-")[0] for worker in runs["worker"].values}


def test_a_search_runs_to_its_end_with_workers_compiling_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cold"))
    assert trajecta("init", "chicago", cwd=tmp_path).returncode == 0
    keys = ("cluster.kind=slurm", "cluster.workers=3", "cluster.dashboard=0", "method.runs=70")
    done = trajecta("run", "chicago.toml", *(f"--set={key}" for key in keys), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "ssh -N -L" in done.stderr
    assert "Traceback" not in done.stderr
    status = json.loads(trajecta("status", "chicago.zarr", "--json", cwd=tmp_path).stdout)
    assert (status["state"], status["done"], status["failed"]) == ("finished", 70, 0)
    assert list((tmp_path / "cold").rglob("*.nbc"))
    assert not queued(job_name(tmp_path / "chicago.zarr.work", "worker"))


def test_jobs_cancelled_mid_run_are_replaced_and_get_the_model_from_the_driver(toy):
    toy.hold()
    driver = toy.start()
    toy.wait_until_held()
    (toy.folder / "model.py").unlink()
    cancelled = queued(toy.workers)
    slurm_says("scancel", *cancelled)
    wait_for(lambda: len(toy.starts()) >= 7)
    toy.release()
    assert driver.wait() == 0
    assert jobs_that_ran(toy.assert_finished()) - set(cancelled)


def test_workers_drain_before_their_walltime_and_no_run_is_cut_off(toy):
    toy.behave("time.sleep(5.5)")
    done = toy.do("run", walltime="00:01:00", cores=2, retries=0)
    assert done.returncode == 0, done.stderr
    assert len(jobs_that_ran(toy.assert_finished())) > 1
    assert len(toy.starts()) == RUNS
    assert not queued(toy.workers, "TIMEOUT")


def test_a_run_longer_than_any_worker_lives_is_reported(toy):
    toy.behave("time.sleep(9999 * (number == 1))")
    done = toy.do("run", walltime="00:01:00", retries=0)
    assert done.returncode == 0, done.stderr
    assert "longer than a worker's lifetime of 60 s" in done.stderr
    assert Counter(read_group(toy.store)["status"].values.tolist())[2] == RUNS - 1


def test_a_killed_driver_is_resumed_and_only_its_own_leftovers_are_cancelled(toy, tmp_path):
    neighbour = job_name(tmp_path / "toy.zarr.work", "worker")
    slurm_says("sbatch", "--hold", f"--job-name={neighbour}", "--wrap=true")
    toy.hold()
    driver = toy.start(workers=3, memory="7G")  # the node has room for two
    toy.wait_until_held()
    (leftover,) = queued(toy.workers, "PENDING")
    slurm_says("scontrol", "hold", leftover)
    driver.send_signal(signal.SIGKILL)
    wait_for(lambda: not queued(toy.workers, "RUNNING"))
    assert queued(toy.workers) == [leftover]

    resumed = toy.start()
    wait_for(lambda: leftover in queued(toy.workers, "CANCELLED"))
    toy.release()
    assert resumed.wait() == 0
    toy.assert_finished()
    assert queued(neighbour)
    slurm_says("scancel", f"--name={neighbour}")


def test_a_submitted_driver_hands_on_before_its_time_limit(toy):
    toy.hold()
    submitted = toy.do("submit", **{"driver.walltime": "00:02:00"})
    assert submitted.returncode == 0, submitted.stderr
    first = submitted.stdout.strip()
    toy.wait_until_held()
    again = toy.do("submit")
    assert (again.returncode, "already" in again.stderr) == (2, True)
    wait_for(lambda: set(queued(toy.drivers, "RUNNING")) - {first}, pause=1)
    toy.release()
    wait_for(lambda: not queued(toy.drivers))
    toy.assert_finished()
    assert len(queued(toy.drivers, "COMPLETED")) >= 2
    log = (toy.work / "logs" / "driver.log").read_text()
    assert log.index("will carry on") < log.index("Resuming") < log.index("Finished")


def test_a_chain_of_drivers_that_gets_nowhere_ends(toy):
    def jobs_with_runs_planned():
        return [part for part in log.read_text().split("starts on") if "0/24 runs" in part]

    log = toy.work / "logs" / "driver.log"
    toy.do("submit", directives="--hold", **{"driver.directives": "--nice=0"})
    for count in (1, 2):  # the first job makes the store, and the second adds nothing
        wait_for(lambda n=count: log.exists() and len(jobs_with_runs_planned()) == n)
        (toy.work / IDLE_COUNT).write_text("4")
        slurm_says("scancel", "--batch", "--signal=USR1", *queued(toy.drivers, "RUNNING"))
    wait_for(lambda: not queued(toy.drivers))
    assert "5 driver jobs in a row" in log.read_text()
    assert not queued(toy.workers)


def test_a_waiting_driver_shows_in_status_and_a_cancelled_one_stays_stopped(toy):
    toy.hold()
    job = toy.do("submit", kind="local", **{"driver.directives": "--hold"}).stdout.strip()
    status = trajecta("status", toy.store)
    assert (status.returncode, f"{job}, is pending (JobHeldUser)" in status.stderr) == (0, True)
    slurm_says("scontrol", "release", job)
    toy.wait_until_held()
    slurm_says("scancel", job)
    wait_for(lambda: not queued(toy.drivers, "PENDING,RUNNING,COMPLETING"))
    assert trajecta("status", toy.store).stdout.startswith("Stopped")


@pytest.mark.parametrize("command", ["check", "run", "submit"])
def test_a_bad_partition_is_the_users_error(toy, command):
    done = toy.do(command, queue="nowhere")
    assert done.returncode == 2
    assert "invalid partition specified: nowhere" in done.stderr
    assert "Traceback" not in done.stderr
    assert not queued(toy.workers, "all") + queued(toy.drivers, "all")


def test_workers_that_die_on_import_end_the_campaign_with_their_log(toy, tmp_path):
    (tmp_path / "psutil.py").write_text("raise ImportError('libfoo.so is not on this node')")
    done = toy.do("run", prologue=f"export PYTHONPATH={tmp_path}")
    assert done.returncode == 1
    assert "failed 3 times in a row" in done.stderr
    assert "ImportError: libfoo.so is not on this node" in done.stderr
    assert not queued(toy.workers)


def test_misbehaving_runs_fail_alone(toy):
    # Whichever run starts third, and so on, keeps its fault when it is tried again.
    toy.behave("""place = open("starts").read().splitlines().index(f"{seed} {params['rate']}")
    if place == 3: import ctypes; ctypes.string_at(0)
    if place == 5: time.sleep(9999)
    if place == 7: hoard = np.ones(10**8); time.sleep(9999)
    if place == 9: os.kill(os.getppid(), 9); time.sleep(9999)""")
    done = toy.do("run", cores=2, memory="1500MB", run_timeout=10, retries=1)
    assert done.returncode == 0, done.stderr
    runs = read_group(toy.store)
    errors = sorted(runs["error"].values[runs["status"].values == 3])
    assert [error.split(":")[0].split(" (")[0] for error in errors] == [
        "Crashed",
        "Lost its worker 2 times",
        "Out of memory",
        "Timed out",
    ]
    assert assert_runs_are_true(toy.store).sizes["run"] == RUNS - 4

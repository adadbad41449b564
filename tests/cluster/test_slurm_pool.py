"""The supervisor against a real SLURM."""

import os
import re
import signal
import time

import pytest

from tests.cluster.support import (
    LOCAL_SLURM,
    listening_hosts,
    queued,
    running,
    slurm_says,
    wait_for,
)
from trajecta.cluster import KINDS, ClusterError, ClusterInputError, connect, describe
from trajecta.cluster.slurm.commands import job_name

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("slurm")]


def settings(**keys):
    return KINDS["slurm"](**{"workers": 1, "dashboard": 0} | keys)


def squeue_calls():
    report = " ".join(slurm_says("sdiag"))
    return sum(map(int, re.findall(r"REQUEST_JOB_(?:USER_)?INFO \( ?\d+\) count:(\d+)", report)))


def test_the_script_carries_the_keys_and_checking_leaves_nothing(tmp_path):
    wanted = settings(
        workers=3,
        cores=2,
        queue="debug",
        account="epi",
        walltime="90m",
        interface="lo",
        prologue=["module load R"],
        directives=["--nice=5"],
        skip=["--mem"],
    )
    text = describe(wanted, name="flu", directory=tmp_path / "flu.zarr.work")
    for part in ("2 SLURM jobs", "-p debug", "-A epi", "-t 01:30:00", "--cpus-per-task=2"):
        assert part in text
    assert text.index("#SBATCH --nice=5") < text.index("module load R") < text.index("exec ")
    assert "--mem" not in text
    assert "to start at" in text
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"walltime": "9d"}, r"The queues are debug \(up to 1-00:00:00\)"),
        ({"memory": "9TB"}, "less memory"),
        ({"directives": ["--no-such-option"]}, "no-such-option"),
        ({"interface": "ib9"}, r'"lo" \(127.0.0.1\)'),
    ],
)
def test_a_job_that_cannot_run_is_refused_with_a_fix(keys, message, tmp_path):
    with pytest.raises(ClusterInputError, match=message):
        describe(settings(**keys), name="flu", directory=tmp_path)


def test_workers_are_private_whatever_the_path_and_leave_nothing_behind(tmp_path):
    folder = tmp_path / """it's 100%j "flu" $(touch oops) #1"""
    folder.mkdir()
    wanted = settings(workers=2, cores=2, prologue="export FROM_PROLOGUE=yes")
    with connect(wanted, name=folder.name, directory=folder) as pool:
        wait_for(lambda: pool.poll() or pool.slots() == 2)
        pids = pool.client.run(os.getpid)
        assert all(address.startswith("tls://") for address in pids)
        assert all(listening_hosts(pid) == {"127.0.0.1"} for pid in [os.getpid(), *pids.values()])
        assert pool.client.submit(os.getenv, "FROM_PROLOGUE").result() == "yes"
        assert pool.client.submit(os.getenv, "NUMBA_NUM_THREADS").result() == "1"
        assert re.fullmatch(r"ssh -N -L (\d+):127\.0\.0\.1:\1 \S+", pool.tunnel)
    assert not queued(job_name(folder, "worker"))
    wait_for(lambda: not any(map(running, pids.values())))
    assert [path.name for path in folder.iterdir()] == ["logs"]
    assert len(list(folder.glob("logs/worker-*.log"))) == 1


def test_a_wait_is_explained_and_slurm_is_polled_gently(tmp_path):
    name = job_name(tmp_path, "worker")
    before, began = squeue_calls(), time.monotonic()
    with connect(settings(workers=3, directives="--hold"), name="t", directory=tmp_path) as pool:
        wait_for(lambda: pool.poll() or "3 jobs pending: JobHeldUser" in pool.note)
        time.sleep(12)
        assert 0 < squeue_calls() - before <= (time.monotonic() - began) / 5
        slurm_says("scontrol", "release", queued(name)[0])
        assert pool.client.submit(abs, -1).result() == 1  # without waiting for the other two
    assert not queued(name)


def test_a_preempted_job_is_replaced(tmp_path):
    slurm_says(
        "scontrol", "create", "PartitionName=spare", "Nodes=localhost", "PriorityTier=0", "State=UP"
    )
    with connect(settings(queue="spare"), name="t", directory=tmp_path) as pool:
        first = pool.client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result()
        slurm_says("sbatch", "--wait", "--ntasks=8", "--output=/dev/null", "--wrap=true")
        assert first in queued(job_name(tmp_path, "worker"), "PREEMPTED")
        assert pool.client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result() != first
        pool.poll()


def test_work_goes_on_while_the_controller_is_down(tmp_path, slurm):
    with connect(settings(), name="t", directory=tmp_path) as pool:
        job = pool.client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result()
        controller = int((slurm / "slurmctld.pid").read_text())
        os.kill(controller, signal.SIGTERM)
        try:
            wait_for(lambda: pool.poll() or "Unable to contact" in pool.note)
            assert pool.client.submit(abs, -1).result() == 1
        finally:
            wait_for(lambda: not running(controller))
            slurm_says(LOCAL_SLURM, "start")
        wait_for(lambda: pool.poll() or not pool.note)
        assert queued(job_name(tmp_path, "worker")) == [job]


def test_a_job_that_hangs_before_its_worker_starts_is_given_up(tmp_path):
    wanted = settings(prologue=["echo mounting the software", "sleep 600"], start_timeout=1)
    with (
        connect(wanted, name="t", directory=tmp_path) as pool,
        pytest.raises(ClusterError, match=r"(?s)no worker within 1 s.*mounting the software"),
    ):
        wait_for(pool.poll)
    assert not queued(job_name(tmp_path, "worker"))


def test_a_job_that_slurm_will_never_start_ends_the_wait(tmp_path):
    slurm_says("scontrol", "create", "PartitionName=shrinks", "Nodes=localhost", "State=UP")
    wanted = settings(queue="shrinks", directives="--begin=now+8")
    with connect(wanted, name="t", directory=tmp_path) as pool:
        wait_for(lambda: queued(job_name(tmp_path, "worker")))
        slurm_says("scontrol", "update", "PartitionName=shrinks", "MaxTime=1")
        with pytest.raises(ClusterInputError, match=r"never start.*PartitionTimeLimit"):
            wait_for(pool.poll)


def test_a_thousand_jobs_take_one_call_and_all_go_again(tmp_path):
    name = job_name(tmp_path, "worker")
    with connect(settings(workers=1000, directives="--hold"), name="t", directory=tmp_path) as pool:
        wait_for(lambda: pool.poll() or "1000 jobs pending" in pool.note)
        assert len(queued(name)) == 1  # squeue gives a waiting array one line
    assert not queued(name)

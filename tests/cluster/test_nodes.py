"""Campaigns on several nodes of a real SLURM, as an unprivileged user.

Each host mounts the shared folder apart, with locks and cached names of its own.
"""

import json
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from tests.campaigns import COMMAND, assert_runs_are_true, read_group, snapshot, write_campaign
from tests.cluster.nodes import NODES, several_nodes
from tests.cluster.programs import build, write_program_campaign
from tests.cluster.support import wait_for
from trajecta.pipeline.store.reader import Store

pytestmark = [pytest.mark.slurm, pytest.mark.timeout(900)]

RUNS = 24
# Each run notes its start. While the file "hold" exists, all but the first few wait.
PRELUDE = """import os, time
    open(f"starts/{seed}-{time.time()}", "w").close()
    late = len(os.listdir("starts")) > 4
    while late and "hold" in os.listdir(): time.sleep(0.2)"""
NO_INCOMING = """
add table inet site
add chain inet site input { type filter hook input priority 0; policy drop; }
add rule inet site input ct state established,related accept
add rule inet site input iifname lo accept
add rule inet site input tcp dport 6818 accept
"""


class Toy:
    def __init__(self, nodes):
        self.nodes, self.folder = nodes, nodes.disk
        self.store, self.work = self.folder / "toy.zarr", self.folder / "toy.zarr.work"
        write_campaign(self.folder, PRELUDE)
        (self.folder / "starts").mkdir()
        (self.folder / "starts").chmod(0o777)

    def start(self, command, host="login", **keys):
        settings = (f"--set=cluster.{k}={v}" for k, v in ({"kind": "slurm"} | keys).items())
        return self.nodes.start(host, *COMMAND, command, "toy.toml", *settings)

    def do(self, command, host="login", *, status=0, **keys):
        return self.ends(self.start(command, host, **keys), status)

    def ends(self, process, status=0):
        said = "".join(process.communicate())
        assert process.returncode == status, said
        assert "Traceback" not in said
        return said

    def hold(self):
        (self.folder / "hold").touch()

    def release(self):
        (self.folder / "hold").unlink()

    def starts(self):
        return Counter(path.name.split("-")[0] for path in (self.folder / "starts").iterdir())

    def wait_until_held(self, starts=6):
        wait_for(lambda: self.starts().total() >= starts)
        return self.nodes.driver("toy.zarr")

    def wait_for_successor(self, driver):
        def successor():
            latest = self.nodes.driver("toy.zarr")
            return latest.get("token") not in (None, driver["token"]) and latest["activity"]

        wait_for(successor)
        return self.nodes.driver("toy.zarr")

    def status(self):
        return self.nodes.trajecta("status", "toy.zarr").stdout

    def log(self):
        return (self.work / "logs" / "driver.log").read_text()

    def assert_finishes(self):
        wait_for(lambda: not self.nodes.jobs(), pause=1)
        done = assert_runs_are_true(self.store)
        assert done.sizes["run"] == RUNS
        assert self.status().startswith("Finished")
        return done


@pytest.fixture
def site():
    def start(**options):
        nodes = stack.enter_context(several_nodes(fs="fuse", **options))
        stack.callback(print_logs, nodes)
        return nodes

    def print_logs(nodes):  # which pytest shows if the test has failed
        for log in sorted(nodes.disk.glob("*.work/logs/*")):
            print(f"{log.name}:", *log.read_text().splitlines()[-60:], sep="\n")

    with ExitStack() as stack:
        yield start


def test_a_frozen_driver_that_wakes_after_its_successor_has_finished_changes_nothing(site):
    toy = Toy(site())
    toy.hold()
    first = toy.start("run", "node1", kind="local")
    frozen = toy.wait_until_held()
    toy.nodes.signal(frozen, "STOP")
    toy.release()  # Its workers go on, so that it wakes with results to store.
    assert toy.status().startswith("Stopped")
    toy.do("run", "node2", kind="local")
    before = snapshot(toy.store)
    toy.nodes.signal(frozen, "CONT")
    assert "has taken over" in toy.ends(first, 1)
    assert snapshot(toy.store) == before
    toy.assert_finishes()


def test_a_frozen_driver_that_wakes_beside_its_successor_leaves_its_jobs_and_keys_alone(site):
    toy = Toy(site())
    toy.hold()
    first = toy.start("run", "node1")
    frozen = toy.wait_until_held()
    toy.nodes.signal(frozen, "STOP")
    second = toy.start("run", "node2")
    toy.wait_until_held(8)
    wait_for(lambda: len(toy.nodes.jobs()) == 2)
    jobs, keys = toy.nodes.jobs(), snapshot(toy.work / "keys")
    toy.nodes.signal(frozen, "CONT")
    assert "on node2 has taken over" in toy.ends(first, 1)
    assert (toy.nodes.jobs(), snapshot(toy.work / "keys")) == (jobs, keys)
    assert len(keys) == 2
    assert toy.status().startswith("Running")
    toy.release()
    toy.ends(second)
    toy.assert_finishes()


def test_a_submitted_driver_whose_networks_are_cut_is_replaced_by_its_requeued_job(site):
    toy = Toy(site())
    toy.hold()
    toy.do("submit")
    cut = toy.wait_until_held()
    toy.nodes.admin("cut", cut["host"])
    assert toy.wait_for_successor(cut)["host"] != cut["host"]
    toy.release()
    wait_for(lambda: not toy.nodes.jobs("driver", "PENDING,RUNNING"), pause=1)
    toy.nodes.admin("restore", cut["host"])
    toy.assert_finishes()


def test_a_driver_that_loses_its_cluster_gives_the_store_up(site):
    toy = Toy(site(conf="MessageTimeout=3"))
    toy.hold()
    first = toy.start("run", "node1", directives="--exclude=node1")
    toy.wait_until_held()
    toy.nodes.admin("cut", "node1")
    wait_for(lambda: toy.nodes.driver("toy.zarr").get("cut_off"))
    status = toy.status()
    assert status.startswith("Stopped")
    assert "has lost its cluster and given the store up" in status
    toy.release()
    toy.do("run")
    assert "has taken over" in toy.ends(first, 1)
    toy.assert_finishes()


def test_submit_fits_the_sites_time_limits_or_says_at_once_that_it_cannot(site):
    toy = Toy(site(qos="MaxWall=40"))
    toy.nodes.root("login", "scontrol", "update", "PartitionName=debug", "MaxTime=45")
    for key, limit, reason in [
        ("driver.walltime", "2h", "The queues are debug (up to 45:00)"),
        ("driver.walltime", "42m", "never start the driver's job: QOSMaxWallDurationPerJobLimit"),
        ("walltime", "2h", "The queues are debug (up to 45:00)"),
    ]:
        assert reason in toy.do("submit", status=2, **{key: limit})
        wait_for(lambda: not toy.nodes.jobs(), seconds=20)
    assert "for up to 00:30:00 at a time" in toy.do("submit")
    toy.assert_finishes()


def test_results_arrive_through_a_firewall_and_a_driver_behind_one_says_so(site):
    toy = Toy(site())
    for node in NODES:
        toy.nodes.root(node, "nft", NO_INCOMING.strip().replace("\n", "; "))
    toy.nodes.root("login", "scontrol", "update", "NodeName=node3", "State=DRAIN", "Reason=test")
    toy.do("submit", directives="--nodelist=node1", **{"driver.directives": "--nodelist=node2"})
    began = wait_for(lambda: toy.nodes.driver("toy.zarr"))["beat"]
    wait_for(lambda: not toy.nodes.jobs("driver"), pause=1)
    assert time.time() - began < 120
    assert "host accepts no incoming connection" in toy.log()
    toy.do("run")
    toy.assert_finishes()


@pytest.mark.parametrize(("cap", "workers"), [(3, 12), (2, 1)])
def test_a_chain_of_drivers_goes_on_under_a_cap_that_its_busy_workers_fill(site, cap, workers):
    toy = Toy(site(qos=f"MaxSubmitJobsPerUser={cap}"))
    toy.hold()
    toy.do("submit", workers=workers)
    driver = toy.wait_until_held(3 + cap)
    assert len(toy.nodes.jobs()) == cap
    toy.nodes.root("login", "scancel", "--batch", "--signal=USR1", *toy.nodes.jobs("driver"))
    toy.wait_for_successor(driver)
    toy.release()
    toy.assert_finishes()
    assert "QOSMaxSubmitJobPerUserLimit" in toy.log()
    assert set(toy.starts().values()) == {1}


def test_a_full_quota_a_drained_partition_and_drained_nodes_are_waited_out(site):
    toy = Toy(site(qos="MaxSubmitJobsPerUser=2"))

    def update(*what):
        toy.nodes.root("login", "scontrol", "update", *what)

    update("NodeName=node[1-3]", "State=DRAIN", "Reason=test")
    assert "some are out of service" in toy.do("check")
    others = [toy.nodes.run("login", "sbatch", "--parsable", "--wrap=true") for _ in range(2)]
    assert "Trajecta would wait" in toy.do("check")
    submit = toy.start("submit", workers=1)
    assert "Waiting until SLURM has room" in submit.stderr.readline()
    update("PartitionName=debug", "State=DRAIN")
    toy.nodes.root("login", "scancel", *(job.stdout.strip() for job in others))
    assert "inactive or drain" in toy.do("check")
    assert submit.poll() is None
    update("PartitionName=debug", "State=UP")
    toy.ends(submit)
    update("PartitionName=debug", "State=DRAIN")  # Its queued jobs still start.
    update("NodeName=node[1-3]", "State=RESUME")
    wait_for(lambda: "waiting for room" in str(toy.nodes.driver("toy.zarr").get("activity")))
    update("PartitionName=debug", "State=UP")
    toy.assert_finishes()


def test_runs_longer_than_the_drivers_walltime_finish_across_handovers(site):
    toy = Toy(site())
    toy.hold()
    toy.do("submit", cores=2, **{"driver.walltime": "1m"})
    first = toy.wait_until_held()
    toy.wait_for_successor(toy.wait_for_successor(first))
    toy.release()
    done = toy.assert_finishes()
    assert set(toy.starts().values()) == {1}
    assert done["duration"].max() > 20
    assert not (toy.work / "handover").exists()

    # Workers inside the driver's job cannot outlast it.
    longer = {"driver.walltime": "1m", "kind": "local"}
    toy.nodes.run("login", COMMAND[0], "-c", SLOW_RUNS)
    assert "so no more would finish" in toy.do("submit", status=2, **longer)


SLOW_RUNS = "import zarr; zarr.open_array('toy.zarr/runs/duration')[:] = 100"


def test_many_jobs_go_as_arrays_to_nodes_that_name_the_network_differently(site):
    toy = Toy(site(cpus=6, conf="MaxArraySize=13"))
    for node in NODES:
        for change in ("ib0 down", "ib0 name ibp1s0", "ibp1s0 up"):
            toy.nodes.root(node, "ip", "link", "set", *change.split())
    toy.hold()
    toy.do("submit", workers=15, interface="ib0", memory="500M")
    toy.wait_until_held(4 + 15)
    jobs = toy.nodes.jobs("worker")
    assert len(jobs) == 15
    assert len({id_.split("_")[0] for id_ in jobs}) < 10
    task = next(id_ for id_ in jobs if "_" in id_)
    assert "tls://10.78.0." in (toy.work / "logs" / f"worker-{task}.log").read_text()
    toy.nodes.root("login", "scancel", task)
    wait_for(lambda: len(toy.nodes.jobs("worker", "RUNNING").keys() - {task}) == 15)
    toy.release()
    toy.assert_finishes()


@pytest.mark.parametrize("kind", ["slurm", "local"])
def test_an_mpi_program_gets_its_ranks_their_threads_and_its_own_gpu(site, kind):
    nodes = site(cpus=8, gpus=2)
    build(nodes.disk, mpi=True)
    write_program_campaign(nodes.disk, ["./team"])
    keys = {"kind": kind, "workers": 2, "run_tasks": 2, "run_cores": 2, "run_gpus": 1}
    keys |= {"cores": 8} if kind == "slurm" else {}
    done = nodes.trajecta(
        "submit", "team.toml", *(f"--set=cluster.{k}={v}" for k, v in keys.items())
    )
    assert done.returncode == 0, done.stderr
    wait_for(lambda: not nodes.jobs(), pause=1)
    runs = read_group(nodes.disk / "team.zarr")
    assert set(runs["error"].values) == {""}
    assert (runs["ranks"] == 2).all()
    assert (runs["threads"] == 4).all()
    shown = set(zip(runs["worker"].values, runs["gpus"].values[:, 0], strict=True))
    assert sorted(gpus for _, gpus in shown) == [1, 2]


def test_runs_that_call_srun_each_take_their_share_of_the_job(site):
    nodes = site(cpus=8)
    (nodes.disk / "rank.sh").write_text(
        '[ "$SLURM_PROCID" = 0 ] || exit 0\nsleep 2\necho threads,ranks,gpus\n'
        'echo "$SLURM_CPUS_PER_TASK,$SLURM_STEP_NUM_TASKS,0"\n'
    )
    write_program_campaign(nodes.disk, ["srun", "sh", "rank.sh"])
    keys = {"kind": "slurm", "workers": 2, "run_tasks": 2, "run_cores": 2, "cores": 8}
    run = nodes.start(
        "login", *COMMAND, "run", "team.toml", *(f"--set=cluster.{k}={v}" for k, v in keys.items())
    )
    wait_for(lambda: len(nodes.root("login", "squeue", "-h", "-s", "-o", "%i").split()) >= 3)
    assert run.wait() == 0, run.communicate()
    runs = read_group(nodes.disk / "team.zarr")
    assert (runs["ranks"] == 2).all()
    assert (runs["threads"] == 2).all()


def test_chicagos_real_data_is_searched_across_a_handover_and_a_nodes_death(site, real_data):
    data = real_data("chicago_covid_daily.csv").resolve()
    nodes = site(keep=[data.parent])
    assert nodes.trajecta("init", "chicago").returncode == 0
    keys = {
        "observations.hospitalizations.file": data,
        "observations.hospitalizations.before": "zero",
        "method.tolerance": 0.25,
        "method.runs": 1500,
        "cluster.kind": "slurm",
        "cluster.workers": 3,
        "cluster.interface": "ib0",
    }
    campaign = ["chicago.toml", *(f"--set={key}={value}" for key, value in keys.items())]

    def do(*arguments):
        done = nodes.trajecta(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def working_driver(other_than=None):
        driver = nodes.driver("chicago.zarr")
        working = driver.get("activity", {}).get("workers")
        return working and driver["token"] != other_than and driver

    do("submit", *campaign)
    first = wait_for(working_driver)
    nodes.root("login", "scancel", "--batch", "--signal=USR1", *nodes.jobs("driver"))
    second = wait_for(lambda: working_driver(first["token"]))
    nodes.admin("kill", second["host"])
    assert do("status", "chicago.zarr").startswith("Stopped")
    wait_for(lambda: Store(nodes.disk / "chicago.zarr").attributes()["findings"], seconds=600)
    wait_for(lambda: not nodes.jobs(states="PENDING,RUNNING"), pause=1)
    status = json.loads(do("status", "chicago.zarr", "--json"))
    assert (status["state"], status["done"], status["failed"]) == ("finished", 1500, 0)
    assert status["distinct_seeds"] >= 10
    log = (nodes.disk / "chicago.zarr.work/logs/driver.log").read_text()
    assert log.count("starts on") == 3
    do("forecast", *campaign, "--until=128")
    do("report", "chicago.zarr")
    assert "Forecast" in (nodes.disk / "chicago.html").read_text()

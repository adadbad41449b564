import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import psutil
import pytest
from distributed import Client, KilledWorker, LocalCluster

from tests.cluster.support import listening_hosts, running, wait_for
from trajecta.cluster import KINDS, ClusterError, ClusterInputError, connect, describe
from trajecta.cluster.dask_internals import DASHBOARD_INTERNALS, require_internals

Local, Existing = KINDS["local"], KINDS["scheduler"]

# No __main__ guard, and inside a running event loop, as in a notebook.
DRIVER = """
import asyncio, os, pathlib, sys, time
from trajecta.cluster import KINDS, connect
sys.path.append(os.getcwd())
import mine

async def cell():
    settings = KINDS["local"](workers=1, dashboard=0)
    with connect(settings, name="t", directory=pathlib.Path()) as pool:
        pid = pool.client.submit(mine.pid).result()
        try:
            print(pid, flush=True)
            time.sleep(300)
        except KeyboardInterrupt:
            print(pool.client.submit(mine.pid, pure=False).result())
            busy = pool.client.submit(time.sleep, 300)

asyncio.new_event_loop().run_until_complete(cell())
"""


@pytest.fixture
def driver(tmp_path):
    (tmp_path / "random.py").write_text("raise SystemExit('the working directory shadows Python')")
    (tmp_path / "mine.py").write_text("import os\ndef pid(): return os.getpid()")
    with subprocess.Popen(
        [sys.executable, "-P", "-c", DRIVER],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        yield process
        process.kill()


def test_ctrl_c_reaches_only_the_driver_which_closes_in_silence(driver):
    worker = int(driver.stdout.readline())
    assert listening_hosts(worker) == listening_hosts(driver.pid) == {"127.0.0.1"}
    os.killpg(driver.pid, signal.SIGINT)
    assert driver.communicate() == (f"{worker}\n", "")
    assert driver.returncode == 0
    wait_for(lambda: not running(worker))


def test_workers_die_with_a_killed_driver(driver):
    worker = psutil.Process(int(driver.stdout.readline()))
    group = worker.ppid()
    worker.suspend()  # so it cannot notice by itself
    driver.kill()
    wait_for(lambda: not running(worker.pid) and not running(group), seconds=25)


class TestOnePool:
    @pytest.fixture(scope="class")
    @staticmethod
    def pool(tmp_path_factory):
        with socket.create_server(("127.0.0.1", 0)) as taken:
            settings = Local(workers=2, retries=1, dashboard=taken.getsockname()[1])
            with connect(settings, name="t", directory=tmp_path_factory.mktemp("work")) as pool:
                wait_for(lambda: pool.slots() == 2)
                yield pool

    def test_a_worker_has_one_thread_of_every_sort(self, pool):
        assert list(pool.client.nthreads().values()) == [1, 1]
        for variable in ("OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
            assert pool.client.submit(os.getenv, variable).result() == "1"

    def test_the_dashboard_moves_off_a_busy_port(self, pool):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            pool.dashboard
        ) as page:
            assert "Dask Diagnostic UI" in page.read().decode()

    def test_a_task_that_kills_workers_is_given_up_and_they_are_replaced(self, pool):
        with pytest.raises(KilledWorker) as caught:
            pool.client.submit(signal.raise_signal, signal.SIGKILL).result()
        assert caught.value.allowed_failures == 1
        wait_for(lambda: pool.slots() == 2)
        pool.poll()

    def test_a_given_client_is_used_and_left_open(self, pool, tmp_path):
        with connect(Local(), name="t", directory=tmp_path, client=pool.client) as borrowed:
            assert borrowed.client is pool.client
            assert borrowed.slots() == 2
        assert pool.client.submit(abs, -3).result() == 3

    def test_an_existing_scheduler_is_joined_and_left_running(self, pool, tmp_path):
        settings = Existing(address=pool.client.scheduler.address, workers=1)
        assert "2 worker threads" in describe(settings, name="t", directory=tmp_path)
        assert not list(tmp_path.iterdir())
        with connect(settings, name="t", directory=tmp_path) as joined:
            assert joined.slots() == 1
            assert joined.client.submit(abs, -4).result() == 4
        assert pool.client.submit(abs, -5).result() == 5


def until_it_raises(pool):
    wait_for(pool.poll)


def test_a_draining_worker_finishes_its_task_and_passes_on_the_next(tmp_path):
    def task(name):
        with (tmp_path / name).open("a") as starts:
            starts.write("started")
        while name == "first" and not (tmp_path / "go").exists():
            time.sleep(0.05)
        return os.getpid()

    with connect(Local(workers=2, retries=0, dashboard=0), name="t", directory=tmp_path) as pool:
        wait_for(lambda: pool.slots() == 2)
        client = pool.client
        address, pid = client.run(os.getpid).popitem()
        there = {"workers": [address], "allow_other_workers": True}
        first = client.submit(task, "first", **there)
        wait_for((tmp_path / "first").exists)
        second = client.submit(task, "second", **there)
        client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.worker_send(address, {"op": "drain"})
        )
        assert second.result(timeout=120) != pid
        wait_for(lambda: pool.slots() == 1)
        (tmp_path / "go").touch()
        wait_for(lambda: not running(pid))
        assert first.result() == pid
    assert (tmp_path / "first").read_text() == (tmp_path / "second").read_text() == "started"


def test_workers_that_die_on_import_end_the_wait_with_their_log(tmp_path, monkeypatch):
    (tmp_path / "psutil.py").write_text("raise ImportError('built for another machine')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with (
        connect(Local(workers=1, dashboard=0), name="t", directory=tmp_path) as pool,
        pytest.raises(ClusterError, match="built for another machine"),
    ):
        until_it_raises(pool)


def test_a_task_that_no_worker_can_load_ends_the_wait(tmp_path, monkeypatch):
    with connect(Local(workers=1, retries=9, dashboard=0), name="t", directory=tmp_path) as pool:
        (tmp_path / "only_here.py").write_text("def task(): pass")
        monkeypatch.syspath_prepend(tmp_path)
        future = pool.client.submit(__import__("only_here").task)
        with pytest.raises(ClusterError, match="No module named 'only_here'"):
            until_it_raises(pool)
        assert not future.done()


def test_tls_shuts_out_strangers_and_no_key_or_scratch_file_is_left(tmp_path):
    with connect(Local(workers=1, tls=True, dashboard=0), name="t", directory=tmp_path) as pool:
        scratch = Path(pool.client.submit(tempfile.mkdtemp).result())
        keys = [tmp_path / "keys", *(tmp_path / "keys").rglob("*")]
        assert [path.stat().st_mode & 0o077 for path in keys] == [0, 0, 0, 0]
        stranger = pool.client.cluster.security.temporary()
        with pytest.raises(OSError, match=r"certificate|TLS"):
            Client(pool.client.scheduler.address, security=stranger, timeout=10)
    assert not (tmp_path / "keys").exists()
    assert not scratch.exists()


def test_an_address_where_no_scheduler_listens_is_the_users_error(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ClusterInputError, match="no Dask scheduler answers"):
            describe(Existing(address=address, connect_timeout=0.3), name="t", directory=tmp_path)


class TestSchedulerWithoutWorkers:
    @pytest.fixture
    def scheduler(self):
        with LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster:
            yield cluster

    def test_the_wait_is_explained_and_bounded(self, scheduler, tmp_path):
        settings = Existing(address=scheduler.scheduler_address, worker_timeout=1.5)
        with connect(settings, name="t", directory=tmp_path) as pool:
            assert "no workers" in pool.note
            with pytest.raises(ClusterError, match="worker_timeout"):
                until_it_raises(pool)

    def test_its_loss_ends_the_wait(self, scheduler, tmp_path):
        settings = Existing(address=scheduler.scheduler_address, connect_timeout=2)
        with connect(settings, name="t", directory=tmp_path) as pool:
            scheduler.close()
            with pytest.raises(ClusterError, match="scheduler"):
                until_it_raises(pool)


def test_every_logger_that_dask_points_at_the_terminal_is_sent_to_the_file(tmp_path):
    script = """
import logging, pathlib, distributed
from trajecta.cluster.hosting import library_logs_to
names = [name for name in [*logging.root.manager.loggerDict] if logging.getLogger(name).handlers]
with library_logs_to(pathlib.Path("log")):
    for name in names:
        logging.getLogger(name).critical("heard")
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert result.stderr == ""
    assert "tornado.application CRITICAL heard" in (tmp_path / "log").read_text()


def test_the_parts_of_dask_that_we_rely_on_are_there_and_a_missing_one_is_named(monkeypatch):
    require_internals()
    require_internals(DASHBOARD_INTERNALS)
    monkeypatch.delattr("distributed.comm.utils.get_tcp_server_address")
    with pytest.raises(ClusterError, match=r"distributed \S+ lacks get_tcp_server_address.*pip"):
        require_internals()
    with pytest.raises(ClusterError, match="lacks no_such_table"):
        require_internals({"distributed:Worker": "stream_handlers no_such_table"})

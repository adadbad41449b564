"""One driver to a store: who may take it, and that one which has lost it can change nothing."""

import contextlib
import itertools
import json
import os
import shutil
import threading
import time

import numpy as np
import pytest

from tests.campaigns import snapshot, wait_for
from tests.pipeline.stores import assert_true, fill, fill_under, truth
from trajecta.pipeline import CampaignError, InputError
from trajecta.pipeline.core.runs import FinishedRuns, Jobs
from trajecta.pipeline.store import lock as locking
from trajecta.pipeline.store import presence
from trajecta.pipeline.store.lock import SUCCESSION, StoreLock
from trajecta.pipeline.store.presence import last_driver, live_driver, work_folder
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.writer import StoreWriter, locked


@pytest.fixture
def store(tmp_path):
    fill(tmp_path / "a.zarr", 10)
    return tmp_path / "a.zarr"


@contextlib.contextmanager
def taken_over(store):
    """By a driver that takes the present one for dead."""
    with contextlib.ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(StoreLock, "_outwait_owner", lambda *_: None)
            lock = stack.enter_context(locked(store))
        yield lock


class Freeze:
    """Stops a driver just before its n-th change to a name, and lets another do the campaign."""

    def __init__(self, store, moment, patch, *, successor_stays):
        self.store, self.countdown, self.stays = store, moment, successor_stays
        self.successor, self.left_behind = contextlib.ExitStack(), None
        for name in ("rename", "replace", "mkdir", "rmdir", "unlink"):
            patch.setattr(os, name, self.freezing(getattr(os, name)))

    def freezing(self, call):
        def wrapper(*arguments, **options):
            # Drafts are the driver's own, and Zarr's event loop cannot wait for itself.
            paths = [str(each) for each in arguments[:2] if isinstance(each, os.PathLike)]
            own = all("staging" in path for path in paths)
            if not own and threading.current_thread().name != "zarr_io":
                self.countdown -= 1
                if self.countdown == -1:
                    self.take_over()
            return call(*arguments, **options)

        return wrapper

    def take_over(self):
        self.lock = self.successor.enter_context(taken_over(self.store))
        fill_under(self.lock, 20)
        if not self.stays:
            self.successor.close()
        self.left_behind = snapshot(self.store)


def do_everything(lock):
    fill_under(lock, 12)
    store = StoreWriter(lock)
    table, _ = store.run_writer()
    runs = table.plan(Jobs(np.array([[12 / 7]]), np.array([12])))
    staged = {name: store.staging / name for name in "yz"}
    for name, sign in (("y", 1), ("z", -1)):
        chunk = table.columns[name].read_chunk(0).copy()
        chunk[runs] = sign * truth(runs)
        staged[name].write_bytes(table.columns[name].encode(chunk))
    table.record([FinishedRuns(runs, np.ones(1), np.ones(1), "w", [""], staged=staged)])
    store.set_attributes(findings={})
    store.remove("results")


def test_a_driver_frozen_at_any_step_and_replaced_changes_nothing_when_it_wakes(store, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(presence, "BEAT_SECONDS", 600)
    (store / "runs/duration/c.0").write_bytes(b"so that there is a repair too")
    original, refusals = shutil.copytree(store, store.with_name("original")), 0
    for moment in itertools.count():
        shutil.rmtree(store)
        shutil.copytree(original, store)
        with contextlib.ExitStack() as first, monkeypatch.context() as patch:
            lock = first.enter_context(locked(store))
            freeze = Freeze(store, moment, patch, successor_stays=moment % 2)
            try:
                with first.pop_all():
                    do_everything(lock)
            except CampaignError as error:
                assert "has taken over" in str(error)
                refusals += 1
        if freeze.left_behind is None:
            break
        with freeze.successor:
            assert snapshot(store) == freeze.left_behind, moment
            assert assert_true(store, 20) == 20
            if freeze.stays:
                assert live_driver(store)["token"] == freeze.lock.lease.folder.name
                freeze.lock.verify()
    assert refusals > 60


def test_a_rename_that_had_already_found_the_lease_cannot_land(store):
    """As on NFS, where a request names a folder by a handle that survives its renaming."""
    with StoreLock(store) as lock:
        (lock.lease.folder / "late").write_text("wrong")
        handle = os.open(lock.lease.folder, os.O_RDONLY)
        with taken_over(store):
            with pytest.raises(FileNotFoundError):
                os.rename("late", store / "zarr.json", src_dir_fd=handle)
            with pytest.raises(FileNotFoundError):
                os.open("later", os.O_CREAT, dir_fd=handle)
        os.close(handle)


def test_of_many_drivers_that_start_at_once_one_gets_the_store(store, monkeypatch):
    monkeypatch.setattr(presence, "BEAT_SECONDS", 0.2)
    outcomes, together, tried = [], threading.Barrier(6), threading.Barrier(6)

    def drive():
        together.wait()
        with contextlib.ExitStack() as stack:
            try:
                lock = stack.enter_context(StoreLock(store))
            except InputError:
                lock = None
            tried.wait()
            outcomes.append(bool(lock and lock.lease.holds()))
            tried.wait()

    threads = [threading.Thread(target=drive) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(outcomes) == [False] * 5 + [True]
    assert not work_folder(store).exists()


def claim_from_another_host(store, **more):
    """With no more than this, the record of release 0.1.0."""
    folder = work_folder(store)
    folder.mkdir(exist_ok=True)
    record = {"token": "t", "folder": str(folder), "host": "node7", "pid": 1, "beat": time.time()}
    (folder / "next.json").write_text(json.dumps(record | more))
    (folder / "next.json").replace(folder / "driver.json")


def test_the_lock_holds_within_a_process_and_through_a_link(store, tmp_path):
    (tmp_path / "link").symlink_to(store)
    with StoreLock(store), pytest.raises(InputError, match="in use"), StoreLock(tmp_path / "link"):
        pass


def test_another_hosts_driver_is_respected_while_it_lives_and_no_longer(store, monkeypatch):
    claim_from_another_host(store)
    beat = threading.Timer(0.5, claim_from_another_host, [store])
    beat.start()
    with pytest.raises(InputError, match="process 1 on node7"):
        fill(store, 11)
    beat.join()
    monkeypatch.setattr(locking, "WATCH_SECONDS", 0.3)
    fill(store, 11)
    assert assert_true(store, 11) == 11


def test_a_fresh_record_that_does_not_move_is_no_running_driver(store):
    claim_from_another_host(store)
    assert live_driver(store, patience=0.3) is None
    assert "process 1 on node7, has been silent since" in last_driver(store)


def test_a_driver_stops_for_one_of_the_last_release_which_knows_no_leases(store):
    with pytest.raises(CampaignError, match="node7 has taken over"), locked(store) as lock:
        claim_from_another_host(store)
        lock.verify()
    assert (work_folder(store) / "driver.json").exists()


def test_a_group_that_the_last_release_was_killed_while_replacing_is_put_back(store):
    (work_folder(store) / "retired").mkdir(parents=True)
    (store / "results/latest").rename(work_folder(store) / "retired/results%2Flatest")
    with locked(store) as lock:
        assert StoreWriter(lock).load("results/latest")["count"] == 10


@pytest.mark.parametrize(("later", "takes_over"), [("7.1", True), ("10.0", True), ("6.3", False)])
def test_a_later_job_of_a_chain_replaces_a_live_earlier_one(store, monkeypatch, later, takes_over):
    monkeypatch.setenv(SUCCESSION, "7.0")
    with StoreLock(store) as earlier:
        monkeypatch.setenv(SUCCESSION, later)
        with contextlib.suppress(InputError):
            fill(store, 11)
        assert earlier.lease.holds() != takes_over
    assert len(Store(store).runs()) == 10 + takes_over


def test_a_driver_that_has_lost_its_cluster_gives_the_store_up(store):
    with StoreLock(store) as lock:
        lock.cut_off = lambda: "Unable to contact slurm controller"
        wait_for(lambda: not live_driver(store))
        assert "given the store up: Unable to contact" in last_driver(store)
        fill(store, 11)
        assert not lock.lease.holds()


def test_a_live_driver_whose_process_cannot_be_seen_keeps_the_store(store, monkeypatch):
    """As under hidepid, or once the clock has been set."""
    monkeypatch.setattr(presence, "_process_state", lambda _: None)
    with StoreLock(store), pytest.raises(InputError, match="in use"):
        fill(store, 11)

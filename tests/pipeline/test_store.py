"""The store under kills, damage and competition, with no cluster involved."""

import errno
import json
import os
import shutil
import threading
import time

import numpy as np
import pytest
import xarray as xr

from tests.campaigns import read_group, snapshot
from trajecta.pipeline import CampaignError, InputError
from trajecta.pipeline.runs import Jobs, Results, Status
from trajecta.pipeline.store import lock as locking
from trajecta.pipeline.store.lock import StoreLock, work_folder
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.writer import StoreWriter, create_store, locked

TIMES = np.arange(300.0)  # 256 runs to a chunk


def truth(seeds):
    return seeds[:, None] + TIMES


def fill(path, count):
    """Bring a store to ``count`` runs, as a driver would, and give the notes on repairs."""
    with locked(path) as lock:
        if not path.exists():
            create_store(lock, {}, parameters=["a"], times=TIMES, outputs={"y": "new", "z": "new"})
        store = StoreWriter(lock)
        table, notes = store.run_writer()
        table.plan(Jobs(np.arange(count)[:, None] / 7, np.arange(count)))
        for runs in table.blocks(table.having(Status.PLANNED)):
            values = {"y": truth(table.seed[runs]), "z": -truth(table.seed[runs])}
            table.record([Results(runs, runs * 1.0, runs * 1.0, "w", [""] * len(runs), values)])
        store.save("results/latest", xr.Dataset({"count": count}, coords={"name": ["é"]}))
        table.trim()
    return notes


def assert_true(path, at_least):
    runs = read_group(path)
    done = runs.isel(run=runs["status"].values == 2)
    assert done.sizes["run"] >= at_least
    np.testing.assert_array_equal(done["seed"], done["run"])
    np.testing.assert_array_equal(done["y"], truth(done["seed"].values))
    np.testing.assert_array_equal(done["z"], -done["y"])
    return done.sizes["run"]


@pytest.fixture
def store(tmp_path):
    fill(tmp_path / "a.zarr", 300)
    return tmp_path / "a.zarr"


def test_a_kill_before_any_one_rename_leaves_a_true_store_that_resumes(tmp_path, monkeypatch):
    """Every change is a rename, so copying the folder before each gives every state a kill can."""
    live, states = tmp_path / "live", []
    fill(live / "a.zarr", 250)

    def copying(rename):
        def wrapper(source, target):
            if "driver." not in str(source) and "staging" not in str(target):
                states.append(shutil.copytree(live, tmp_path / str(len(states))))
            rename(source, target)

        return wrapper

    with monkeypatch.context() as patch:
        patch.setattr(locking, "BEAT_SECONDS", 600)
        patch.setattr(os, "replace", copying(os.replace))
        patch.setattr(os, "rename", copying(os.rename))
        fill(live / "a.zarr", 260)
    assert len(states) > 30
    for state in states:
        assert_true(state / "a.zarr", 250)
        with locked(state / "a.zarr") as lock:
            assert StoreWriter(lock).load("results/latest")["count"] in (250, 260)
        assert fill(state / "a.zarr", 260) == []
        assert assert_true(state / "a.zarr", 260) == 260


def test_values_are_on_the_disk_before_a_run_counts(store, monkeypatch):
    flushed, fsync = [], os.fsync

    def note(descriptor):
        path = next(
            p for p in store.parent.rglob("*") if p.stat().st_ino == os.fstat(descriptor).st_ino
        )
        flushed.append(("folder", path.name) if path.is_dir() else ("file", path.parent.name))
        fsync(descriptor)

    with locked(store) as lock:
        table, _ = StoreWriter(lock).run_writer()
        runs, one = table.plan(Jobs(np.array([[0.5]]), np.array([999]))), np.ones(1)
        monkeypatch.setattr(os, "fsync", note)
        table.record([Results(runs, one, one, "w", [""], {"y": truth(one), "z": truth(one)})])
    assert flushed[:4] == [("file", "y"), ("folder", "y"), ("file", "z"), ("folder", "z")]
    assert flushed[-2:] == [("file", "status"), ("folder", "status")]


@pytest.mark.parametrize("chunk", ["y/c.1.0", "status/c.0", "duration/c.0", "run/c.0"])
def test_a_truncated_chunk_is_set_aside_and_its_runs_are_restored(store, chunk):
    path = store / "runs" / chunk
    path.write_bytes(path.read_bytes()[:-9])
    assert "set aside" in fill(store, 300)[0]
    assert path.with_name(f"{path.name}.damaged").exists()
    assert assert_true(store, 300) == 300


@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b""), os.unlink])
def test_damaged_inputs_stop_the_driver_before_it_changes_anything(store, damage):
    damage(store / "runs/x/c.0.0")
    before = snapshot(store)
    with pytest.raises(CampaignError, match=r"x/c.0.0 is damaged.*Restore that file"):
        fill(store, 400)
    assert snapshot(store) == before


@pytest.mark.parametrize("stale", [["y"], ["status"], ["x", "seed"], ["x", "status", "z"]])
def test_a_copy_with_files_from_different_moments_resumes_true(store, tmp_path, stale):
    shutil.copytree(store, tmp_path / "early")
    fill(store, 600)
    for name in stale:
        shutil.rmtree(store / "runs" / name)
        shutil.copytree(tmp_path / "early/runs" / name, store / "runs" / name)
    fill(store, 300)
    assert_true(store, 300)
    fill(store, 700)
    assert assert_true(store, 700) == 700


@pytest.mark.parametrize(
    ("code", "kind", "message"),
    [(errno.ENOSPC, CampaignError, "is full"), (errno.EROFS, InputError, "cannot write")],
)
def test_a_disk_that_refuses_gives_a_message_and_loses_nothing(
    store, monkeypatch, code, kind, message
):
    def refuse(descriptor):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", refuse)
        with pytest.raises(kind, match=message):
            fill(store, 400)
    assert assert_true(store, 300) == 300
    fill(store, 400)
    assert assert_true(store, 400) == 400


def test_a_store_from_a_newer_release_is_refused(store):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade Trajecta"):
        Store(store)


def test_a_finished_run_is_never_rewritten(store):
    with locked(store) as lock, pytest.raises(ValueError, match="never rewritten"):
        table, _ = StoreWriter(lock).run_writer()
        table.record([Results(np.array([3]), np.ones(1), np.ones(1), "w", ["error"])])


def claim_from_another_host(store):
    folder = work_folder(store)
    folder.mkdir(exist_ok=True)
    record = {"token": "t", "folder": str(folder), "host": "node7", "pid": 1, "beat": time.time()}
    (folder / "next.json").write_text(json.dumps(record))
    (folder / "next.json").replace(folder / "driver.json")


def test_the_lock_holds_within_a_process_and_through_a_link(store, tmp_path):
    (tmp_path / "link").symlink_to(store)
    with StoreLock(store), pytest.raises(InputError, match="in use"), StoreLock(tmp_path / "link"):
        pass


def test_another_hosts_driver_is_respected_while_it_lives_and_no_longer(store, monkeypatch):
    """Its kernel lock is invisible here, as on a file system that keeps locks per host."""
    monkeypatch.setattr(locking, "BEAT_SECONDS", 0.1)
    claim_from_another_host(store)
    beat = threading.Timer(0.5, claim_from_another_host, [store])
    beat.start()
    with pytest.raises(InputError, match="process 1 on node7"):
        fill(store, 301)
    beat.join()
    monkeypatch.setattr(locking, "WATCH_SECONDS", 0.3)
    fill(store, 301)
    assert assert_true(store, 301) == 301


def test_a_driver_that_was_taken_over_writes_no_more(store):
    with pytest.raises(CampaignError, match="node7 has taken over"), locked(store) as lock:
        table, _ = StoreWriter(lock).run_writer()
        claim_from_another_host(store)
        table.plan(Jobs(np.array([[0.5]]), np.array([999])))
    assert len(Store(store).runs()) == 300
    assert (work_folder(store) / "driver.json").exists()

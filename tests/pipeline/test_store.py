"""The store under kills, damage and competition, with no cluster involved."""

import errno
import json
import os
import shutil

import numpy as np
import pytest

from tests.campaigns import snapshot
from tests.pipeline.stores import assert_true, fill, truth
from trajecta.pipeline import CampaignError, InputError
from trajecta.pipeline.core.runs import FinishedRuns, Jobs
from trajecta.pipeline.store import presence
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.writer import StoreWriter, locked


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
            # Renames into a lease from its staging folder, and of the record, change no store.
            if "driver." not in f"{source}{target}" and "staging" not in f"{source}{target}":
                states.append(shutil.copytree(live, tmp_path / str(len(states))))
            rename(source, target)

        return wrapper

    with monkeypatch.context() as patch:
        patch.setattr(presence, "BEAT_SECONDS", 600)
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
    inodes, flushed, fsync, replace = [], [], os.fsync, os.replace

    def note_flush(descriptor):
        inodes.append(inode := os.fstat(descriptor).st_ino)
        flushed.extend(
            ("folder", p.name) for p in store.glob("runs/*/") if p.stat().st_ino == inode
        )
        fsync(descriptor)

    def note_rename(source, target):
        if store in target.parents:
            assert source.stat().st_ino == inodes[-1]
            flushed.append(("file", target.parent.name))
        replace(source, target)

    with locked(store) as lock:
        table, _ = StoreWriter(lock).run_writer()
        runs, one = table.plan(Jobs(np.array([[0.5]]), np.array([999]))), np.ones(1)
        monkeypatch.setattr(os, "fsync", note_flush)
        monkeypatch.setattr(os, "replace", note_rename)
        table.record([FinishedRuns(runs, one, one, "w", [""], {"y": truth(one), "z": truth(one)})])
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
        table.record([FinishedRuns(np.array([3]), np.ones(1), np.ones(1), "w", ["error"])])

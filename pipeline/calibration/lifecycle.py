"""Taking hold of a campaign's store: lock it, make or check it, and leave it tidy."""

from __future__ import annotations

import contextlib
import json
import platform
from collections.abc import Iterator
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trajecta.pipeline.calibration.identity import adopt, identity
from trajecta.pipeline.calibration.importing import import_runs
from trajecta.pipeline.calibration.replay import confirm_same_model
from trajecta.pipeline.calibration.session import Workspace
from trajecta.pipeline.calibration.snapshots import save_snapshots
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import CampaignError, InputError
from trajecta.pipeline.core.interrupts import stoppable, uninterrupted
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.methods import method_class
from trajecta.pipeline.store.lock import StoreLock
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.table import RunWriter
from trajecta.pipeline.store.writer import StoreWriter, create_store, locked

if TYPE_CHECKING:
    from distributed import Client

RECORDED_VERSIONS = ("trajecta", "numpy", "scipy", "numba", "distributed", "zarr", "xarray")
# Shell lines may hold passwords, and stores and reports are handed on.
PRIVATE_KEYS: dict[str, Any] = {"cluster": {"prologue": True, "driver": {"prologue"}}}


def existing_store(path: Path) -> Store | None:
    """The store at a path, or None if the path is free to become one."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    return Store(path)


def adopted(study: Study, store: Store, *, widen: bool = False) -> Study | None:
    """`adopt`, except that another campaign's store gives None if it holds no results.

    With no run to protect, the change is most likely the fix for why there is none.
    """
    try:
        return adopt(study, store, widen=widen)
    except InputError:
        if store.holds_results():
            raise
        return None


@contextlib.contextmanager
def open_workspace(
    study: Study,
    path: Path,
    console: Console,
    *,
    client: Client | None = None,
    host: Workspace | None = None,
    widen: bool = False,
    retry_failed: bool = False,
) -> Iterator[tuple[Workspace, RunWriter]]:
    """The campaign's workspace for writing, with its runs scored against today's observations."""
    existing_store(path)  # Refuses someone else's folder before anything is put beside it.
    with stoppable(), locked(path) as lock:
        if host:  # This lock is no licence for a driver that lost the main one.
            host.writer.lock.verify()
        study = _make_or_adopt(study, lock, widen=widen)
        store = StoreWriter(lock)
        runs, repairs = store.run_writer()
        for text in (*study.warnings, *repairs):
            console.warn(text)
        with contextlib.closing(
            Workspace(study, store, runs, console, client=client, host=host)
        ) as workspace:
            _bring_runs_up_to_date(workspace, runs, retry_failed=retry_failed)
            store.set_attributes(**_provenance(study))
            if study.comparison:
                store.save("observations", study.comparison.to_dataset())
                workspace.publish_matches()
            else:
                store.remove("observations")
                store.remove("matches")
            try:
                yield workspace, runs
            except BaseException:
                # Tidying may fail for the same reason, and must not hide it.
                with contextlib.suppress(CampaignError, OSError):
                    _tidy(workspace, runs)
                raise
            _tidy(workspace, runs)


@contextlib.contextmanager
def open_calibrated(
    study: Study, path: Path, console: Console, *, client: Client | None = None
) -> Iterator[Workspace]:
    """A workspace for adding to a store. Its record of the last calibration is left as it is."""
    Store(path)  # Refuses a store that is missing before anything is put beside it.
    with stoppable(), locked(path) as lock:
        store = StoreWriter(lock)
        study = adopt(study, store)
        for text in study.warnings:
            console.warn(text)
        workspace = Workspace(study, store, store.runs(), console, client=client)
        with contextlib.closing(workspace):
            _confirm_if_edited(workspace)
            yield workspace


def calibrate(workspace: Workspace, runs: RunWriter) -> dict[str, Any]:
    """Run the campaign's method to its end, and store and give its findings."""
    from trajecta.pipeline.calibration.driver import Driver

    study = workspace.study
    workspace.writer.set_attributes(findings=None)
    method = method_class(study.settings.method.name)(study, workspace)
    Driver(workspace, runs, study.model).run(method)
    if workspace.has_replicates():
        workspace.summary()
    save_snapshots(workspace)
    findings = asdict(method.conclude())
    findings["notices"] = workspace.console.warnings
    workspace.writer.set_attributes(findings=findings)
    return findings


def _make_or_adopt(study: Study, lock: StoreLock, *, widen: bool) -> Study:
    store = existing_store(lock.store)
    if store and (same := adopted(study, store, widen=widen)):
        return same
    create_store(
        lock,
        _provenance(study),
        parameters=study.space.names,
        times=study.clock.times,
        outputs=study.outputs,
    )
    return study


def _bring_runs_up_to_date(workspace: Workspace, runs: RunWriter, *, retry_failed: bool) -> None:
    study = workspace.study
    if study.imported:
        import_runs(study, study.imported, runs, workspace.console)
    if study.simulator is None:
        return
    _confirm_if_edited(workspace)
    done = runs.count(Status.DONE)
    if (retry_failed or not done) and (count := runs.retry_failed()):
        workspace.say(f"Trying {counted(count, 'failed run')} again.")
    if done:
        workspace.say(
            f"Resuming {workspace.store.path.name}, which has {counted(done, 'run')} done."
        )


def _confirm_if_edited(workspace: Workspace) -> None:
    study = workspace.study
    if study.simulator is None or (model := study.model) is None:
        return
    edited = workspace.store.attributes().get("source_digest") != study.simulator.digest
    if edited and workspace.runs.count(Status.DONE):
        confirm_same_model(workspace, workspace.package(model))
        workspace.writer.set_attributes(source_digest=study.simulator.digest)


def _provenance(study: Study) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in RECORDED_VERSIONS}
    return {
        "campaign": json.loads(
            study.settings.model_dump_json(
                exclude=PRIVATE_KEYS,
                exclude_none=True,
                by_alias=True,
                fallback=lambda value: type(value).__name__,
            )
        ),
        "identity": identity(study),
        "source_digest": study.simulator.digest if study.simulator else None,
        "versions": versions | {"python": platform.python_version()},
    }


def _tidy(workspace: Workspace, runs: RunWriter) -> None:
    with uninterrupted():
        runs.trim()
        workspace.publish_matches()

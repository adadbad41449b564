"""Taking hold of a campaign's store: lock it, make or check it, and leave it tidy."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Iterator
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trajecta.pipeline.calibration.identity import adopt, identity
from trajecta.pipeline.calibration.importing import import_runs
from trajecta.pipeline.calibration.replay import confirm_same_model
from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.calibration.snapshots import save_snapshots
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import CampaignError, InputError, StoreDamagedError
from trajecta.pipeline.core.interrupts import stoppable, uninterrupted
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.execution.sandbox import Package
from trajecta.pipeline.results.view import Results
from trajecta.pipeline.store.lock import StoreLock
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.table import RunWriter
from trajecta.pipeline.store.writer import StoreWriter, create_store, locked

if TYPE_CHECKING:
    from distributed import Client

RECORDED_VERSIONS = ("trajecta", "numpy", "scipy", "numba", "distributed", "zarr", "xarray")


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
def open_session(
    study: Study,
    path: Path,
    console: Console,
    *,
    client: Client | None = None,
    host: Session | None = None,
    widen: bool = False,
    retry_failed: bool = False,
) -> Iterator[tuple[Session, RunWriter]]:
    """The campaign's session for writing, with its runs scored against today's observations."""
    existing_store(path)  # Refuses someone else's folder before anything is put beside it.
    with stoppable(), locked(path) as lock:
        if host:  # This lock is no licence for a driver that lost the main one.
            host.writer.lock.verify()
        study = _make_or_adopt(study, lock, widen=widen)
        store = StoreWriter(lock)
        runs, repairs = store.run_writer()
        _record_bases(store)
        for text in (*study.warnings, *repairs):
            console.warn(text)
        with contextlib.closing(
            Session(study, store, runs, console, client=client, host=host)
        ) as session:
            _bring_runs_up_to_date(session, runs, retry_failed=retry_failed)
            store.set_attributes(**_provenance(study), findings=None)
            if study.comparison:
                store.save("observations", study.comparison.to_dataset())
                session.publish_matches()
            else:
                store.remove("observations")
                store.remove("matches")
            try:
                yield session, runs
            except BaseException:
                # Tidying may fail for the same reason, and must not hide it.
                with contextlib.suppress(CampaignError, OSError):
                    _tidy(session, runs)
                raise
            _tidy(session, runs)


@contextlib.contextmanager
def open_calibrated(
    study: Study, path: Path, console: Console, *, client: Client | None = None
) -> Iterator[Session]:
    """A session for adding to a store. Its record of the last calibration is left as it is."""
    Store(path)  # Refuses a store that is missing before anything is put beside it.
    with stoppable(), locked(path) as lock:
        _record_bases(store := StoreWriter(lock))
        study = adopt(study, store)
        for text in study.warnings:
            console.warn(text)
        session = Session(study, store, store.runs(), console, client=client)
        with contextlib.closing(session):
            _confirm_if_edited(session)
            yield session


def calibrate(session: Session, runs: RunWriter) -> dict[str, Any]:
    """Run the campaign's method to its end, and store and give its findings."""
    from trajecta.pipeline.calibration.driver import Driver  # imports Dask

    study = session.study
    method = session.method(study, session.context)
    Driver(session, runs, study.model).run(method)
    if len(runs.replicates()):
        session.context.summary()
    save_snapshots(study, session.writer, runs)
    findings = asdict(method.conclude())
    basis, bases = session.context.basis(), Results(session.writer.path).bases
    theirs = {group for group, each in bases.items() if each.method not in ("", basis.method)}
    session.writer.set_basis(set(method.GROUPS) - theirs, basis)
    findings["notices"] = session.console.warnings
    session.writer.set_attributes(findings=findings)
    return findings


def _record_bases(writer: StoreWriter) -> None:
    """Release 0.1.0 did not record what results rest on, so it is inferred before any change."""
    if "results" not in writer.attributes():
        bases = {}
        with contextlib.suppress(StoreDamagedError):  # Then all are stale, and are made again.
            bases = Results(writer.path).bases
        writer.set_attributes(results=bases)


def _make_or_adopt(study: Study, lock: StoreLock, *, widen: bool) -> Study:
    store = existing_store(lock.store)
    if store and (same := adopted(study, store, widen=widen)):
        return same
    create_store(
        lock,
        _provenance(study) | {"results": {}},
        parameters=study.space.names,
        times=study.clock.times,
        outputs=study.outputs,
    )
    return study


def _bring_runs_up_to_date(session: Session, runs: RunWriter, *, retry_failed: bool) -> None:
    study = session.study
    if study.imported:
        import_runs(study, study.imported, runs, session.console)
    if study.simulator is None:
        return
    _confirm_if_edited(session)
    done = runs.count(Status.DONE)
    if (retry_failed or not done) and (count := runs.retry_failed()):
        session.console.say(f"Trying {counted(count, 'failed run')} again.")
    if done:
        session.console.say(
            f"Resuming {session.writer.path.name}, which has {counted(done, 'run')} done."
        )


def _confirm_if_edited(session: Session) -> None:
    study = session.study
    if study.simulator is None or (model := study.model) is None:
        return
    edited = session.writer.attributes().get("source_digest") != study.simulator.digest
    if edited and session.runs.count(Status.DONE):
        confirm_same_model(session, Package.under(session.study.settings.cluster, model))
        session.writer.set_attributes(source_digest=study.simulator.digest)


def _provenance(study: Study) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in RECORDED_VERSIONS}
    return {
        "campaign": study.settings.recorded(),
        "identity": identity(study),
        "source_digest": study.simulator.digest if study.simulator else None,
        "versions": versions | {"python": platform.python_version()},
    }


def _tidy(session: Session, runs: RunWriter) -> None:
    with uninterrupted():
        runs.trim()
        session.publish_matches()

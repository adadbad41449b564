"""Writing a store. Only the holder of its lock does so."""

from __future__ import annotations

import contextlib
import errno
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from trajecta.pipeline.core.errors import DISK_FULL, CampaignError, InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.store.files import PARTIAL, flush, flush_tree
from trajecta.pipeline.store.lock import StoreLock
from trajecta.pipeline.store.metadata import METADATA, consolidate, create_group, update_metadata
from trajecta.pipeline.store.reader import FORMAT_VERSION, Store
from trajecta.pipeline.store.repair import repair_table
from trajecta.pipeline.store.table import RunWriter, create_table

if TYPE_CHECKING:
    import xarray as xr

# The longest that NFS, as it is usually mounted, remembers that a name did not exist.
CACHE_SECONDS = 60.0


@contextlib.contextmanager
def locked(path: Path) -> Iterator[StoreLock]:
    """Hold a store's lock, and turn the disk's refusals into plain messages."""
    try:
        with StoreLock(path) as lock:
            try:
                yield lock
            except Exception:
                lock.verify()  # A revoked lease shows itself as a missing file.
                raise
    except OSError as error:
        if error.errno in DISK_FULL:
            raise CampaignError(
                f"The disk or quota that holds {path} is full ({error.strerror}). Every run stored "
                "so far is safe. Free some space, then run the same command to carry on."
            ) from error
        if error.errno in (errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOTDIR):
            raise InputError(
                f"store: cannot write to {error.filename or path} ({error.strerror}). Make the "
                f"store and its parent folder writable, or copy {path.name} to a folder that is."
            ) from error
        raise


def create_store(
    lock: StoreLock,
    attributes: Mapping[str, Any],
    *,
    parameters: Sequence[str],
    times: Array,
    outputs: Mapping[str, str],
) -> None:
    """Make an empty store, which appears whole or not at all. It replaces whatever is there."""
    draft = lock.scratch()
    create_group(draft)
    update_metadata(draft, attributes={"format_version": FORMAT_VERSION, **attributes})
    create_table(draft / "runs", parameters=parameters, times=times, outputs=outputs)
    consolidate(draft)
    flush_tree(draft)
    path = lock.store.resolve()
    if path.exists():
        lock.lease.remove(path)
    lock.lease.move(draft, path)
    flush(path.parent)


class StoreWriter(Store):
    def __init__(self, lock: StoreLock) -> None:
        super().__init__(lock.store.resolve())
        self.lock = lock
        self._lease = lock.lease
        self._recover()
        self.staging = lock.scratch()
        """Where workers put chunks, for the driver to move in."""

    def set_attributes(self, **attributes: Any) -> None:
        update_metadata(self.path, self._lease.write, attributes=self.attributes() | attributes)

    def run_writer(self, group: str = "runs") -> tuple[RunWriter, list[str]]:
        """A table to write runs to, and notes on any damage that had to be repaired first."""
        notes = repair_table(self.path / group, self._lease)
        return RunWriter(self.path / group, root=self.path, lease=self._lease), notes

    def save(self, group: str, dataset: xr.Dataset, *, basis: Sequence[Any] = ()) -> None:
        """Write a group in place of any of that name. It may be nested, as in ``waves/1``."""
        dataset = dataset.drop_encoding()
        for variable in dataset.variables.values():
            if variable.dtype.kind == "U":  # Zarr has no stable format for fixed-width text.
                variable.encoding["dtype"] = np.dtypes.StringDType()
        with self.building(group) as folder:
            dataset.to_zarr(folder, mode="w", consolidated=False, zarr_format=3)
        if basis:  # After the group, so that a kill in between leaves it looking stale.
            self.set_basis([group.partition("/")[0]], basis)

    def set_basis(self, groups: Iterable[str], basis: Sequence[Any]) -> None:
        """Record what these top-level groups rest on."""
        before = self.attributes().get("results", {})
        if (bases := before | {name: list(basis) for name in groups if self.has(name)}) != before:
            self.set_attributes(results=bases)

    @contextlib.contextmanager
    def building(self, group: str) -> Iterator[Path]:
        """A folder in which to build a group, which replaces the old one only when complete."""
        _refuse_runs(group)
        draft, target = self.lock.scratch(), self.path / group
        yield draft
        flush_tree(draft)
        for parent in reversed(Path(group).parents[:-1]):
            self._ensure_group(self.path / parent)
        with self._lease.replacing(self.path, group):
            self._lease.move(draft, target)
            flush(target.parent)
        consolidate(self.path, self._lease.write)

    def remove(self, group: str) -> None:
        """Drop a group of results that no longer hold."""
        _refuse_runs(group)
        if self.has(group):
            with self._lease.replacing(self.path, group):
                consolidate(self.path, self._lease.write)

    def _ensure_group(self, folder: Path) -> None:
        if not (folder / METADATA).exists():
            create_group(draft := self.lock.scratch())
            part = METADATA if folder.exists() else ""
            self._lease.move(draft / part, folder / part)

    def _recover(self) -> None:
        """Clear up after a driver that was killed, and see all that it wrote."""
        self._lease.put_back(self.path)
        deadline = time.monotonic() + CACHE_SECONDS
        for path in list(self.path.rglob("*")):
            # A chunk that this host still takes for absent would be read as empty, and overwritten.
            while not path.exists() and time.monotonic() < deadline:
                self.lock.verify()
                time.sleep(0.2)
            if path.name.endswith(PARTIAL):
                self._lease.remove(path)


def _refuse_runs(group: str) -> None:
    if Path(group).parts[0] == "runs":
        raise ValueError("The runs are never replaced or removed.")

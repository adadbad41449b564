"""Writing a store. Only the holder of its lock does so."""

from __future__ import annotations

import contextlib
import errno
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np

from trajecta.pipeline.errors import DISK_FULL, CampaignError, InputError
from trajecta.pipeline.runs import Array
from trajecta.pipeline.store.files import PARTIAL, flush, flush_tree
from trajecta.pipeline.store.lock import StoreLock
from trajecta.pipeline.store.metadata import consolidate, create_group, update_metadata
from trajecta.pipeline.store.reader import FORMAT_VERSION, Store
from trajecta.pipeline.store.repair import repair_table
from trajecta.pipeline.store.table import RunWriter, create_table

if TYPE_CHECKING:
    import xarray as xr


@contextlib.contextmanager
def locked(path: Path) -> Iterator[StoreLock]:
    """Hold a store's lock, and turn the disk's refusals into plain messages."""
    try:
        with StoreLock(path) as lock:
            try:
                yield lock
            finally:
                with contextlib.suppress(CampaignError):
                    lock.verify()
                    shutil.rmtree(lock.folder / "staging", ignore_errors=True)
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
    draft = _scratch(lock)
    create_group(draft)
    update_metadata(draft, attributes={"format_version": FORMAT_VERSION, **attributes})
    create_table(draft / "runs", parameters=parameters, times=times, outputs=outputs)
    consolidate(draft)
    flush_tree(draft)
    path = lock.store.resolve()
    if path.exists():
        path.rename(_scratch(lock) / "replaced")
    draft.rename(path)
    flush(path.parent)


class StoreWriter(Store):
    def __init__(self, lock: StoreLock) -> None:
        super().__init__(lock.store.resolve())
        self.lock = lock
        self._retired = lock.folder / "retired"
        self._recover()
        self.staging = _scratch(lock)
        """Where workers put chunks. A dead driver's workers have another folder, so they can never
        touch what this driver publishes."""

    def set_attributes(self, **attributes: Any) -> None:
        self.lock.verify()
        update_metadata(self.path, attributes=self.attributes() | attributes)

    def run_writer(self, group: str = "runs") -> tuple[RunWriter, list[str]]:
        """A table to write runs to, and notes on any damage that had to be repaired first."""
        notes = repair_table(self.path / group)
        return RunWriter(self.path / group, root=self.path, guard=self.lock.verify), notes

    def save(self, group: str, dataset: xr.Dataset) -> None:
        """Write a group in place of any of that name. It may be nested, as in ``waves/1``."""
        dataset = dataset.drop_encoding()
        for variable in dataset.variables.values():
            if variable.dtype.kind == "U":  # Zarr has no stable format for fixed-width text.
                variable.encoding["dtype"] = np.dtypes.StringDType()
        with self.building(group) as folder:
            dataset.to_zarr(folder, mode="w", consolidated=False, zarr_format=3)

    @contextlib.contextmanager
    def building(self, group: str) -> Iterator[Path]:
        """A folder in which to build a group, which replaces the old one only when complete."""
        draft = _scratch(self.lock)
        yield draft
        flush_tree(draft)
        target = self.path / group
        for parent in reversed(Path(group).parents[:-1]):
            create_group(self.path / parent)
        self._retire(group)
        draft.rename(target)
        flush(target.parent)
        consolidate(self.path)
        shutil.rmtree(self._retired, ignore_errors=True)

    def remove(self, group: str) -> None:
        """Drop a group of results that no longer hold."""
        if self.has(group):
            self._retire(group)
            consolidate(self.path)
            shutil.rmtree(self._retired)

    def _retire(self, group: str) -> None:
        if Path(group).parts[0] == "runs":
            raise ValueError("The runs are never replaced or removed.")
        self.lock.verify()
        if (self.path / group).exists():
            self._retired.mkdir(exist_ok=True)
            (self.path / group).rename(self._retired / quote(group, safe=""))

    def _recover(self) -> None:
        """Clear up after a driver that was killed."""
        for old in self._retired.glob("*"):
            target = self.path / unquote(old.name)
            if not target.exists() and target.parent.exists():
                old.rename(target)
        shutil.rmtree(self._retired, ignore_errors=True)
        shutil.rmtree(self.lock.folder / "staging", ignore_errors=True)
        for partial in self.path.rglob(f"*{PARTIAL}"):
            partial.unlink()


def _scratch(lock: StoreLock) -> Path:
    folder = lock.folder / "staging" / uuid.uuid4().hex
    folder.mkdir(parents=True)
    return folder

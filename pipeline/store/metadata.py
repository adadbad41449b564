"""Zarr's metadata, written durably."""

from __future__ import annotations

import asyncio
import json
import warnings
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from trajecta.pipeline.core.errors import StoreDamagedError
from trajecta.pipeline.store.files import Write, flush, write_file

METADATA = "zarr.json"


class _DurableStore(LocalStore):
    """Zarr's own store renames files into place but never flushes them."""

    def __init__(self, root: Path, write: Write) -> None:
        super().__init__(root)
        self._write = write

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._write, self.root / key, value.to_bytes())


def read_metadata(node: Path) -> dict[str, Any]:
    """An array's or a group's own metadata, which unlike the consolidated copy is never stale."""
    try:
        metadata: dict[str, Any] = json.loads((node / METADATA).read_bytes())
    except (ValueError, FileNotFoundError) as error:
        raise StoreDamagedError(node / METADATA, error) from error
    return metadata


def update_metadata(node: Path, write: Write = write_file, **fields: Any) -> None:
    metadata = read_metadata(node) | fields
    write(node / METADATA, json.dumps(metadata, indent=2).encode())
    flush(node)


def create_group(folder: Path) -> None:
    """Begin a draft of a group."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / METADATA).exists():
        zarr.create_group(_DurableStore(folder, write_file))


def consolidate(root: Path, write: Write = write_file) -> None:
    """Refresh the root's copy of all metadata, which is what xarray reads."""
    with warnings.catch_warnings():
        # One says that consolidation is an extension of format 3; another, that a stray file is
        # no array.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(_DurableStore(root, write))
    flush(root)

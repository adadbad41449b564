"""Reading a store, also while its driver writes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trajecta.pipeline.core.errors import InputError, StoreDamagedError
from trajecta.pipeline.store.metadata import METADATA, read_metadata
from trajecta.pipeline.store.table import RunTable

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


class Store:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.exists():
            raise InputError(f"{path} does not exist. trajecta run makes a campaign's store.")
        version = self.attributes().get("format_version") if self.has("") else None
        if version is None:
            raise InputError(
                f"{path} is not a Trajecta store. A store is a folder that trajecta run made, "
                "by default named after the campaign file with .zarr at the end."
            )
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but this Trajecta reads up to version "
                f"{FORMAT_VERSION}. Upgrade Trajecta; the store has not been changed."
            )

    def has(self, group: str) -> bool:
        return (self.path / group / METADATA).exists()

    def attributes(self, group: str = "") -> dict[str, Any]:
        """A group's attributes, by default the root's. A missing group has none."""
        try:
            return dict(read_metadata(self.path / group).get("attributes", {}))
        except StoreDamagedError:
            if self.has(group):
                raise
            return {}

    def runs(self, group: str = "runs") -> RunTable:
        return RunTable(self.path / group)

    def holds_results(self) -> bool:
        """Whether any run has left values, whatever its status says."""
        table = self.runs()
        return any(table.columns[name].stored_chunks() for name in table.outputs)

    def open(self, group: str) -> xr.Dataset:
        """A group, read lazily."""
        import xarray as xr

        dataset: xr.Dataset = xr.open_zarr(self.path / group, consolidated=False, chunks=None)
        # Zarr lists the arrays in whatever order their metadata happens to be read.
        ordered = {name: dataset[name] for name in sorted(dataset, key=str)}
        return dataset.drop_vars(ordered).assign(ordered)

    def load(self, group: str) -> xr.Dataset | None:
        """A group in memory, or None if the store has none of that name."""
        if not self.has(group):
            return None
        try:
            return self.open(group).load().drop_encoding()
        except (RuntimeError, ValueError) as error:
            raise StoreDamagedError(self.path / group, error, derived=True) from error

    def tree(self) -> xr.DataTree:
        """The whole store, read lazily."""
        import xarray as xr

        return xr.open_datatree(self.path, engine="zarr", chunks=None)

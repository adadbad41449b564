"""Gives a Dask client and keeps its workers alive. Knows no epidemiology.

Importing this package does not import Dask.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from trajecta.cluster.errors import ClusterError, ClusterInputError
from trajecta.cluster.existing import SchedulerSettings, borrow
from trajecta.cluster.local import LocalSettings
from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.runsize import ONE_THREAD, RunSize
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm.kind import SlurmSettings

if TYPE_CHECKING:
    from distributed import Client

__all__ = [
    "KINDS",
    "ONE_THREAD",
    "ClusterError",
    "ClusterInputError",
    "ClusterSettings",
    "Pool",
    "RunSize",
    "Tenure",
    "connect",
    "describe",
    "settings_class",
]

KINDS: dict[str, type[ClusterSettings]] = {
    "local": LocalSettings,
    "slurm": SlurmSettings,
    "scheduler": SchedulerSettings,
}


def settings_class(kind: str) -> type[ClusterSettings]:
    """The model that validates a [cluster] table of this kind."""
    if kind not in KINDS:
        raise ClusterInputError(f'cluster.kind: "{kind}" is not one of {", ".join(KINDS)}.')
    return KINDS[kind]


def connect(
    settings: ClusterSettings,
    *,
    name: str,
    directory: Path,
    client: Client | None = None,
    tenure: Tenure | None = None,
) -> AbstractContextManager[Pool]:
    """Ask for workers, without waiting for them, and keep them alive until the context ends.

    ``directory`` is the campaign's work folder, for logs and keys, which the caller holds by
    ``tenure``.
    A given ``client`` takes the place of the cluster in ``settings``, and is left open.
    """
    if client is not None:
        return borrow(client)
    return settings.open(name=name, directory=directory.resolve(), tenure=tenure or Tenure())


def describe(settings: ClusterSettings, *, name: str, directory: Path) -> str:
    """Say what ``connect`` would start, or raise ClusterInputError. Leaves no files behind."""
    return settings.describe(name=name, directory=directory.resolve())

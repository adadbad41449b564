"""SLURM as a kind of cluster. Dask is imported only when it is used."""

from __future__ import annotations

from contextlib import AbstractContextManager
from pathlib import Path

from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.slurm.settings import JobSettings


class SlurmSettings(JobSettings):
    def open(self, *, name: str, directory: Path, tenure: Tenure) -> AbstractContextManager[Pool]:
        from trajecta.cluster.slurm.workers import open_pool

        return open_pool(self, name=name, directory=directory, tenure=tenure)

    def describe(self, *, name: str, directory: Path) -> str:
        from trajecta.cluster.slurm.workers import describe_jobs

        return describe_jobs(self, directory=directory)

"""The [cluster] table for workers in SLURM jobs."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from trajecta.cluster.pool import Pool
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm.request import MEMORY_PER_CORE, Request
from trajecta.cluster.units import MIB, Count, Seconds, Walltime

WORKER_OVERHEAD = 300 * MIB


class SlurmSettings(ClusterSettings, Request):
    """``cores`` and ``memory`` are those of one job, which runs a worker on each core."""

    kind: Literal["slurm"] = "slurm"
    workers: Count = 4
    cores: Count = 1
    walltime: Walltime = "01:00:00"
    interface: str | None = None
    python: str | None = None
    tls: bool = True
    start_timeout: Seconds = 600.0

    @model_validator(mode="after")
    def _share_out_memory(self) -> Self:
        """Stop a greedy run before SLURM stops its whole job, and the job's other runs with it."""
        if self.memory is None and "--mem" in (self.skip or ()):
            return self  # we do not know what the job gets
        share = self.job_memory // self.cores
        if self.run_memory is None:
            object.__setattr__(self, "run_memory", max(share - WORKER_OVERHEAD, share // 2))
        elif self.run_memory > self.job_memory:
            raise ValueError(
                f"run_memory is more than a whole job's {self.job_memory // MIB} MiB. Raise memory"
            )
        return self

    @property
    def jobs(self) -> int:
        return math.ceil(self.workers / self.cores)

    @property
    def job_memory(self) -> int:
        return self.memory or MEMORY_PER_CORE * self.cores

    def driver_defaults(self) -> Request:
        shared = {"queue", "account", "walltime", "prologue", "directives", "skip"}
        return Request(**self.model_dump(include=shared))

    def open(self, *, name: str, directory: Path) -> AbstractContextManager[Pool]:
        from trajecta.cluster.slurm.workers import open_pool

        return open_pool(self, name=name, directory=directory)

    def describe(self, *, name: str, directory: Path) -> str:
        from trajecta.cluster.slurm.workers import describe_jobs

        return describe_jobs(self, directory=directory)

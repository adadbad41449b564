"""What the [cluster] table holds for every kind of cluster."""

from __future__ import annotations

import re
from abc import abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, field_validator

from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.runsize import RunSize
from trajecta.cluster.slurm.request import Request, Words
from trajecta.cluster.units import Bytes, Count, Seconds


class ClusterSettings(BaseModel):
    """A kind of cluster is a subclass, which imports Dask only inside its methods."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: str
    workers: Count
    run_timeout: Seconds | None = None
    run_memory: Bytes | None = None
    run_cores: Count = 1
    """Threads of a run, or of each of its MPI ranks."""
    run_tasks: Count = 1
    run_gpus: int = Field(default=0, ge=0, strict=True)
    run_launcher: Words = ("mpiexec",)
    """What starts a command's ranks. Empty for a command that starts them itself."""
    retries: int = Field(default=3, ge=0, strict=True)
    dashboard: str = "127.0.0.1:8787"
    driver: Request = Request()

    @field_validator("dashboard", mode="before")
    @classmethod
    def _host_and_port(cls, value: object) -> str:
        match = re.fullmatch(r"(?:([\w.-]*):)?(\d+)", str(value))
        if not match or int(match[2]) > 65535:
            raise ValueError(f'"{value}" is not a port or an address like "127.0.0.1:8787"')
        # Dask reads ":8787" as every interface. Here that has to be spelt out as 0.0.0.0.
        return f"{match[1] or '127.0.0.1'}:{match[2]}"

    @property
    def run_size(self) -> RunSize:
        return RunSize(self.run_cores, self.run_tasks, self.run_gpus)

    def at_site(self) -> Self:
        """With whatever this machine's own configuration adds."""
        return self

    def driver_defaults(self) -> Request:
        """What the driver's own batch job asks for, where [cluster.driver] is silent."""
        return Request()

    @abstractmethod
    def open(self, *, name: str, directory: Path, tenure: Tenure) -> AbstractContextManager[Pool]:
        """Ask for the workers, and give them all back on leaving."""

    @abstractmethod
    def describe(self, *, name: str, directory: Path) -> str:
        """Check what can be checked without starting a worker, and say what would be started."""

"""The [cluster] table for workers in SLURM jobs."""

from __future__ import annotations

import math
from typing import Literal, Self

from pydantic import ValidationError, model_validator

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.slurm.request import MEMORY_PER_CORE, Request
from trajecta.cluster.slurm.site import read_site
from trajecta.cluster.units import MIB, Count, Seconds, Walltime

WORKER_OVERHEAD = 300 * MIB
SHARED_WITH_DRIVER = {"queue", "account", "walltime", "prologue", "directives", "skip"}
_LISTS = ("prologue", "directives", "skip")


class JobSettings(ClusterSettings, Request):
    """``cores`` and ``memory`` are those of one job, which has a worker for each run that fits."""

    kind: Literal["slurm"] = "slurm"
    workers: Count = 4
    cores: Count = 1
    walltime: Walltime = "01:00:00"
    interface: str | None = None
    python: str | None = None
    tls: bool = True
    start_timeout: Seconds = 600.0

    @model_validator(mode="after")
    def _fit_a_run(self) -> Self:
        needed = self.run_size.cores
        if "cores" not in self.model_fields_set:
            object.__setattr__(self, "cores", needed)
        elif self.cores < needed:
            raise ValueError(
                f"cores is {self.cores}, but one run takes {needed} (run_cores x run_tasks), all "
                "in one job. Raise cores, or leave it out"
            )
        return self

    @model_validator(mode="after")
    def _share_out_memory(self) -> Self:
        """Stop a greedy run before SLURM stops its whole job, and the job's other runs with it."""
        if self.memory is None and "--mem" in (self.skip or ()):
            return self  # we do not know what the job gets
        share = self.job_memory // self.workers_per_job
        if self.run_memory is None:
            object.__setattr__(self, "run_memory", max(share - WORKER_OVERHEAD, share // 2))
        elif self.run_memory > self.job_memory:
            raise ValueError(
                f"run_memory is more than a whole job's {self.job_memory // MIB} MiB. Raise memory"
            )
        return self

    @property
    def workers_per_job(self) -> int:
        return self.cores // self.run_size.cores

    @property
    def jobs(self) -> int:
        return math.ceil(self.workers / self.workers_per_job)

    @property
    def job_memory(self) -> int:
        return self.memory or MEMORY_PER_CORE * self.cores

    def at_site(self) -> Self:
        """With the keys of ``jobqueue.yaml``. Lists are joined, and otherwise ours win."""
        site, ours = read_site().keys, self.model_dump(exclude_unset=True, exclude_none=True)
        # The file's cores and memory describe one job, and neither suits a job of another size.
        if "memory" in ours:
            site.pop("cores", None)
        elif "cores" in ours and {"cores", "memory"} <= site.keys():
            site["memory"] = site["memory"] * self.cores // site["cores"]
        joined = {key: (*site[key], *ours.get(key, ())) for key in _LISTS if key in site}
        try:
            return self.model_validate(site | ours | joined)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ClusterInputError(f"cluster: with the keys of jobqueue.yaml, {cause}.") from None

    def unused_at_site(self) -> list[str]:
        """What ``jobqueue.yaml`` says to no effect, each with the reason."""
        site = read_site()
        replaced = [
            f"{key} (cluster.{key} is used)"
            for key, value in site.keys.items()
            if key in self.model_fields_set and key not in _LISTS and getattr(self, key) != value
        ]
        if self.memory and "cores" in site.keys.keys() - self.model_fields_set:
            replaced.append("cores (cluster.memory is for a job of cluster.cores)")
        return [*site.unused, *replaced]

    def driver_defaults(self) -> Request:
        return Request(**self.at_site().model_dump(include=SHARED_WITH_DRIVER))

"""What one run takes, and how the runs that share a machine or a job each get their own."""

from __future__ import annotations

import os
import subprocess
from contextlib import suppress
from dataclasses import dataclass

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
ONE_THREAD = dict.fromkeys(_THREAD_COUNTS, "1")
# Each launcher takes the machine for its own: all would bind their ranks to its first cores, and
# Open MPI would count the cores for itself.
_SHARED_MACHINE = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "I_MPI_PIN": "off",
}
# Only the first that is set is narrowed, since AMD's runtime applies one on top of the other.
_DEVICE_LISTS = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK")


@dataclass(frozen=True)
class RunSize:
    """A run is ``tasks`` MPI ranks of ``threads`` threads each, which share ``gpus`` devices."""

    threads: int = 1
    tasks: int = 1
    gpus: int = 0

    @property
    def cores(self) -> int:
        return self.threads * self.tasks

    def environment(self) -> dict[str, str]:
        """This process's environment, as a run is to see it."""
        defaults = _SHARED_MACHINE if self.tasks > 1 else {}
        size = dict.fromkeys((*_THREAD_COUNTS, "TRAJECTA_RUN_CORES"), str(self.threads))
        return defaults | dict(os.environ) | size | {"TRAJECTA_RUN_TASKS": str(self.tasks)}

    def __str__(self) -> str:
        counts = {"rank": self.tasks * (self.tasks > 1), "thread": self.threads, "GPU": self.gpus}
        return ", ".join(f"{n} {thing}{'s' * (n > 1)}" for thing, n in counts.items() if n)


def usable_cores() -> list[int]:
    """The cores that this process may run on, which inside a batch job are not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def visible_gpus() -> tuple[str, list[str]]:
    """The variable that limits a process's GPUs, and the devices that this one may use."""
    for name in _DEVICE_LISTS:
        if name in os.environ:
            devices = (each.strip() for each in os.environ[name].split(","))
            return name, [each for each in devices if each not in ("", "-1", "NoDevFiles")]
    listed = ""
    with suppress(OSError, subprocess.SubprocessError):
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        listed = subprocess.check_output(query, text=True, timeout=60, stderr=subprocess.DEVNULL)
    return _DEVICE_LISTS[0], listed.split()


@dataclass(frozen=True)
class Share:
    """The cores and devices of one worker. No cores means any."""

    cores: list[int]
    environment: dict[str, str]

    def take(self) -> None:
        os.environ.update(self.environment)
        if self.cores:
            os.sched_setaffinity(0, self.cores)


def share_out(workers: int, *, cores: int, gpus: int) -> list[Share]:
    """A share of ``cores`` and ``gpus`` for each worker. Raises ValueError if GPUs are too few."""
    variable, devices = visible_gpus() if gpus else ("", [])
    if len(devices) < workers * gpus:
        raise ValueError(
            f"cluster.run_gpus: {workers} runs at a time with {gpus} each need {workers * gpus} "
            f"GPUs, but {len(devices)} can be seen here. Lower cluster.workers, or list the "
            f"devices in {variable}."
        )
    # With cores to spare the machine may be shared, and others would pick the same ones as we.
    usable = usable_cores()
    pinned = cores > 1 and len(usable) == workers * cores and hasattr(os, "sched_setaffinity")
    return [
        Share(
            usable[k * cores : (k + 1) * cores] if pinned else [],
            {variable: ",".join(devices[k * gpus : (k + 1) * gpus])} if gpus else {},
        )
        for k in range(workers)
    ]

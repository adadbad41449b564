"""The command and the environment that start workers, here or in a batch job."""

from __future__ import annotations

import os
import sys
from pathlib import Path

LOGIN_HOST = "TRAJECTA_LOGIN_HOST"
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMEXPR_NUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)


def crew_command(
    address: str,
    *,
    workers: int,
    keys: Path | None,
    interface: str | None = None,
    python: str = sys.executable,
) -> list[str]:
    """The command that keeps ``workers`` workers connected to the scheduler at ``address``."""
    # -P leaves the working directory off the path, where a user's random.py would shadow Python's.
    command = [python, "-P", "-m", "trajecta.cluster.crew", address, f"--workers={workers}"]
    if keys:
        command.append(f"--keys={keys}")
    if interface:
        command.append(f"--interface={interface}")
    return command + [f"--path={folder}" for folder in _own_import_folders()]


def _own_import_folders() -> list[str]:
    """Where the driver finds modules, other than in the Python installation."""
    folders = dict.fromkeys(Path(entry).absolute() for entry in sys.path)
    return [
        str(folder)
        for folder in folders
        if folder.is_dir()
        and not any(folder.is_relative_to(root) for root in (sys.prefix, sys.base_prefix))
    ]


def usable_cores() -> int:
    """The cores that this process may run on, which inside a batch job are not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

"""The command that starts workers, here or in a batch job, and the open files that they cost."""

from __future__ import annotations

import resource
import sys
from pathlib import Path

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.runsize import RunSize

LOGIN_HOST = "TRAJECTA_LOGIN_HOST"
FILES_PER_WORKER, OTHER_FILES = 3, 32


def group_command(
    address: str, *, workers: int, size: RunSize, keys: Path | None, python: str = sys.executable
) -> list[str]:
    """The command that keeps ``workers`` workers connected to the scheduler at ``address``."""
    # -P leaves the working directory off the path, where a user's random.py would shadow Python's.
    command = [python, "-P", "-m", "trajecta.cluster.worker_group", address, f"--workers={workers}"]
    if size != RunSize():
        command += [f"--cores-each={size.cores}", f"--gpus-each={size.gpus}"]
    if keys:
        command.append(f"--keys={keys}")
    return command + [f"--path={folder}" for folder in _own_import_folders()]


def allow_open_files(workers: int) -> None:
    """Raise this process's limit to what a scheduler with so many workers needs, or refuse."""
    needed = FILES_PER_WORKER * workers + OTHER_FILES
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = (2 * needed if each == resource.RLIM_INFINITY else each for each in limits)
    if soft < min(2 * needed, hard):  # with room for replacements that overlap with their workers
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(2 * needed, hard), limits[1]))
    if hard < needed:
        most = max(hard - OTHER_FILES, 0) // FILES_PER_WORKER
        raise ClusterInputError(
            f"cluster.workers: {workers:,} workers need {needed} open files in the driver, and "
            f"this machine allows {hard} (ulimit -Hn). Have that limit raised, or use at most "
            f"{most} workers."
        )


def _own_import_folders() -> list[str]:
    """Where the driver finds modules, other than in the Python installation."""
    folders = dict.fromkeys(Path(entry).absolute() for entry in sys.path)
    return [
        str(folder)
        for folder in folders
        if folder.is_dir()
        and not any(folder.is_relative_to(root) for root in (sys.prefix, sys.base_prefix))
    ]

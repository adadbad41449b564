"""The errors that reach a user as a message rather than a traceback."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path


class ClusterError(Exception):
    """Waiting for workers is hopeless. The command line prints the message and exits with 1."""


class ClusterInputError(ClusterError):
    """The [cluster] table is at fault: exit 2."""


def log_ending(log: Path, *, lines: int = 20) -> str:
    """The last lines of a log under a heading, to close an error message with."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8192))
            text = file.read().decode(errors="replace").strip()
    except OSError:
        return f"There is no log at {log}. Can the workers write to that folder?"
    if not text:
        return f"The log, {log}, is empty."
    return f"The end of {log}:\n" + textwrap.indent("\n".join(text.splitlines()[-lines:]), "    ")

"""The file that ``--output`` names."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from trajecta.pipeline.core.errors import DISK_FULL, CampaignError, InputError
from trajecta.pipeline.store.files import written_aside


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to write so that ``path`` appears whole or not at all, as half a table looks whole."""
    try:
        if path.exists() and not path.is_file():  # A pipe or a device.
            yield path
        else:
            with written_aside(path.resolve()) as partial:
                yield partial
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        if error.errno in DISK_FULL:
            raise CampaignError(
                f"Cannot write {path} ({reason}). Free some space, or give another --output."
            ) from error
        raise InputError(f"--output: cannot write {path} ({reason}).") from error

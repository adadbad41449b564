"""Writing files so that neither a kill nor a power cut leaves one half written."""

from __future__ import annotations

import errno
import os
import uuid
from pathlib import Path

PARTIAL = ".partial"


def partial_path(path: Path) -> Path:
    """An unused name beside ``path``, for its content until that is complete."""
    return path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


def write_file(path: Path, content: bytes) -> None:
    """Replace ``path`` in one step. Call `flush` on its folder to make the new name durable."""
    partial = partial_path(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def flush(path: Path) -> None:
    """Put a file's content, or a folder's list of names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot flush a folder, and need not.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def flush_tree(folder: Path) -> None:
    for path in (*folder.rglob("*"), folder):
        flush(path)

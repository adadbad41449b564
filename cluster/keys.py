"""A TLS key that lasts for one run of the driver."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import Security

from trajecta.cluster.pool import Tenure

KEY, CERTIFICATE = "key.pem", "certificate.pem"


def key_folder(directory: Path, driver: str) -> Path:
    return directory / "keys" / driver


@contextmanager
def temporary_keys(directory: Path, tenure: Tenure, *, tls: bool) -> Iterator[Path | None]:
    """A folder with a new key that the user alone can read, or None without ``tls``."""
    folder = key_folder(directory, uuid.uuid4().hex[:12])
    earlier = list(folder.parent.glob("*"))
    tenure.verify()
    for path in earlier:
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            path.unlink()
    try:
        if not tls:
            yield None
            return
        while not folder.exists():  # A replaced driver may remove the parent as it leaves.
            folder.parent.mkdir(mode=0o700, exist_ok=True)
            with suppress(FileNotFoundError):
                folder.mkdir(mode=0o700)
        made = Security.temporary()
        for name, text in ((KEY, made.tls_worker_key), (CERTIFICATE, made.tls_worker_cert)):
            descriptor = os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                file.write(text)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()


def security_from(folder: Path | None) -> Security | None:
    """Both ends of every connection must show the key in ``folder``."""
    if folder is None:
        return None
    files = {"tls_ca_file": str(folder / CERTIFICATE)}
    for role in ("scheduler", "worker", "client"):
        files[f"tls_{role}_key"] = str(folder / KEY)
        files[f"tls_{role}_cert"] = str(folder / CERTIFICATE)
    return Security(require_encryption=True, **files)

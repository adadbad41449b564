"""One driver to a store, between hosts too, and never a lock that outlives its driver.

The kernel's lock is the first defence, and dies with its process. Some shared file systems keep
such locks per host or not at all, so the driver also rewrites a small record every few seconds. A
driver on another host waits to see that record stand still before it takes over, and a driver
that finds someone else's record stops writing.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil

from trajecta.pipeline.errors import CampaignError, InputError

BEAT_SECONDS = 2.0
WATCH_SECONDS = 15.0
# Hosts' clocks differ a little, so only a far older record is taken for dead without watching it.
STALE_SECONDS = 120.0

# POSIX locks do not keep out the process that holds them, such as a notebook's second thread.
_held_here: dict[Path, StoreLock] = {}


class StoreBusyError(InputError):
    def __init__(self, store: Path, owner: Mapping[str, Any] | None) -> None:
        who = f" (process {owner['pid']} on {owner['host']})" if owner else ""
        super().__init__(
            f"{store} is in use: another driver is already running it{who}. "
            "Wait for it or stop it; trajecta status shows its progress."
        )


def work_folder(store: Path) -> Path:
    """The folder beside a store for its lock, chunks in transit and job logs."""
    store = store.resolve()
    return store.with_name(f"{store.name}.work")


def live_driver(store: Path) -> dict[str, Any] | None:
    """The record of the driver that is running a store, if there is one."""
    owner = _read_record(work_folder(store))
    if owner is None or owner["folder"] != str(work_folder(store)):
        return None
    if owner["host"] == socket.gethostname():
        return owner if _is_running(owner) else None
    return owner if time.time() - owner["beat"] < STALE_SECONDS else None


class StoreLock:
    """A context in which this process alone writes to a store."""

    def __init__(self, store: Path) -> None:
        self.store = store
        self.folder = work_folder(store)
        self.activity: Mapping[str, Any] = {}
        """What the driver is doing now. It goes into the record, where ``status`` reads it."""
        self._token = uuid.uuid4().hex
        self._released = threading.Event()
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> StoreLock:
        if _held_here.setdefault(self.folder, self) is not self:
            raise StoreBusyError(self.store, _read_record(self.folder))
        with contextlib.ExitStack() as stack:
            stack.callback(_held_here.pop, self.folder)
            descriptor, locked = self._lock_file()
            stack.callback(os.close, descriptor)
            self._outwait_owner(kernel_locked=locked)
            self._beat()
            heart = threading.Thread(target=self._keep_beating, name="store-lock", daemon=True)
            heart.start()
            stack.callback(self._release, heart)
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exit.close()

    def verify(self) -> None:
        """Raise if another driver took over while this one was suspended or cut off."""
        owner = _read_record(self.folder)
        if owner and owner["token"] != self._token:
            raise CampaignError(
                f"Process {owner['pid']} on {owner['host']} has taken over {self.store}, "
                "so this driver stops."
            )

    def _lock_file(self) -> tuple[int, bool]:
        path = self.folder / "lock"
        while True:
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EAGAIN):
                    return descriptor, False
                os.close(descriptor)
                raise StoreBusyError(self.store, _read_record(self.folder)) from None
            # A driver that was just leaving may have removed the file that we locked.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor, True
            os.close(descriptor)

    def _outwait_owner(self, *, kernel_locked: bool) -> None:
        owner = live_driver(self.store)
        if owner is None:
            return
        if owner["host"] == socket.gethostname():
            if not kernel_locked:
                raise StoreBusyError(self.store, owner)
            return
        deadline = time.monotonic() + WATCH_SECONDS
        while time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 4)
            latest = _read_record(self.folder)
            if latest is None:
                return
            if latest != owner:
                raise StoreBusyError(self.store, latest)

    def _beat(self) -> None:
        record = {
            "token": self._token,
            "folder": str(self.folder),
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
            "beat": time.time(),
            "activity": self.activity,
        }
        partial = self.folder / f"driver.{self._token}.partial"
        try:
            partial.write_text(json.dumps(record))
            partial.replace(self.folder / "driver.json")
        finally:
            partial.unlink(missing_ok=True)

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            # A full disk or a takeover is reported by the driver's own next write.
            with contextlib.suppress(OSError, CampaignError):
                self.verify()
                self._beat()

    def _release(self, heart: threading.Thread) -> None:
        self._released.set()
        heart.join()
        with contextlib.suppress(OSError, CampaignError):
            self.verify()
            (self.folder / "driver.json").unlink()
            (self.folder / "lock").unlink()
            self.folder.rmdir()  # It stays if it holds logs.


def _read_record(folder: Path) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = json.loads((folder / "driver.json").read_bytes())
    except (OSError, ValueError):
        return None
    return record


def _is_running(owner: Mapping[str, Any]) -> bool:
    try:
        process = psutil.Process(owner["pid"])
        same = abs(process.create_time() - owner["born"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False

"""The record by which a driver shows, to any host that sees the store, that it is alive."""

from __future__ import annotations

import json
import os
import socket
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil

RECORD = "driver.json"
BEAT_SECONDS = 1.0
GLANCE_SECONDS = 6.0
"""How long ``status`` waits to see the record move."""
# Hosts' clocks differ a little, so only a far older record is taken for dead without watching it.
STALE_SECONDS = 120.0

Record = dict[str, Any]


def work_folder(store: Path) -> Path:
    """The folder beside a store for its lock, chunks in transit and job logs."""
    store = store.resolve()
    return store.with_name(f"{store.name}.work")


def this_process() -> Record:
    return {
        "host": socket.gethostname(),
        "namespace": _process_namespace(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }


def read_record(folder: Path) -> Record | None:
    try:
        record: Record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    return record


def live_driver(store: Path, *, patience: float | None = None) -> Record | None:
    """The record of the driver that is running a store, if there is one.

    A fresh record proves nothing, as its host may have died since. It must be seen to move within
    ``patience`` seconds, unless the process itself can be seen.
    """
    folder = work_folder(store)
    first = latest = read_record(folder)
    deadline = time.monotonic() + (GLANCE_SECONDS if patience is None else patience)
    while latest and latest["folder"] == str(folder) and not latest.get("cut_off"):
        age = time.time() - latest["beat"]
        if _is_here(latest):
            state = _process_state(latest)
            # A live process can be hidden from us, or seem another after the clock has been set.
            if state == psutil.STATUS_ZOMBIE or (state is None and age > 2.5 * BEAT_SECONDS):
                return None
            if state not in (None, psutil.STATUS_STOPPED) and age < GLANCE_SECONDS:
                return latest
        if latest != first:
            return latest
        if age > STALE_SECONDS or time.monotonic() > deadline:
            return None
        time.sleep(BEAT_SECONDS / 10)
        latest = read_record(folder)
    return None


def last_driver(store: Path) -> str | None:
    """A sentence on a driver that is not live, if it did not leave in good order."""
    folder = work_folder(store)
    record = read_record(folder)
    if record is None or record["folder"] != str(folder):
        return None
    who = f"The driver, process {record['pid']} on {record['host']},"
    if record.get("cut_off"):
        return f"{who} has lost its cluster and given the store up: {record['cut_off']}"
    last = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record["beat"]))
    return f"{who} has been silent since {last}. It was killed, is frozen, or lost its node."


def _is_here(owner: Mapping[str, Any]) -> bool:
    """Containers can share a host's name without seeing each other's processes."""
    ours = _process_namespace()
    return bool(owner["host"] == socket.gethostname() and owner.get("namespace", ours) == ours)


def _process_namespace() -> str:
    link = Path("/proc/self/ns/pid")
    return str(link.readlink()) if link.is_symlink() else ""


def _process_state(owner: Mapping[str, Any]) -> str | None:
    try:
        process = psutil.Process(owner["pid"])
        return process.status() if abs(process.create_time() - owner["born"]) < 2 else None
    except psutil.Error:
        return None

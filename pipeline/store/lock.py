"""One driver to a store, between hosts too, and never a lock that outlives its driver.

The kernel's locks are of no use here: some shared file systems keep them per host, and others would
let a frozen driver keep its own for ever. A newcomer instead watches the holder's record, and takes
over if that stands still. It may be wrong about the holder's death, which does no harm, because it
revokes the holder's `Lease` first.
"""

from __future__ import annotations

import contextlib
import json
import os
import random
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from trajecta.pipeline.core.errors import CampaignError, InputError
from trajecta.pipeline.store import presence
from trajecta.pipeline.store.lease import Lease
from trajecta.pipeline.store.presence import RECORD, live_driver, read_record, work_folder

WATCH_SECONDS = 15.0
SUCCESSION = "TRAJECTA_DRIVER_JOB"
"""Holds ``JOB.RESTARTS`` in a submitted driver. SLURM runs one of those at a time, so a later one
knows that an earlier one has lost its job, even if its record still moves."""


class StoreBusyError(InputError):
    def __init__(self, store: Path, owner: Mapping[str, Any]) -> None:
        super().__init__(
            f"{store} is in use: another driver is already running it (process {owner['pid']} on "
            f"{owner['host']}). Wait for it or stop it; trajecta status shows its progress."
        )


class StoreLock:
    """A context in which this process alone can change a store, which it does through `lease`."""

    def __init__(self, store: Path) -> None:
        self.store = store
        self.folder = work_folder(store)
        self.activity: Mapping[str, Any] = {}
        """What the driver is doing now. It goes into the record, where ``status`` reads it."""
        self.cut_off: Callable[[], str] = str
        """Says why the driver has lost its cluster, if it has. Another may then take over."""
        self._rank = [int(part) for part in os.environ.get(SUCCESSION, "").split(".") if part]
        self._process = presence.this_process()
        self._released = threading.Event()
        self._replaced = False
        self._heart = threading.Thread(target=self._keep_beating, name="store-lock", daemon=True)

    def __enter__(self) -> StoreLock:
        while not self._try_to_take():
            time.sleep(random.SystemRandom().uniform(0, presence.BEAT_SECONDS))
        self._heart.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError, CampaignError):
            self.verify()
            self.lease.remove(self.folder / RECORD)
        self._leave()

    def verify(self) -> None:
        """Raise if this driver has been replaced.

        Writes need no such check. Its use is for what lies outside the store: whatever was listed
        before a call that passes cannot be a successor's.
        """
        self._replaced = self._replaced or not self.lease.holds() or self._rival() is not None
        self.poll()

    def poll(self) -> None:
        """Raise if this driver is already known to have been replaced. It costs nothing."""
        if self._replaced:
            owner = self._rival()
            who = f"Process {owner['pid']} on {owner['host']}" if owner else "Another driver"
            raise CampaignError(
                f"{who} has taken over {self.store}, or {self.folder.name} was deleted, so this "
                "driver stops. It has changed nothing since."
            )

    def scratch(self) -> Path:
        """A new folder, in which anyone may prepare what the lease is then to move in."""
        folder = self._staging / uuid.uuid4().hex
        folder.mkdir(parents=True)
        return folder

    def _try_to_take(self) -> bool:
        """Of two that try at once, the later sees the other's lease, and backs off or revokes."""
        earlier = self._leases()
        self._outwait_owner(earlier)
        self.lease = Lease(self.folder / "leases" / uuid.uuid4().hex)
        self._staging = self.folder / "staging" / self.lease.folder.name
        try:
            self.lease.folder.mkdir(parents=True)
            if self._leases() - earlier != {self.lease.folder}:
                self._leave()
                return False
            for folder in earlier:
                self.lease.revoke(folder)
            self.lease.revoke(self.folder / "retired", all_aside=True)  # where 0.1.0 kept them
            abandoned = list(self.folder.glob("staging/*"))
            self._beat()
        except FileNotFoundError:  # Revoked already, or a leaving driver removed the parents.
            self._leave()
            return False
        except BaseException:
            self._leave()
            raise
        for folder in abandoned:
            shutil.rmtree(folder, ignore_errors=True)
        return True

    def _outwait_owner(self, leases: set[Path]) -> None:
        owner = read_record(self.folder) or {}
        if {lease.name for lease in leases} - {owner.get("token")}:
            time.sleep(presence.BEAT_SECONDS)  # Someone may be about to write a first record.
        elif owner.get("rank") and owner["rank"] < self._rank:
            return
        if live := live_driver(self.store, patience=WATCH_SECONDS):
            raise StoreBusyError(self.store, live)

    def _leases(self) -> set[Path]:
        try:
            return set((self.folder / "leases").iterdir())
        except FileNotFoundError:
            return set()

    def _rival(self) -> Mapping[str, Any] | None:
        """Another's record. Only one of release 0.1.0, which has no leases, can be a surprise."""
        owner = read_record(self.folder)
        if owner is None or owner["token"] == self.lease.folder.name:
            return None
        return owner if self._replaced or "rank" not in owner else None

    def _beat(self) -> None:
        record = self._process | {
            "token": self.lease.folder.name,
            "folder": str(self.folder),
            "rank": self._rank,
            "beat": time.time(),
            "cut_off": self.cut_off(),
            "activity": self.activity,
        }
        self.lease.write(self.folder / RECORD, json.dumps(record).encode(), durable=False)

    def _keep_beating(self) -> None:
        while not self._released.wait(presence.BEAT_SECONDS):
            # A full disk or a takeover is reported by the driver's own thread.
            with contextlib.suppress(OSError, CampaignError):
                self.verify()
                self._beat()

    def _leave(self) -> None:
        self.lease.give_up()
        shutil.rmtree(self._staging, ignore_errors=True)
        for folder in (self._staging.parent, self.lease.folder.parent, self.folder):
            with contextlib.suppress(OSError):
                folder.rmdir()  # It stays if it holds logs, or anything of another driver's.

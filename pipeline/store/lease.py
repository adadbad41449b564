"""The right to change a store, in a form that can be taken from a driver that does not answer.

A lease is a folder with a unique name, and every change to the store is a rename out of it or into
it. A successor removes the folder before it reads anything. However long the old driver was frozen,
and even inside a system call, its next rename then finds no folder: the file system checks the
lease in the same step as it writes.

So nothing may make that folder again. Libraries create missing parents, and are never given a path
inside it.
"""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

from trajecta.pipeline.store.files import write_durably

GONE = (errno.ENOENT, errno.ESTALE)
REVOKE_SECONDS = 120.0
_IN_USE = (errno.ENOTEMPTY, errno.EEXIST, errno.EBUSY)
_ASIDE = "aside."


@dataclass(frozen=True)
class Lease:
    folder: Path

    def holds(self) -> bool:
        """Whether it has not been revoked. This writes, since a host may cache what it reads."""
        try:
            (probe := self._new_name()).mkdir()
            probe.rmdir()
        except OSError as error:
            return error.errno not in GONE
        return True

    def write(self, path: Path, content: bytes, *, durable: bool = True) -> None:
        """Replace a file in one step. Flush its folder to make the new name durable."""
        draft = self._new_name()
        try:
            (write_durably if durable else Path.write_bytes)(draft, content)
            draft.replace(path)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise

    def move(self, source: Path, target: Path) -> None:
        """Put a file or folder that was made elsewhere in its place."""
        source.rename(self._new_name()).replace(target)

    def remove(self, path: Path) -> None:
        _delete(path.rename(self._new_name()))

    @contextlib.contextmanager
    def replacing(self, root: Path, group: str) -> Iterator[None]:
        """Hold a group aside while another is put in its place. `put_back` undoes a cut attempt."""
        aside = self.folder / f"{_ASIDE}{uuid.uuid4().hex}.{quote(group, safe='')}"
        existed = (root / group).exists()
        if existed:
            (root / group).rename(aside)
        yield
        if existed:
            self.remove(aside)

    def put_back(self, root: Path) -> None:
        """Restore each group that was held aside and never replaced."""
        for aside in self.folder.glob(f"{_ASIDE}*"):
            target = root / unquote(aside.name.split(".", 2)[2])
            if not target.exists() and target.parent.exists():
                aside.rename(target)
            else:
                self.remove(aside)

    def revoke(self, folder: Path, *, all_aside: bool = False) -> None:
        """End another lease, and inherit the groups that it held aside.

        Renaming the folder would not do: a network file system goes on finding it by its handle.
        """
        deadline = time.monotonic() + REVOKE_SECONDS
        while True:
            try:
                for path in list(folder.iterdir()):
                    with contextlib.suppress(OSError):  # Its owner may have moved it first.
                        if all_aside:
                            path.rename(self.folder / f"{_ASIDE}0.{path.name}")
                        elif path.name.startswith(_ASIDE):
                            path.rename(self.folder / path.name)
                        else:
                            self.remove(path)
                folder.rmdir()
                return
            except OSError as error:
                if error.errno in GONE or not self.holds():  # If ours is gone, we write no more.
                    return
                if error.errno not in _IN_USE or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def give_up(self) -> None:
        """The folder stays if it holds a group aside, for the next driver to put back."""
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                if not path.name.startswith(_ASIDE):
                    _delete(path)
            self.folder.rmdir()

    def _new_name(self) -> Path:
        return self.folder / os.urandom(12).hex()


def _delete(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()

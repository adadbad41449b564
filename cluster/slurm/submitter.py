"""Queueing many copies of a job in few calls, within limits that only a refusal reveals."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from trajecta.cluster.slurm import commands, script
from trajecta.cluster.slurm.replies import NoAnswer, NoRoom, SlurmError

SINGLES = 10
"""Up to so many jobs are queued one by one, and more as arrays."""
LARGEST_ARRAY = 1000
CALLS_AT_ONCE = 10


class Submitter:
    def __init__(self, text: str, *, name: str, logs: Path) -> None:
        self.name = name
        self.unnamed = 0
        """Jobs that may have been queued, though the reply with their ids was lost or unread."""
        self.minutes: int | None = None
        """A time limit in place of the script's."""
        self._text = text
        self._logs = logs
        self._largest = self._size = LARGEST_ARRAY

    def log(self, id_: str) -> Path:
        return self._logs / f"worker-{id_}.log"

    def submit(self, count: int) -> Iterator[str]:
        """The ids of up to ``count`` new jobs. Raises SlurmError when not even one more is taken.

        An array is refused whole if it is over the site's size or what is left of a quota, so a
        refused one is tried again at half the size.
        """
        for _ in range(CALLS_AT_ONCE):
            if count <= 0:
                return
            size = min(count, self._size, self._largest) if count > SINGLES else 1
            try:
                yield from self._queue(size)
            except NoAnswer as error:
                self.unnamed += size * ("unable to contact" not in str(error).lower())
                raise
            except SlurmError as error:
                if size == 1:
                    raise
                self._size = size // 2
                if not isinstance(error, NoRoom):
                    self._largest = size // 2
            else:
                count -= size
                self._size = max(self._size, 2 * size)

    def _queue(self, size: int) -> list[str]:
        log = script.log_pattern(self.log("%A_%a"))
        array = [f"--array=0-{size - 1}", f"--output={log}"] if size > 1 else []
        limit = [f"--time={self.minutes}"] if self.minutes else []
        id_ = commands.submit(self._text, *array, *limit, name=self.name)
        if id_ is None:
            self.unnamed += size
            return []
        return [f"{id_}_{index}" for index in range(size)] if array else [id_]

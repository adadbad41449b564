"""One watch on all work: whatever the cause, a long wait with workers connected gets a word."""

from __future__ import annotations

import statistics
import time
from collections import deque
from collections.abc import Callable, Sequence

from trajecta.pipeline.core.text import counted, timespan

# A task that has been out for this long, and for this many usual ones, may have hung.
HUNG_SECONDS, HUNG_FACTOR = 300.0, 20.0
# Workers that have started nothing for this long are not getting their tasks.
UNSTARTED_SECONDS = 60.0


class Watch:
    """``task`` is the word for one. ``limit`` is the time after which a worker ends it itself."""

    def __init__(self, task: str, warn: Callable[[str], None], *, limit: float | None) -> None:
        self._task = task
        self._warn = warn
        self._limit = limit
        self._durations: deque[float] = deque(maxlen=15)
        self._active = time.time()
        self._warned: set[str] = set()

    @property
    def usual(self) -> float | None:
        """The median seconds of the latest tasks."""
        return statistics.median(self._durations) if self._durations else None

    def finished(self, seconds: float) -> None:
        self._durations.append(seconds)
        self._active = time.time()

    def look(self, running: Sequence[tuple[str, float]], *, sent: int, workers: int) -> str:
        """What is known of a wait that has grown long, or nothing. Each kind is warned of once.

        ``running`` has the worker and the starting time of each task, of ``sent``, that has begun.
        """
        now = time.time()
        if running or not workers or not sent:
            self._active = now
        if now - self._active > UNSTARTED_SECONDS:
            return self._report(
                f"no {self._task} has started for {timespan(now - self._active)}, with "
                f"{counted(workers, 'worker')} connected and {sent} waiting",
                "The workers may be frozen, cut off or busy with other work: see their logs.",
            )
        if not running or not workers:
            return ""
        worker, since = min(running, key=lambda each: each[1])
        usual = self.usual
        if now - since < max(HUNG_SECONDS, HUNG_FACTOR * (usual or 0)) + (self._limit or 0):
            return ""
        others = f"others take {timespan(usual)}" if usual else "none has finished yet"
        if self._limit:
            advice = "That is past cluster.run_timeout, so its worker or its node may be frozen."
        elif self._task == "run":
            advice = "If it has hung, stop the campaign, set cluster.run_timeout and run it again."
        else:
            advice = "If it has hung, stop the campaign and run it again."
        took = timespan(now - since)
        return self._report(f"a {self._task} on {worker} has taken {took}, and {others}", advice)

    def _report(self, facts: str, advice: str) -> str:
        if advice not in self._warned:
            self._warned.add(advice)
            self._warn(f"{facts[0].upper()}{facts[1:]}. {advice}")
        return facts

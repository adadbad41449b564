"""When a search's hyperparameters are fitted again, and which ones proposals use meanwhile."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from trajecta.emulators.search.history import FEWEST_RUNS, WINDOW, RunHistory, Window
from trajecta.emulators.search.surrogates import Fit
from trajecta.emulators.search.viability import Viability

GROWTH = 1.35
"""The factor by which the runs grow between refits, until they fill the window."""
LONGEST_GAP = 1000
"""After that they double, by at most this many: a refit then sees other runs, but no more."""
PAUSE_FACTOR = 10
"""Times its own CPU time: the pause after a refit in the background, unless the runs double."""
FEW_RUNS = 40
"""A fit to fewer is quick and soon outdated, so no pause follows it."""


@dataclass(frozen=True, eq=False)
class Fitted:
    runs: int
    surrogate: Fit
    viability: Viability
    next_start: float
    """When the next refit may start, by the monotonic clock."""


class Refits:
    """Without ``background``, the hyperparameters depend only on the runs told."""

    def __init__(
        self,
        history: RunHistory,
        window: Callable[[int], Window],
        fit: Callable[[Window], Fit],
        background: Executor | None,
    ) -> None:
        self._history, self._window, self._fit_surrogate = history, window, fit
        self._background = background
        self._fitted: Fitted | None = None
        self._refit: Future[Fitted] | None = None

    def current(self) -> Fitted:
        due = checkpoint(len(self._history))
        if len(self._history.done(due)) < FEWEST_RUNS:
            due = len(self._history)
        # Runs can come so fast that the emulator would fall far behind. Then they wait for it.
        if self._refit and (self._refit.done() or (self._fitted and due > 2 * self._fitted.runs)):
            self._fitted, self._refit = self._refit.result(), None
        fitted = self._fitted
        if fitted is None or (self._background is None and fitted.runs != due):
            self._fitted = fitted = self._fit(due, self._window(due))
        elif (
            self._background
            and self._refit is None
            and fitted.runs < due
            # A refit holds the interpreter's lock, so when runs are quick it slows their driver.
            and (due >= 2 * fitted.runs or time.monotonic() >= fitted.next_start)
        ):
            self._refit = self._background.submit(self._fit, due, self._window(due))
        return fitted

    def _fit(self, runs: int, window: Window) -> Fitted:
        began = time.thread_time()
        surrogate, viability = self._fit_surrogate(window), Viability.fit(window)
        pause = 0.0 if runs < FEW_RUNS else PAUSE_FACTOR * (time.thread_time() - began)
        return Fitted(runs, surrogate, viability, time.monotonic() + pause)


def checkpoint(runs: int) -> int:
    """How many runs the last refit should have seen. A resumed search finds the same number."""
    passed = FEWEST_RUNS
    while True:
        following = math.ceil(GROWTH * passed) if passed < WINDOW else 2 * passed
        following = min(following, passed + LONGEST_GAP)
        if following > runs:
            return passed
        passed = following

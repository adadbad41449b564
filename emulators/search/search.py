"""The search as an ask and tell object."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Literal

import numpy as np

from trajecta.emulators.crn import NEW_SEED, Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.candidates import Scout, Snap
from trajecta.emulators.search.distinct import Prospector
from trajecta.emulators.search.history import WINDOW, History, Target, Window
from trajecta.emulators.search.surrogates import (
    AdditiveSurrogate,
    Emulator,
    Fit,
    SeedBlindSurrogate,
    Surrogate,
    TrajectorySurrogate,
)
from trajecta.emulators.search.thompson import thompson
from trajecta.emulators.search.viability import Chances, Viability

Goal = Literal["distinct", "closest"]

FEWEST_RUNS = 5
CANDIDATES = 160
DRAWS_PER_CANDIDATE_SET = 16
NEW_SEED_SHARE = 0.15
GROWTH = 1.35
"""The factor by which the runs grow between refits."""


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """The paper's algorithm is ``goal="closest", emulator="crngp", candidates="uniform"``."""

    goal: Goal = "distinct"
    emulator: Emulator = "additive"
    candidates: Literal["adaptive", "uniform"] = "adaptive"
    parts: int = 2
    axis: int | None = None
    """With `parts`, the local CRNGP's partition: of this input, or of time."""

    @property
    def shares_design_seeds(self) -> bool:
        """Whether the design should run every point on the same seeds, as the paper's does."""
        return self.emulator in ("crngp", "local")

    def fit(self, window: Window) -> Fit:
        match self.emulator:
            case "additive":
                return AdditiveSurrogate.fit(window)
            case "crngp":
                return TrajectorySurrogate.fit(window)
            case "local":
                return TrajectorySurrogate.fit_in_parts(window, parts=self.parts, axis=self.axis)
            case "hetgp":
                return SeedBlindSurrogate.fit(window)


@dataclass(frozen=True, eq=False)
class _Fitted:
    runs: int
    surrogate: Fit
    viability: Viability


class Search:
    """Proposes (x, seed) pairs in the unit cube, given the runs told so far.

    Without ``background``, proposals depend only on the runs told, their order, and the arguments
    of `ask`. With it, hyperparameters are refitted there while proposals use the last ones.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        inputs: int,
        strategy: Strategy | None = None,
        *,
        snap: Snap = np.asarray,
        background: Executor | None = None,
    ) -> None:
        self.history = History(targets, inputs)
        self.strategy = strategy or Strategy()
        self._snap = snap
        self._background = background
        self._fitted: _Fitted | None = None
        self._refit: Future[_Fitted] | None = None

    @property
    def ready(self) -> bool:
        """Whether enough runs are done for an emulator. Until then, proposals are uniform."""
        return len(self.history.done()) >= FEWEST_RUNS

    def tell(self, runs: Runs, simulated: Sequence[Array]) -> None:
        """``simulated`` is ``(runs, times)`` for each target, with NaN for a run that failed."""
        self.history.add(runs, simulated)

    def ask(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        pending: Runs | None = None,
        last: bool = False,
    ) -> Runs:
        """``count`` runs, none told or ``pending``. Give each `NEW_SEED` an unused seed of its own.

        With ``last``, there will be no later runs to follow these up.
        """
        history, strategy = self.history, self.strategy
        pending = history.runs[:0] if pending is None else pending
        if not self.ready:
            return Runs.on_new_seed(self._snap(rng.random((count, history.runs.x.shape[1]))))
        window, fitted = history.window(), self._hyperparameters()
        surrogate, viability = fitted.surrogate(window), fitted.viability.condition(window)
        scout = Scout(window, self._snap, rng)
        closed = history.broken_seeds()
        if strategy.goal == "distinct":
            closed = np.concatenate([closed, history.matched_seeds(), pending.seeds])
        chosen = history.runs[:0]
        if (
            strategy.goal == "distinct"
            and strategy.candidates == "adaptive"
            and isinstance(surrogate, AdditiveSurrogate)
        ):
            chosen = Prospector(surrogate, viability, scout).choose(
                count,
                closed,
                usual_yield=0.0 if last else history.recent_yield(),
                any_match=bool(len(history.matched_seeds())),
            )
        while len(chosen) < count:
            if strategy.goal == "distinct":
                closed = np.concatenate([closed, chosen.seeds])
            wanted = min(count - len(chosen), DRAWS_PER_CANDIDATE_SET)
            chosen += self._sample(surrogate, viability, scout, wanted, closed, pending + chosen)
        return chosen

    def surrogate(self) -> Surrogate:
        """The emulator, fitted afresh to the runs so far."""
        window = self.history.window()
        return self.strategy.fit(window)(window)

    def _sample(
        self,
        surrogate: Surrogate,
        viability: Chances,
        scout: Scout,
        count: int,
        closed: Seeds,
        pending: Runs,
    ) -> Runs:
        if isinstance(surrogate, SeedBlindSurrogate):
            closed = scout.window.runs.seeds
        candidates = self._candidates(surrogate, scout, closed)
        candidates = candidates[~candidates.among(self.history.runs + pending)]
        return thompson(
            surrogate,
            candidates,
            count,
            scout.rng,
            viability=viability(candidates.x),
            seen=self.history.misfits[self.history.done()],
            pending=pending,
            one_per_seed=self.strategy.goal == "distinct",
        )

    def _candidates(self, surrogate: Surrogate, scout: Scout, closed: Seeds) -> Runs:
        if self.strategy.candidates == "uniform":
            return scout.uniform(np.setdiff1d(scout.window.runs.seeds, closed))
        near = scout.scatter(CANDIDATES)
        new = np.isin(near.seeds, closed) | (np.arange(CANDIDATES) < NEW_SEED_SHARE * CANDIDATES)
        near = Runs(near.x, np.where(new, NEW_SEED, near.seeds))
        if isinstance(surrogate, SeedBlindSurrogate):
            # A point already run may be chosen again, which makes a replicate.
            return near + Runs.on_new_seed(scout.window.runs.x[-CANDIDATES // 4 :])
        return scout.sharpen(surrogate, near) if isinstance(surrogate, AdditiveSurrogate) else near

    def _hyperparameters(self) -> _Fitted:
        due = _checkpoint(len(self.history))
        if len(self.history.done(due)) < FEWEST_RUNS:
            due = len(self.history)
        # Runs can come so fast that the emulator would fall far behind. Then they wait for it.
        if self._refit and (self._refit.done() or (self._fitted and due > 2 * self._fitted.runs)):
            self._fitted, self._refit = self._refit.result(), None
        if self._fitted is None or (self._background is None and self._fitted.runs != due):
            self._fitted = self._fit(due, self.history.window(due))
        elif self._background and self._refit is None and self._fitted.runs < due:
            self._refit = self._background.submit(self._fit, due, self.history.window(due))
        return self._fitted

    def _fit(self, runs: int, window: Window) -> _Fitted:
        return _Fitted(runs, self.strategy.fit(window), Viability.fit(window))


def usual_design(inputs: int, budget: int) -> tuple[int, int]:
    """The points and replicates of the first stage. It is small: the search explores as it goes."""
    return max(min(inputs + 3, budget // 6), 1), min(2, budget)


def _checkpoint(runs: int) -> int:
    """How many runs the last refit should have seen. A resumed search finds the same number."""
    passed = FEWEST_RUNS
    while (following := min(math.ceil(GROWTH * passed), passed + WINDOW // 2)) <= runs:
        passed = following
    return passed

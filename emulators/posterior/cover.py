"""A search's runs on new seeds, placed so that they cover the posterior.

Left alone, a search would try each new seed where a match is likeliest, and so crowd one part of a
ridge. The covering runs are probes like any others, which the search goes on to follow up.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.gp import Array
from trajecta.emulators.posterior.checks import expected_error
from trajecta.emulators.posterior.emulator import MOST_RUNS
from trajecta.emulators.posterior.inference import Inference, NoPosteriorError, Question
from trajecta.emulators.posterior.runs import FEWEST_FAIR_RUNS, FairRuns

GROWTH = 1.6
"""The factor by which the fair runs grow between fits."""
PARTICLES = 100
UNDER_NOISE, UNDER_TOLERANCE = (0.1, 1.0), (0.2, 0.3)
"""The error that is aimed at, and the share of probes that is moved while that is in sight.

A user who states a tolerance wants matches first, and a probe that is moved finds fewer.
"""
MOST_SHARE = 0.75
"""Of the runs, the most that are made fair. The rest are left to follow seeds up."""
RECENT = 24
MOST_DOUBT = 10
STEP = 0.3
"""Times the gap between two draws: how far a covering run strays from a third."""
WIDE_SHARE, WIDE_STEP = 0.12, 0.25


@dataclass(frozen=True, eq=False)
class _Outline:
    runs: int
    points: Array
    weights: Array
    """In proportion to the emulator's doubt, so that thin ends get their share."""
    error: float


class Cover:
    """Revises a search's proposals. They depend only on the runs told, and their order.

    Args:
        question: What the posterior is of.
        snap: From points ``(n, d)`` to the nearest that can be run.
        seed: Fixes its fits.
    """

    def __init__(self, question: Question, snap: Callable[[Array], Array], seed: int) -> None:
        self._question, self._snap, self._seed = question, snap, seed
        self._seeds: set[int] = set()
        self._recent: deque[bool] = deque(maxlen=RECENT)
        self._fair: list[FairRuns] = []
        self._count = 0
        self._outline: _Outline | None = None

    def tell(self, seeds: Sequence[int], runs: FairRuns, designed: NDArray[np.bool_]) -> None:
        """Record finished runs, of which it keeps the fair ones.

        Args:
            seeds: Theirs.
            runs: All of them.
            designed: Which are fair even if their seed has been run before.
        """
        fair = designed.copy()
        for place, seed in enumerate(seeds):
            fair[place] |= seed not in self._seeds
            self._seeds.add(seed)
        self._recent.extend(fair.tolist())
        if self._count < MOST_RUNS:
            self._fair.append(runs[fair])
        self._count += int(fair.sum())

    def revise(self, asked: Runs, rng: np.random.Generator, *, room: int) -> Runs:
        """Move the new seeds to draws from the posterior, and add more while its error needs them.

        Args:
            asked: The search's proposals.
            rng: The source of the draws.
            room: How much of the budget is left.

        Returns:
            As many runs.
        """
        if not len(asked) or (outline := self._current()) is None:
            return asked
        # The error falls as the root of the fair runs.
        noisy = any(term.tolerance is None for term in self._question.terms)
        wanted, usually_moved = UNDER_NOISE if noisy else UNDER_TOLERANCE
        lacking = outline.runs * (outline.error / wanted) ** 2 - self._count
        share, chance = min(lacking / max(room, 1), MOST_SHARE), rng.random(len(asked))
        moved = (asked.seeds == NEW_SEED) & (chance < max(usually_moved, 2 * share))
        if share > np.mean(self._recent):
            moved |= chance < share
        own, a, b = rng.choice(outline.points, (3, len(asked)), p=outline.weights)
        x = own + STEP * (a - b)
        wide = rng.random(len(x)) < WIDE_SHARE
        x[wide] += WIDE_STEP * rng.standard_normal(x[wide].shape)
        x = self._snap(1 - np.abs(1 - np.abs(x)).clip(max=1))
        return Runs(np.where(moved[:, None], x, asked.x), np.where(moved, NEW_SEED, asked.seeds))

    def _current(self) -> _Outline | None:
        due, following = 0, FEWEST_FAIR_RUNS + len(self._question.priors)
        while following <= min(self._count, MOST_RUNS):
            due, following = following, math.ceil(GROWTH * following)
        if due and (self._outline is None or self._outline.runs != due):
            self._fair = [FairRuns.joined(self._fair)]
            self._outline = self._fit(self._fair[0][:due])
        return self._outline if self._outline and len(self._outline.points) else None

    def _fit(self, runs: FairRuns) -> _Outline:
        rng = np.random.default_rng([self._seed, len(runs)])
        try:
            inference = Inference.fit(self._question, runs)
            states = inference.explore(rng, PARTICLES)
        except NoPosteriorError:
            return _Outline(len(runs), runs.x[:0], np.empty(0), np.inf)
        error = expected_error(inference, states, rng)
        doubts = inference.emulator.lead_at(states[:, inference.inputs])[2]
        doubts = doubts.clip(max=MOST_DOUBT * np.median(doubts))
        return _Outline(len(runs), states[:, : runs.x.shape[1]], doubts / doubts.sum(), error)

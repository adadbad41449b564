"""Why a region is empty.

The last region shows only what the earlier waves left, and they may have cut away every point that
meets one target for the sake of another. So targets are tried over the whole space, alone and in
sets, with each point judged by the waves that were trained on its part.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from trajecta.emulators.gp import Array
from trajecta.emulators.history.implausibility import nth_maximum
from trajecta.emulators.history.region import Mask, Rows
from trajecta.emulators.history.wave import Wave, waves_passed

Score = Callable[[Array, Rows], Array]
"""From points ``(m, d)``, and the last wave that may judge each, to ``(m,)``."""

ELITE = 30
OFFSPRING = 300
MOST_GENERATIONS = 60
PATIENCE = 4
BEST_GUESS = 0.1
"""The share of an emulator's sd that its best guess keeps, so that an exact target can be hit."""


@dataclass(frozen=True)
class Miss:
    """A target at fault, as it stands at the conflict's point."""

    output: int
    emulated: float
    implausibility: float


@dataclass(frozen=True, eq=False)
class Conflict:
    misses: Sequence[Miss]
    """In the targets' order."""
    point: Array
    """The least implausible for a set of targets, or else where the first comes nearest."""
    together: bool
    """Whether they fail only as a set, which none of them can leave. Otherwise each fails alone."""
    certain: bool
    """False if only the emulators' best guess misses a target, and their uncertainty reaches it."""
    mode_absent: bool
    """Whether it also counts that the mode nearest to the targets hardly occurs there."""


def find_conflict(
    waves: Sequence[Wave],
    points: Array,
    rng: np.random.Generator,
    *,
    snap: Callable[[Array], Array] = np.asarray,
    allowed: Callable[[Array], Mask] = lambda x: np.ones(len(x), dtype=bool),
) -> Conflict:
    """The targets to blame for the ``waves``' leaving nothing of what is ``allowed``.

    Searches start from ``points`` (m, d), which span the space. ``snap`` gives the nearest points
    that can be run.
    """
    criteria = waves[-1].criteria
    search = _Explorer(waves, points, waves_passed(waves[:-1], points), snap, allowed, rng)
    every = range(len(criteria.targets))
    alone = [k for k in every if not search.meets(partial(_best_guess, waves, k))]
    # Those that cannot be met use up some of the misses that the nth maximum forgives.
    nth = criteria.nth - len(alone)
    if nth < 1:
        certain = not any(search.meets(partial(_judged, waves, [k], 1)) for k in alone)
        point = search.least(partial(_distance, waves, alone[0]), enough=0)[0]
        return _conflict_at(waves, point, alone, together=False, certain=certain)
    named = _irreducible(search, [k for k in every if k not in alone], nth)
    point = search.least(partial(_judged, waves, named, nth), enough=0)[0]
    return _conflict_at(waves, point, sorted(named + alone), together=True, certain=True)


@dataclass(eq=False)
class _Explorer:
    """Differential evolution. Each search adds its best points to those that the next starts at."""

    waves: Sequence[Wave]
    points: Array
    judges: Rows
    snap: Callable[[Array], Array]
    allowed: Callable[[Array], Mask]
    rng: np.random.Generator

    @property
    def cutoff(self) -> float:
        return self.waves[-1].criteria.cutoff

    def meets(self, score: Score) -> bool:
        return self.least(score, enough=self.cutoff)[1] <= self.cutoff

    def least(self, score: Score, *, enough: float) -> tuple[Array, float]:
        """The best point and its score. It stops at ``enough``, or when it gets no nearer."""
        x, judges, scores = self.points, self.judges, score(self.points, self.judges)
        gaps: list[float] = []
        while True:
            elite = np.argsort(scores, kind="stable")[:ELITE]
            x, judges, scores = x[elite], judges[elite], scores[elite]
            gaps.append(scores[0] - enough)
            stalled = len(gaps) > PATIENCE and gaps[-1] > 0.98 * gaps[-1 - PATIENCE]
            if gaps[-1] <= 0 or stalled or len(gaps) > MOST_GENERATIONS:
                break
            if len(more := self._offspring(x)):
                theirs = waves_passed(self.waves[:-1], more)
                x, judges = np.vstack([x, more]), np.append(judges, theirs)
                scores = np.append(scores, score(more, theirs))
        if len(gaps) > 1:
            self.points, self.judges = np.vstack([self.points, x]), np.append(self.judges, judges)
        return x[0], float(scores[0])

    def _offspring(self, x: Array) -> Array:
        parents, ahead, behind = x[self.rng.integers(len(x), size=(3, OFFSPRING))]
        steps = ahead - behind + 0.02 * self.rng.normal(size=parents.shape)
        lengths = 10 ** self.rng.uniform(-2.5, 0.3, (OFFSPRING, 1))
        more = self.snap((parents + lengths * steps).clip(0, 1))
        return np.unique(more[self.allowed(more)], axis=0)


def _irreducible(search: _Explorer, targets: list[int], nth: int) -> list[int]:
    """Add the target that is most missed until they cannot be met, and then drop the idle."""
    waves, named = search.waves, list[int]()
    while rest := [k for k in targets if k not in named]:
        point, score = search.least(partial(_judged, waves, named, nth), enough=search.cutoff)
        if score > search.cutoff:
            break
        x = point[None]
        judges = waves_passed(waves[:-1], x)
        named.append(max(rest, key=lambda k: _judged(waves, [k], 1, x, judges)[0]))
    for target in named[:-1]:
        fewer = [k for k in named if k != target]
        if not search.meets(partial(_judged, waves, fewer, nth)):
            named = fewer
    return named


def _judged(waves: Sequence[Wave], targets: list[int], nth: int, x: Array, judges: Rows) -> Array:
    """The implausibility, had there been only these targets."""
    worst = np.zeros(len(x))
    for number, wave in enumerate(waves):
        if len(targets) >= nth and (rows := judges >= number).any():
            by_mode = nth_maximum(wave.by_target(x[rows], targets), nth)
            own = np.maximum(by_mode, wave.rarity(x[rows])).min(axis=0)
            worst[rows] = np.maximum(worst[rows], own)
    return worst


def _best_guess(waves: Sequence[Wave], output: int, x: Array, judges: Rows) -> Array:
    """One target's implausibility, had the emulators been nearly sure of themselves."""
    scores = np.empty(len(x))
    for number in np.unique(judges):
        wave, own = waves[number], x[judges == number]
        by_mode = [
            wave.criteria.targets[output].implausibility(
                mode[output].mean(own).widened(BEST_GUESS), mode[output].spread(own).mean
            )
            for mode in wave.emulators.moments
        ]
        scores[judges == number] = np.maximum(by_mode, wave.rarity(own)).min(axis=0)
    return scores


def _distance(waves: Sequence[Wave], output: int, x: Array, judges: Rows) -> Array:
    """From one target. The least implausible point would be wherever runs vary most."""
    distances = np.empty(len(x))
    for number in np.unique(judges):
        wave, own = waves[number], x[judges == number]
        means = np.array([mode[output].mean(own).value for mode in wave.emulators.moments])
        distances[judges == number] = wave.criteria.targets[output].distance(means).min(axis=0)
    return distances


def _conflict_at(
    waves: Sequence[Wave], point: Array, named: list[int], *, together: bool, certain: bool
) -> Conflict:
    x = point[None]
    wave = waves[waves_passed(waves[:-1], x)[0]]
    scores, rarity = wave.by_target(x, named)[:, 0], wave.rarity(x)[:, 0]
    mode = int(np.maximum(scores.max(axis=1), rarity).argmin())
    misses = [
        Miss(k, float(wave.emulators.moments[mode][k].mean(x).value[0]), float(score))
        for k, score in zip(named, scores[mode], strict=True)
    ]
    # The search stops close to the least implausible point, not on it.
    absent = rarity[mode] > 0.9 * max(wave.criteria.cutoff, scores[mode].max())
    return Conflict(misses, point, together, certain, bool(absent))

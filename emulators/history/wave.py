"""One wave of history matching: emulators, their diagnostics, and the implausibility they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from trajecta.emulators.gp import Array
from trajecta.emulators.history.bayes_linear import BayesLinear
from trajecta.emulators.history.diagnostics import (
    Assessment,
    assess,
    check_mean,
    check_share,
    check_variance,
)
from trajecta.emulators.history.emulators import (
    Emulators,
    Kind,
    Mapper,
    TrainingRuns,
    choose_emulator,
    fit_emulators,
)
from trajecta.emulators.history.implausibility import OutputTarget, nth_maximum, rarity
from trajecta.emulators.history.moments import FEWEST_POINTS, Moments
from trajecta.emulators.history.region import Implausibility

POINTS_PER_INPUT = 5
"""A mode with fewer points inside the region borrows the nearest ones outside it."""


class Subject(NamedTuple):
    """Which emulator of a wave. The share belongs to no one output, and has -1."""

    statistic: Literal["mean", "variance", "share"]
    mode: int
    output: int


SHARE = Subject("share", 1, -1)


@dataclass(frozen=True)
class Criteria:
    """What it takes for a point to be ruled out."""

    targets: Sequence[OutputTarget]
    """One per output, or none at all, in which case nothing is ruled out."""
    cutoff: float = 3.0
    nth: int = 1


@dataclass(frozen=True, eq=False)
class Wave:
    criteria: Criteria
    emulators: Emulators
    """Already widened as the verdicts say."""
    verdicts: dict[Subject, Assessment]

    def emulator(self, subject: Subject) -> BayesLinear:
        moments = self.emulators.moments[subject.mode][subject.output]
        found = {"mean": moments.mean, "variance": moments.variance, "share": self.emulators.share}
        emulator = found[subject.statistic]
        if not isinstance(emulator, BayesLinear):
            raise KeyError(subject)
        return emulator

    def uses(self, mode: int, output: int) -> bool:
        """Whether this output can rule points out in this mode, or was set aside."""
        subjects = (Subject("mean", mode, output), Subject("variance", mode, output))
        return not any(self.verdicts[s].set_aside for s in subjects if s in self.verdicts)

    def by_target(self, x: Array, outputs: Sequence[int] | None = None) -> Array:
        """Each target's implausibility in each mode, or that of some: ``(modes, m, targets)``."""
        targets = self.criteria.targets
        outputs = range(len(targets)) if outputs is None else outputs
        scores = np.zeros((len(self.emulators.moments), len(x), len(outputs)))
        for mode, moments in enumerate(self.emulators.moments):
            for place, output in enumerate(outputs):
                if self.uses(mode, output):
                    mean, spread = moments[output].mean(x), moments[output].spread(x).mean
                    scores[mode, :, place] = targets[output].implausibility(mean, spread)
        return scores

    def rarity(self, x: Array) -> Array:
        """How implausible it is that each mode occurs at all: ``(modes, m)``."""
        if self.emulators.share is None or self.verdicts[SHARE].set_aside:
            return np.zeros((len(self.emulators.moments), len(x)))
        return rarity(self.emulators.share(x))

    def by_mode(self, x: Array) -> Array:
        """The nth maximum over targets in each mode, or the mode's rarity if that is more."""
        return np.maximum(nth_maximum(self.by_target(x), self.criteria.nth), self.rarity(x))

    def implausibility(self, x: Array) -> Array:
        """The minimum over modes, ``(m,)``. A run is in one mode for all its outputs."""
        least: Array = self.by_mode(x).min(axis=0)
        return least

    def emulator_share(self, x: Array) -> float:
        """The most, over targets, that the emulator typically adds to implausibility's variance.

        Each point counts in its most plausible mode. Near zero, more runs would change little.
        """
        modes, shares = self.by_mode(x).argmin(axis=0), []
        for output, target in enumerate(self.criteria.targets):
            share = np.ones(len(x))
            for mode, moments in enumerate(self.emulators.moments):
                own = x[modes == mode]
                if self.uses(mode, output) and len(own):
                    mean = moments[output].mean(own)
                    unsure = mean.variance
                    rest = target.tolerance(mean.value, moments[output].spread(own).value)
                    share[modes == mode] = unsure / np.maximum(unsure + rest, 1e-300)
            shares.append(float(np.median(share)))
        return max(shares)


def waves_passed(waves: Sequence[Wave], x: Array) -> NDArray[np.intp]:
    """How many waves in a row keep each point. A wave is asked only about those it may judge."""
    passed = np.zeros(len(x), dtype=np.intp)
    for number, wave in enumerate(waves):
        rows = np.flatnonzero(passed == number)
        if len(rows):
            passed[rows] += wave.implausibility(x[rows]) <= wave.criteria.cutoff
    return passed


def last_implausibility(waves: Sequence[Wave]) -> Implausibility:
    """That of the last wave, where all the earlier ones keep a point, and infinite elsewhere."""

    def implausibility(x: Array) -> Array:
        scores = np.full(len(x), np.inf)
        kept = waves_passed(waves[:-1], x) == len(waves) - 1
        if kept.any():
            scores[kept] = waves[-1].implausibility(x[kept])
        return scores

    return implausibility


def fit_wave(
    runs: TrainingRuns,
    criteria: Criteria,
    *,
    earlier: Sequence[Wave] = (),
    kind: Kind | None = None,
    validation: TrainingRuns | None = None,
    mapper: Mapper = map,
) -> Wave:
    """Emulate the region that the ``earlier`` waves left, from all the ``runs`` so far.

    Without enough ``validation`` runs in that region, the diagnostics leave one point out in turn.
    """
    # Once there are modes they keep their meaning, even if later waves see little of one.
    settled = earlier and earlier[-1].emulators.choice.modes is not None
    choice = earlier[-1].emulators.choice if settled else choose_emulator(runs, kind)
    inside = _inside(runs, earlier)
    training = [_training(mode, earlier, inside.x) for mode in choice.divide(runs)]
    emulators = fit_emulators(runs, choice, training, mapper=mapper)
    unseen = None if validation is None else _inside(validation, earlier)
    return _diagnosed(emulators, criteria, runs, training, unseen)


def _inside(runs: TrainingRuns, waves: Sequence[Wave]) -> TrainingRuns:
    points, point_of = np.unique(runs.x, axis=0, return_inverse=True)
    return runs.where(waves_passed(waves, points)[point_of] == len(waves))


def _training(mode: TrainingRuns, earlier: Sequence[Wave], inside: Array) -> TrainingRuns:
    points, point_of = np.unique(mode.x, axis=0, return_inverse=True)
    if not earlier or not len(inside):
        return mode
    gaps = KDTree(inside).query(points)[0]
    fewest = min(POINTS_PER_INPUT * (points.shape[1] + 1), len(points))
    return mode.where((gaps <= np.sort(gaps)[fewest - 1])[point_of])


def _diagnosed(
    emulators: Emulators,
    criteria: Criteria,
    runs: TrainingRuns,
    training: Sequence[TrainingRuns],
    validation: TrainingRuns | None,
) -> Wave:
    verdicts: dict[Subject, Assessment] = {}
    choice, share = emulators.choice, emulators.share
    unseen = [None] * len(training) if validation is None else choice.divide(validation)
    moments: list[list[Moments]] = [[] for _ in training]
    for mode, fitted in enumerate(emulators.moments):
        sources = [source for source in (unseen[mode], training[mode]) if source is not None]
        for output, own in enumerate(fitted):
            data = [(source.x, source.y[:, output]) for source in sources]
            target = criteria.targets[output] if criteria.targets else None
            widened, mean, variance = _assessed(own, data, target, criteria.cutoff)
            moments[mode].append(widened)
            verdicts[Subject("mean", mode, output)] = mean
            if variance is not None:
                verdicts[Subject("variance", mode, output)] = variance
    if share is not None and choice.modes is not None:
        source = validation if validation and validation.points >= FEWEST_POINTS else runs
        high = choice.modes.high(source.x, source.traits)
        verdicts[SHARE] = assess(check_share(share, source.x, high))
        share = replace(share, widening=verdicts[SHARE].widening)
    return Wave(criteria, replace(emulators, moments=moments, share=share), verdicts)


def _assessed(
    moments: Moments,
    data: Sequence[tuple[Array, Array]],
    target: OutputTarget | None,
    cutoff: float,
) -> tuple[Moments, Assessment, Assessment | None]:
    """Check against the first of ``data`` that is large enough, and widen as needed."""
    variance, of_variance = moments.variance, None
    means = (check_mean(moments, x, y, target=target, cutoff=cutoff) for x, y in data)
    of_mean = assess(next(filter(None, means), None))
    if isinstance(variance, BayesLinear):
        variances = [check_variance(variance, x, y) for x, y in data]
        of_variance = assess(next(filter(None, variances), None))
        variance = replace(variance, widening=of_variance.widening)
    return Moments(replace(moments.mean, widening=of_mean.widening), variance), of_mean, of_variance

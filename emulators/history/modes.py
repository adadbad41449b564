"""Two modes, such as taking off and dying out, with labels that mean the same at every point.

Clustering each point's replicates on their own would call some runs "high" even where every run
dies out. Instead each run gets one score, and a single boundary in that score labels all runs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp
from scipy.stats import binom

from trajecta.emulators.gp import Array, Replicates
from trajecta.emulators.history.bayes_linear import BayesLinear, fit_linked
from trajecta.emulators.links import Link

FEWEST_REPLICATES = 3
FALSE_ALARM = 0.05
"""The chance that a point with one flat mode is taken to have two."""
BIMODAL_SHARE = 0.1
"""The share of points that must show two modes before the runs count as multistate."""


@dataclass(frozen=True, eq=False)
class Score:
    """One number per run: its outputs along the direction in which replicates differ most."""

    offsets: Array
    """Per output, what is added before taking logs; NaN for an output that takes no log."""
    loadings: Array

    def __call__(self, y: Array) -> Array:
        return _transform(y, self.offsets) @ self.loadings


@dataclass(frozen=True, eq=False)
class Modes:
    """A rule that labels any run, and the evidence that there are two modes at all."""

    score: Score
    boundary: float | BayesLinear
    """The score between the modes. It varies with the inputs only if no one value would do."""
    evident: bool
    """Whether the runs fall into the two modes more cleanly than one mode could explain."""

    def high(self, x: Array, y: Array) -> NDArray[np.bool_]:
        """Whether each run ``y`` (n, outputs), made at ``x`` (n, d), is in the higher mode."""
        boundary = self.boundary
        return self.score(y) > (
            boundary(x).value if isinstance(boundary, BayesLinear) else boundary
        )


@dataclass(frozen=True, eq=False)
class _Point:
    """The replicates at one point."""

    x: Array
    scores: Array
    """Sorted."""
    rounding: float

    @property
    def squares(self) -> float:
        return len(self.scores) * (float(np.var(self.scores)) + self.rounding)

    @property
    def group_means(self) -> tuple[float, float]:
        """Of the best division in two."""
        cut = int(np.argmax(_between(self.scores))) + 1
        return float(self.scores[:cut].mean()), float(self.scores[cut:].mean())

    @property
    def bimodal(self) -> bool:
        explained = _between(self.scores).max() / self.squares
        return bool(explained > _explained_by_chance(len(self.scores)))


def find_modes(x: Array, y: Array) -> Modes | None:
    """Split runs ``y`` (n, outputs) at ``x`` (n, d) in two. None if no replicates differ."""
    runs = Replicates.of(x)
    score = _fit_score(runs, y)
    scores, rounding = score(y), _rounding_variance(score, y)
    tested = [runs.point_of == index for index in np.flatnonzero(runs.counts >= FEWEST_REPLICATES)]
    points = [
        _Point(x[own][0], np.sort(scores[own]), float(rounding[own].mean()))
        for own in tested
        if np.ptp(scores[own]) > 1e-9 * np.abs(scores[own]).max()
    ]
    if not points:
        return None
    level, fewest = _antimode(points, scores), max(BIMODAL_SHARE * len(tested), 2)
    bimodal = [point for point in points if point.bimodal]
    if len(bimodal) >= max(fewest, binom.isf(0.1, len(points), FALSE_ALARM) + 1):
        return Modes(score, _boundary(bimodal, level), evident=True)
    mixed = [point for point in points if point.scores[0] <= level < point.scores[-1]]
    return Modes(score, level, evident=len(mixed) >= fewest and _jointly_bimodal(mixed, level))


def _transform(y: Array, offsets: Array) -> Array:
    logged = np.isfinite(offsets)
    values = y.copy()
    values[:, logged] = np.log(y[:, logged].clip(min=0) + offsets[logged])
    return values


def _fit_score(runs: Replicates, y: Array) -> Score:
    # On a log scale an outbreak that dies out is far from one that takes off, however small.
    offsets = np.where(_are_counts(y), 1.0, 1e-3 * y.max(axis=0))
    offsets[(y.min(axis=0) < 0) | (offsets == 0)] = np.nan
    values = _transform(y, offsets)
    spread = values.std(axis=0)
    units = np.where(np.isnan(offsets) & (spread > 0), spread, 1.0)
    within = runs.deviations(values) / units
    direction = np.linalg.eigh(within.T @ within)[1][:, -1]
    return Score(offsets, direction / units * (1 if direction.sum() >= 0 else -1))


def _are_counts(y: Array) -> NDArray[np.bool_]:
    return np.asarray((y == y.round()).all(axis=0))


def _rounding_variance(score: Score, y: Array) -> Array:
    """Sheppard's correction for each run, without which counts of 0 and 1 would be two modes."""
    steps = np.where(np.isfinite(score.offsets), 1 / (np.abs(y) + 0.7), 1.0) * _are_counts(y)
    return np.asarray((steps @ np.abs(score.loadings)) ** 2 / 12)


def _between(ordered: Array) -> Array:
    """The between-group sum of squares at each cut of scores that are sorted on their last axis."""
    size = ordered.shape[-1]
    below = np.arange(1, size)
    totals = np.cumsum(ordered - ordered.mean(axis=-1, keepdims=True), axis=-1)[..., :-1]
    between: Array = totals**2 * size / (below * (size - below))
    return between


@cache
def _explained_by_chance(replicates: int) -> float:
    """The critical value under a uniform distribution, the unimodal one that splits best."""
    size = min(replicates, 200)
    ordered = np.sort(np.random.default_rng(0).random((2000, size)), axis=1)
    explained = _between(ordered).max(axis=1) / (size * ordered.var(axis=1))
    return float(np.quantile(explained, 1 - FALSE_ALARM))


def _jointly_bimodal(mixed: list[_Point], level: float) -> bool:
    """One test over all the points that the level divides, for when each has few replicates."""
    total = sum(point.squares for point in mixed)
    between = sum(_between(point.scores)[np.sum(point.scores <= level) - 1] for point in mixed)
    freedom = sum(len(point.scores) - 2 for point in mixed)
    unexplained = (1 - between / total) * (freedom + len(mixed)) / (freedom + 1)
    return bool(1 - unexplained > _explained_by_chance(freedom + 2))


def _antimode(points: list[_Point], scores: Array) -> float:
    """Where all the runs' scores are sparsest, between the typical low and high groups."""
    means = np.array([point.group_means for point in points])
    low, high = np.average(means, axis=0, weights=np.diff(means)[:, 0] ** 4)
    levels = low + (high - low) * np.linspace(0.3, 0.7, 41)
    closeness = -0.5 * ((scores - levels[:, None]) / (0.15 * (high - low))) ** 2
    return float(levels[np.argmin(logsumexp(closeness, axis=1))])


def _boundary(bimodal: list[_Point], level: float) -> float | BayesLinear:
    """The level if it runs between the modes nearly everywhere, or else a surface that does."""
    low, high = np.array([point.group_means for point in bimodal]).T
    margin = (high - low) / 5
    between = (low + margin < level) & (level < high - margin)
    if np.average(between, weights=margin**2) >= 0.8:
        return level
    x = np.array([point.x for point in bimodal])
    return fit_linked(x, (low + high) / 2, (margin / 2) ** 2, link=Link("identity"), order=1)

"""Uniform points in the non-implausible region, its volume, and new designs inside it.

A Latin hypercube finds a large region directly. A small one is approached by subset simulation:
the cutoff is lowered a step at a time, the points that survive each step are multiplied and spread
by line and importance sampling, and the volume is the product of the shares that survive. See Au
and Beck, Estimation of small failure probabilities in high dimensions by subset simulation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from trajecta.emulators.gp import Array, Cholesky

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Implausibility = Callable[[Array], Array]
"""From points ``(m, d)`` to ``(m,)``. It is infinite where an earlier wave rules a point out."""

SURVIVING = 0.2
SMALLEST_VOLUME = 1e-15
MOST_SHRINKS = 40
NEIGHBOURS = 10
BATCH = 2**14
MOST_BATCHES = 64


@dataclass(frozen=True, eq=False)
class Region:
    """A part of the unit cube, known by points spread uniformly over it."""

    points: Array
    volume: float
    error: float = 0.0
    """The volume's relative standard error, were the points independent."""
    nearest: Array | None = None
    """If the region is empty, the least implausible point that was found."""

    @classmethod
    def cube(cls, inputs: int, size: int, rng: np.random.Generator) -> Region:
        return cls(qmc.LatinHypercube(inputs, rng=rng).random(size), 1.0)

    @classmethod
    def where(
        cls, allowed: Callable[[Array], Mask], known: Array, size: int, rng: np.random.Generator
    ) -> Region:
        """The part that is ``allowed``. ``known`` (m, d) is in it, should no trial hit it."""
        found, batches = known[:0], 0
        while len(found) < size and batches < MOST_BATCHES:
            trial = qmc.Sobol(known.shape[1], rng=rng).random(BATCH)
            found, batches = np.vstack([found, trial[allowed(trial)]]), batches + 1
        hits = max(len(found), 1)
        volume = hits / (batches * BATCH)
        region = cls(found[:size] if len(found) else known, volume, np.sqrt((1 - volume) / hits))
        if len(found) >= size:
            return region
        return narrow(
            region, lambda x: np.where(allowed(x), 0, np.inf), cutoff=1, size=size, rng=rng
        )

    @property
    def empty(self) -> bool:
        return len(self.points) == 0


def narrow(
    region: Region,
    implausibility: Implausibility,
    *,
    cutoff: float,
    size: int,
    rng: np.random.Generator,
) -> Region:
    """The part of ``region`` whose implausibility is at most ``cutoff``, with ``size`` points."""
    points, scores = region.points, implausibility(region.points)
    volume, variance, stalls = region.volume, region.error**2, 0
    while True:
        level = _next_level(scores, cutoff) if volume > SMALLEST_VOLUME else cutoff
        least = float(scores.min())
        # The points have gathered round a minimum that is nowhere near the cutoff.
        stalls = stalls + 1 if level - least < 0.02 * (least - cutoff) else 0
        if level < least or stalls == 3 or np.isinf(least):
            return Region(points[:0], 0.0, nearest=points[np.argmin(scores)])
        survivors = rng.permutation(np.flatnonzero(scores <= level))
        share = len(survivors) / len(points)
        volume, variance = volume * share, variance + (1 - share) / len(survivors)
        copies = np.resize(survivors, size)
        points, scores = points[copies], scores[copies]
        if len(survivors) < size:
            parents = np.arange(size) % len(survivors)
            _move_points(points, scores, parents, implausibility, level, rng)
        if level == cutoff:
            return Region(points, volume, float(np.sqrt(variance)))


def thin(candidates: Array, count: int, *, existing: Array) -> Array:
    """Up to ``count`` distinct candidates, each the farthest from ``existing`` and those before."""
    span = np.ptp(candidates, axis=0)
    span[span == 0] = 1
    scaled = candidates / span
    gaps = cdist(scaled, existing / span).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
    return candidates[chosen]


def _next_level(scores: Array, cutoff: float) -> float:
    level = float(np.quantile(scores, SURVIVING, method="lower"))
    lower = scores[scores < level]
    if level == scores.max() and len(lower):  # A plateau: step off it.
        level = float(lower.max())
    return max(level, cutoff)


def _move_points(
    points: Array,
    scores: Array,
    parents: Rows,
    implausibility: Implausibility,
    level: float,
    rng: np.random.Generator,
) -> None:
    """Move the points in place, by steps that keep them uniform below the level."""

    def offer(rows: Rows, proposals: Array) -> Mask:
        """Take the proposals that are in the region, and say which those were."""
        offered = np.full(len(rows), np.inf)
        in_cube = ((proposals >= 0) & (proposals <= 1)).all(axis=1)
        if in_cube.any():
            offered[in_cube] = implausibility(proposals[in_cube])
        taken = offered <= level
        points[rows[taken]], scores[rows[taken]] = proposals[taken], offered[taken]
        return taken

    for sweep in range(max(2, points.shape[1] // 2)):
        _line_step(points, offer, rng)
        # With its own copies among the centres, a point would always find itself covered.
        moving = parents % 2 == sweep % 2
        if parents.max() > NEIGHBOURS:
            proposals, kept = _importance_proposals(points[moving], points[~moving], rng)
            offer(np.flatnonzero(moving)[kept], proposals[kept])


def _line_step(
    points: Array, offer: Callable[[Rows, Array], Mask], rng: np.random.Generator
) -> None:
    """Slice sampling along lines parallel to those that join pairs of points.

    Such lines follow the region's own shape, and reach past its known edge. A miss shortens the
    line, so the step finds the region however thin that is.
    """
    size = len(points)
    directions = points[rng.permutation(size)] - points[rng.permutation(size)]
    # Copies of a few survivors span too few directions by themselves.
    directions += 0.02 * (points.std(axis=0) + 1e-9) * rng.normal(size=points.shape)
    if len(np.unique(points, axis=0)) <= points.shape[1]:
        directions += 0.1 * rng.normal(size=points.shape)
    back = -2 * rng.random(size)
    ahead, rows = back + 2, np.arange(size)
    for _ in range(MOST_SHRINKS):
        steps = rng.uniform(back, ahead)
        missed = ~offer(rows, points[rows] + steps[:, None] * directions[rows])
        back, ahead = np.where(steps < 0, steps, back), np.where(steps < 0, ahead, steps)
        rows, back, ahead = rows[missed], back[missed], ahead[missed]
        if len(rows) <= 0.02 * size:
            return


def _importance_proposals(
    movers: Array, centres: Array, rng: np.random.Generator
) -> tuple[Array, Mask]:
    """A draw for each mover from the balls round the centres, and whether to keep it.

    A draw is likelier the more balls cover it, which the chance of keeping it makes up for. These
    jumps carry points between parts of the region that no line joins.
    """
    count, inputs = movers.shape
    shape = Cholesky.of(np.atleast_2d(np.cov(centres.T)) + 1e-24 * np.eye(inputs))
    tree = KDTree(shape.whiten(centres.T).T)
    radius = np.median(tree.query(tree.data, k=[min(NEIGHBOURS, len(centres))])[0])
    offsets = rng.normal(size=movers.shape)
    lengths = radius * rng.random(count) ** (1 / inputs)
    offsets *= (lengths / np.linalg.norm(offsets, axis=1))[:, None]
    draws = tree.data[rng.integers(len(centres), size=count)] + offsets
    here, there = (
        tree.query_ball_point(white, radius, return_length=True)
        for white in (shape.whiten(movers.T).T, draws)
    )
    return draws @ shape.lower.T, rng.random(count) * there < here

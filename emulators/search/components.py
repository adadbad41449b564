"""A few nearly independent numbers that stand for a run's residuals, however long the series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from trajecta.emulators.gp import Array
from trajecta.emulators.search.history import Window

FEATURES = 10
"""Shared among the targets."""
MOST_PER_TARGET = 6
NEGLIGIBLE = 0.03
"""A standard deviation, in tolerances, that cannot decide a match."""
OUTLIER_NOISE = 0.1
"""The share of a score's square that is taken as noise in a run of remoteness 1."""
SAMPLES, SOFTNESS = 64, 0.01
"""The draws from which a chance of a match is found, and the width of its edge in tolerances."""


@dataclass(frozen=True, eq=False)
class Components:
    """A map from residuals to *scores*, from which each target's misfit follows.

    A target's *features* are its residuals' coordinates in a few leading directions, and the length
    of what those leave out, so together they have the residuals' own length. Scores are all
    targets' features turned to the axes in which seeds differ independently. There, the shift of a
    whole curve that comes of an early or late take-off is one score, shared by all targets.
    """

    bases: Sequence[Array]
    """Per target, orthonormal directions ``(times, k)``."""
    membership: Array
    """1 where a feature belongs to a target, ``(features, targets)``."""
    centre: Array
    axes: Array
    """Orthonormal, ``(scores, features)``."""
    sizes: Array
    """Each score's unit, in tolerances."""

    @classmethod
    def of(cls, window: Window) -> Components:
        weights = 1 / (1 + (2 * window.remoteness) ** 4)
        weights /= weights.sum()
        most = int(np.clip(FEATURES // len(window.residuals), 3, MOST_PER_TARGET))
        bases = [_leading(residuals, weights, most) for residuals in window.residuals]
        blocks = [_features(*pair) for pair in zip(window.residuals, bases, strict=True)]
        membership = np.repeat(np.eye(len(blocks)), [block.shape[1] for block in blocks], axis=0)
        features = np.hstack(blocks)
        centre = weights @ features
        scatter = _linear_residuals(window.runs.x, features - centre, weights)
        axes = np.linalg.eigh(scatter.T @ scatter)[1].T[::-1]
        sizes = np.sqrt(weights @ ((features - centre) @ axes.T) ** 2)
        kept = (sizes > NEGLIGIBLE) | (np.arange(len(sizes)) == 0)
        return cls(bases, membership, centre, axes[kept], sizes[kept].clip(min=NEGLIGIBLE))

    @property
    def loadings(self) -> Array:
        """The features of one unit of each score, ``(scores, features)``."""
        return self.sizes[:, None] * self.axes

    def scores(self, window: Window) -> tuple[Array, Array]:
        """The scores ``(runs, scores)``, and the noise variance that an emulator should give each.

        The noise grows so fast with remoteness that a run which died out moves the surface less
        than an ordinary one.
        """
        blocks = [_features(*pair) for pair in zip(window.residuals, self.bases, strict=True)]
        scores = (np.hstack(blocks) - self.centre) @ self.axes.T / self.sizes
        return scores, OUTLIER_NOISE * window.remoteness[:, None] ** 4 * (scores**2 + 1)

    def features(self, scores: Array) -> Array:
        return self.centre + scores @ self.loadings

    def misfits(self, scores: Array) -> Array:
        """``(..., targets)`` from ``(..., scores)``."""
        flat = self.features(scores.reshape(-1, len(self.sizes)))
        return np.sqrt(flat**2 @ self.membership).reshape(*scores.shape[:-1], -1)

    def sampled_misfit(self, mean: Array, variance: Array, normals: Array) -> Array:
        """The worst of `misfits` at ``mean + sd * normal``, ``(..., runs, normals)``.

        ``mean`` is ``(..., runs, scores)`` and ``variance`` is ``(runs, scores)``. A squared misfit
        is a quadratic in the normals, so no array of all the features is needed.
        """
        sd, centres = np.sqrt(variance), self.features(mean)
        products = (sd[:, :, None] * sd[:, None, :]).reshape(len(sd), -1)
        pairs = (normals[:, :, None] * normals[:, None, :]).reshape(len(normals), -1)
        worst = np.zeros((*mean.shape[:-1], len(normals)))
        for member in self.membership.T:
            loadings = self.loadings * member
            squares = (2 * sd * (centres @ loadings.T)) @ normals.T
            squares += (centres**2 @ member)[..., None]
            squares += (products * (loadings @ loadings.T).ravel()) @ pairs.T
            np.maximum(worst, squares, out=worst)
        return np.sqrt(worst, out=worst)

    def chance(self, mean: Array, variance: Array, *, limit: float = 1.0) -> Array:
        """The chance ``(..., runs)`` of a misfit under ``limit``, for independent normal scores.

        It is found by simulation, with a softened edge so that similar runs seldom tie.
        """
        misfit = self.sampled_misfit(mean, variance, _normals(len(self.sizes)))
        chances: Array = 0.5 + 0.5 * np.tanh((limit - misfit) / (2 * SOFTNESS)).mean(axis=-1)
        return chances

    def closeness(self, mean: Array, variance: Array, width: float) -> Array:
        """log E exp(-|residuals|² / 2 width²) for independent normal scores, up to a constant.

        It ranks runs much as their chance of a match does, but has a closed form and never
        vanishes.
        """
        offset = self.axes @ self.centre + mean * self.sizes
        total = width**2 + variance * self.sizes**2
        closeness: Array = -0.5 * np.sum(offset**2 / total + np.log(total), axis=-1)
        return closeness


@cache
def _normals(columns: int) -> Array:
    """Evenly spread standard normals ``(SAMPLES, columns)``, the same for every candidate."""
    normals: Array = ndtri(qmc.Sobol(columns, rng=0).random(SAMPLES))
    return normals


def _leading(residuals: Array, weights: Array, most: int) -> Array:
    if residuals.shape[1] <= most:
        return np.eye(residuals.shape[1])
    directions: Array = np.linalg.svd(np.sqrt(weights)[:, None] * residuals, full_matrices=False)[2]
    # A direction fitted to a few runs would describe their noise, and understate what is left out.
    return directions[: min(most - 1, max(len(residuals) // 5, 1))].T


def _features(residuals: Array, basis: Array) -> Array:
    inside = residuals @ basis
    if basis.shape[1] == len(basis):
        return inside
    return np.column_stack([inside, np.linalg.norm(residuals - inside @ basis.T, axis=1)])


def _linear_residuals(x: Array, centred: Array, weights: Array) -> Array:
    """The weighted residuals of a linear fit in x: mostly the seeds' effects."""
    root = np.sqrt(weights)[:, None]
    inputs, values = root * (x - weights @ x), root * centred
    ridge = 1e-4 * np.eye(x.shape[1])
    residuals: Array = values - inputs @ np.linalg.solve(
        inputs.T @ inputs + ridge, inputs.T @ values
    )
    return residuals

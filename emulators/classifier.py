"""The chance of an outcome, such as a run's not failing, over the unit cube."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit

from trajecta.emulators.gp import Array, Cholesky
from trajecta.emulators.gp.features import Features

CENTRES = 40
SLOPES = (0.3, 3.0, 15.0, 80.0)
BENDS = (0.1, 0.6)
"""Prior sds of the log odds' slope across the cube, and of its bend as a share of that."""


@dataclass(frozen=True, eq=False)
class Classifier:
    """Logistic regression on a plane and a GP's features, at the size that has most evidence.

    So an outcome that x decides gets a sharp edge, and one that the seed decides a flat chance.
    """

    features: Features
    weights: Array

    @classmethod
    def fit(cls, x: Array, outcomes: NDArray[np.bool_]) -> Classifier:
        """``x`` is (n, d), and may repeat."""
        points, which = np.unique(x, axis=0, return_inverse=True)
        trials, hits = (np.bincount(which.ravel(), w).astype(np.float64) for w in (None, outcomes))
        inputs = x.shape[1]
        features = Features.spanning(points, np.eye(inputs) / (0.5 * np.sqrt(inputs)), CENTRES)
        design = features(points)
        best, weights = (-np.inf, np.empty(0)), np.zeros(design.shape[1])
        for bend in BENDS:
            for slope in SLOPES:
                sds = np.full(len(weights), slope * bend)
                sds[: 1 + inputs] = [5 + slope, *[slope] * inputs]
                evidence, weights = _laplace(design, hits, trials, sds, weights)
                best = max(best, (evidence, weights), key=lambda each: each[0])
            weights = 0 * weights
        return cls(features, best[1])

    def log_chance(self, x: Array) -> Array:
        chance: Array = log_expit(self.features(x) @ self.weights)
        return chance


def _laplace(
    design: Array, hits: Array, trials: Array, sds: Array, weights: Array
) -> tuple[float, Array]:
    """The log evidence and the mode, by Newton's method from ``weights``."""

    def height(at: Array) -> float:
        odds = design @ at
        fit = hits @ log_expit(odds) + (trials - hits) @ log_expit(-odds)
        return float(fit - 0.5 * np.sum((at / sds) ** 2))

    now = height(weights)
    for _ in range(25):
        chances = expit(design @ weights)
        curvature = Cholesky.of(
            (design.T * (trials * chances * (1 - chances))) @ design + np.diag(sds**-2)
        )
        step = curvature.solve(design.T @ (hits - trials * chances) - weights / sds**2)
        while (later := height(weights + step)) < now - 1e-9:
            step /= 2
        weights, gain, now = weights + step, later - now, later
        if gain < 1e-2:
            break
    return now - float(np.log(np.diag(curvature.lower) * sds).sum()), weights

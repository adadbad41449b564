"""The shape and size of what seeds add to the surface, from the residuals of a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from trajecta.emulators.gp import Array
from trajecta.emulators.posterior.regression import linear_slopes

RANK = 5
BANDWIDTH = 0.45
"""Of the kernel estimate from 150 runs, in sds."""


@dataclass(frozen=True, eq=False)
class SpreadTrend:
    """An sd whose log is linear in the inputs, within the range that the runs vouch for."""

    middle: Array
    slopes: Array
    limits: tuple[float, float]

    @classmethod
    def fit(cls, x: Array, squares: Array, weights: Array, degrees: float) -> SpreadTrend:
        """``squares`` have a mean of about 1, and each is a mean over so many ``degrees``."""
        middle, slopes = weights @ x / weights.sum(), np.zeros(x.shape[1])
        # Heavy tails make a square less sure a guide than a normal's would be.
        penalty = 1 / (0.7**2 * min(degrees, 3))
        for _ in range(4):
            logs = (x - middle) @ slopes
            ratios = squares * np.exp(-2 * logs)
            working = logs + 0.5 * (ratios * weights.sum() / (weights @ ratios + 1e-300) - 1).clip(
                max=6
            )
            slopes = linear_slopes(x, working[:, None], weights, penalty)[:, 0]
        logs = ((x - middle) @ slopes)[weights >= np.quantile(weights, 0.2)]
        return cls(middle, slopes, (float(logs.min()), float(logs.max())))

    def __call__(self, x: Array) -> Array:
        sd: Array = np.exp(((x - self.middle) @ self.slopes).clip(*self.limits))
        return sd


@dataclass(frozen=True, eq=False)
class Luck:
    """The prior of the lead's standardised effect: a kernel estimate that keeps the variance."""

    levels: Array
    values: Array

    @classmethod
    def fit(cls, effects: Array, weights: Array) -> Luck:
        weights = weights / weights.sum()
        width = min(BANDWIDTH * (150 * weights @ weights) ** 0.2, 0.9)
        centres = np.sqrt(1 - width**2) * effects
        values = np.linspace(min(centres.min(), -2) - 4, max(centres.max(), 2) + 4, 200)
        # A wide part allows for luck beyond any that was seen.
        levels = 0.99 * ndtr((values[:, None] - centres) / width) @ weights + 0.01 * ndtr(
            values / 2
        )
        return cls(levels, values)

    def quantile(self, probability: Array) -> Array:
        return np.interp(probability, self.levels, self.values)


def low_rank(scatter: Array, weights: Array) -> tuple[Array, Array]:
    """Factors and a diagonal for the covariance, without the factors that chance would give."""
    weights = weights / weights.sum()
    variances = weights @ scatter**2
    # In units of the scatter and the data's noise together, so that what matters comes first.
    units = np.sqrt(variances + 0.3)
    _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * scatter / units, full_matrices=False)
    rank = min(RANK, len(sizes))
    level = np.sum(sizes[rank:] ** 2) / max(len(units) - rank, 1)
    chance = (
        level * (1 + np.sqrt(len(units) * (weights @ weights))) ** 2 if rank < len(units) else 0
    )
    factors = units[:, None] * axes[:rank].T * np.sqrt((sizes[:rank] ** 2 - chance).clip(min=0))
    return factors, (variances - np.sum(factors**2, axis=1)).clip(min=0)

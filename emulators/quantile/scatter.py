"""How runs stray from the quantile curve that each follows best.

The paper takes an epidemic to follow one quantile curve throughout. A run does not: one that starts
early is above the median while it grows and below it while it declines. Runs that die out stray
quite differently from those that take off, so only runs that resemble the data are consulted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from trajecta.emulators.calibration import ObservedValues, Summaries
from trajecta.emulators.gp import Array
from trajecta.emulators.quantile.emulator import QuantileEmulator

NEAREST_SHARE = 0.1
FEWEST_RUNS = 100
TRIED_LEVELS = ndtr(np.linspace(-2.5, 2.5, 51))


@dataclass(frozen=True, eq=False)
class Scatter:
    """Of runs about their points' quantile curves, on the link's scale."""

    typical: Array
    """The mean of the runs, ``(times,)``."""
    covariance: Array
    """``(times, times)``. It includes what the principal components leave out."""
    sizes: Array
    """Each run's sum of squares as a multiple of the mean, sorted. Most stray little, a few far."""

    def quantile(self, probability: Array) -> Array:
        """The prior of the multiple of `covariance` that the epidemic has: that of the runs."""
        sizes: Array = np.interp(probability, np.linspace(0, 1, len(self.sizes)), self.sizes)
        return sizes

    @classmethod
    def near(
        cls, observed: ObservedValues, emulator: QuantileEmulator, summaries: Summaries
    ) -> Scatter:
        """From the runs nearest to the data. ``emulator`` was fitted to ``summaries``."""
        response = emulator.response
        runs = response.link(np.vstack(summaries.runs))
        points = np.repeat(np.arange(len(summaries.x)), [len(each) for each in summaries.runs])
        count = max(round(NEAREST_SHARE * len(runs)), FEWEST_RUNS)
        nearest = np.argsort(observed.distances(response, runs), kind="stable")[:count]
        runs, basis = runs[nearest], emulator.basis
        # Each point's own quantiles: the emulator's error is counted elsewhere.
        curves = basis.curves(basis.weights.transpose(1, 2, 0))
        residuals, blend = np.empty_like(runs), basis.blend(TRIED_LEVELS)
        for point in np.unique(points[nearest]):
            its, tried = points[nearest] == point, blend @ curves[point]
            best = np.argmin(np.sum(tried**2, axis=1) - 2 * runs[its] @ tried.T, axis=1)
            residuals[its] = runs[its] - tried[best]
        squares = np.sum(residuals**2, axis=1) + 1e-300
        covariance = residuals.T @ residuals / len(residuals)
        return cls(runs.mean(axis=0), covariance, np.sort(squares) / squares.mean())

"""Replicate structure: many runs at few points cost no more than the points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp.linalg import Array


@dataclass(frozen=True, eq=False)
class Replicates:
    """Runs grouped by identical inputs. Points are sorted, so the runs' order does not matter."""

    points: Array
    """The distinct inputs, ``(m, d)``."""
    point_of: NDArray[np.intp]
    """Each run's row in `points`, ``(n,)``."""
    counts: NDArray[np.intp]
    """Runs per point, ``(m,)``."""

    @classmethod
    def of(cls, x: Array) -> Replicates:
        points, point_of, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
        return cls(points, point_of.reshape(-1), counts)

    def mean(self, values: Array) -> Array:
        """Per-point means ``(m, ...)`` of per-run values ``(n, ...)``."""
        totals = np.zeros((len(self.points), *values.shape[1:]))
        np.add.at(totals, self.point_of, values)
        return (totals.T / self.counts).T

    def deviations(self, values: Array) -> Array:
        """Per-run values ``(n, ...)`` less their point's mean."""
        return values - self.mean(values)[self.point_of]

    def variance(self, values: Array) -> Array:
        """Per-point sample variances, with divisor r - 1; NaN where a point has one run."""
        spread = self.mean(self.deviations(values) ** 2)
        correction = self.counts / np.where(self.counts > 1, self.counts - 1, np.nan)
        return (spread.T * correction).T

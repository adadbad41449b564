"""A GP as a linear model, so that its cost grows only in proportion to the runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.emulators.gp.linalg import Array


@dataclass(frozen=True, eq=False)
class Features:
    """A constant, the centred inputs, and Nyström's features of a Gaussian kernel.

    With standard normal weights on the last, their sum has that kernel near the centres.
    """

    middle: Array
    metric: Array
    """``(d, k)``. The kernel is exp(-|(a - b) @ metric|² / 2)."""
    centres: Array
    """``(m, k)``, after the metric."""
    whitener: Array

    @classmethod
    def spanning(cls, x: Array, metric: Array, most: int) -> Features:
        """The centres are chosen from ``x`` by pivoted Cholesky, each where least is explained."""
        middle = x.mean(axis=0)
        points = (x - middle) @ metric
        left, rows = np.ones(len(x)), np.zeros((min(most, len(x)), len(x)))
        chosen: list[int] = []
        for row in range(len(rows)):
            if left[pivot := int(np.argmax(left))] < 1e-9:
                break
            column = np.exp(-0.5 * np.sum((points - points[pivot]) ** 2, axis=1))
            rows[row] = (column - rows[:row, pivot] @ rows[:row]) / np.sqrt(left[pivot])
            left -= rows[row] ** 2
            chosen.append(pivot)
        root = np.triu(rows[: len(chosen), chosen])
        return cls(middle, metric, points[chosen], np.linalg.inv(root).astype(np.float64))

    def __call__(self, x: Array) -> Array:
        """``(n, 1 + d + m)``."""
        centred = x - self.middle
        points = centred @ self.metric
        kernel = points @ self.centres.T
        kernel -= 0.5 * np.sum(self.centres**2, axis=1)
        kernel -= 0.5 * np.sum(points**2, axis=1)[:, None]
        np.exp(kernel, out=kernel)
        return np.column_stack([np.ones(len(x)), centred, kernel @ self.whitener])

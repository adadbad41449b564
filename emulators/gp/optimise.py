"""Fitting hyperparameters by their analytic gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import Bounds, minimize

from trajecta.emulators.gp.linalg import Array


def maximise(
    objective: Callable[[Array], tuple[float, Array]],
    starts: Iterable[Array],
    *,
    low: Array,
    high: Array,
    iterations: int = 100,
    tolerance: float = 1e-7,
) -> Array:
    """The best point that L-BFGS-B reaches from any start. ``objective``: (value, gradient)."""

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        return -value, -gradient

    results = [
        minimize(
            loss,
            np.clip(start, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(low, high),
            options={"maxiter": iterations, "ftol": tolerance},
        )
        for start in starts
    ]
    best: Array = min(results, key=lambda result: result.fun).x
    return best

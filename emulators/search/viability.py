"""The chance that a run at x does not fail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.emulators.gp import GP, Array, Kernel, fit_gp
from trajecta.emulators.search.history import Window

LEAST_CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Viability:
    """A GP on the indicator of success. Its lengthscales learn which inputs bring failure on."""

    kernel: Kernel
    variance: float = 0.2
    nugget: float = 0.02

    @classmethod
    def fit(cls, window: Window) -> Viability:
        if len(window.failed) < 3:
            return cls(Kernel("matern12", np.full(window.runs.x.shape[1], 0.3)))
        gp, nugget = fit_gp(*_outcomes(window), family="matern12")
        return cls(gp.kernel, gp.variance, nugget)

    def condition(self, window: Window) -> Chances:
        if not len(window.failed):
            return Chances(None)
        x, y = _outcomes(window)
        noise = max(self.nugget, 1e-4)
        return Chances(GP.condition(self.kernel, x, y, variance=self.variance, noise=noise))


@dataclass(frozen=True, eq=False)
class Chances:
    gp: GP | None

    def __call__(self, x: Array) -> Array:
        return np.ones(len(x)) if self.gp is None else self.gp.mean(x).clip(LEAST_CHANCE, 1)


def _outcomes(window: Window) -> tuple[Array, Array]:
    x = np.vstack([window.runs.x, window.failed.x])
    return x, (np.arange(len(x)) < len(window.runs)).astype(np.float64)

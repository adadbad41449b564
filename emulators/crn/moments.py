"""The mean and variance over seeds at any x, from runs whose seeds were not chosen at random."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.crn.additive import AdditiveCRNGP, fit_additive
from trajecta.emulators.crn.runs import Runs
from trajecta.emulators.gp import Array

COMPONENTS = 6
DRAWS = 200
LOG_SPREAD_SD = 0.3
"""The sd of the log spread between seeds, per unit of distance from the middle of the runs."""


@dataclass(frozen=True, eq=False)
class SeedMoments:
    """An additive CRNGP on the principal components of log(1 + y), or of y if it can be negative.

    Seeds' effects are far from normal where outbreaks die out, so the moments are averages over the
    effects that were seen (Duan's smearing estimate).
    """

    gp: AdditiveCRNGP
    logged: bool
    centre: Array
    loadings: Array
    effects: Array
    """The fair runs less the surface, at unit spread, ``(runs, times)``."""

    @classmethod
    def fit(cls, runs: Runs, y: Array, *, fair: NDArray[np.bool_]) -> SeedMoments:
        """``y`` is (runs, times). A run is ``fair`` if its seed was picked blind."""
        logged = bool((y >= 0).all())
        y = np.log1p(y) if logged else y
        centre = y.mean(axis=0)
        left, sizes, right = np.linalg.svd(y - centre, full_matrices=False)
        kept = int(np.clip(np.count_nonzero(sizes > 1e-4 * sizes[0]), 1, COMPONENTS))
        scores = left[:, :kept] * np.sqrt(len(y))
        loadings = sizes[:kept, None] * right[:kept] / np.sqrt(len(y))
        gp = AdditiveCRNGP.condition(fit_additive(runs, scores), runs, scores)
        x = runs.x[fair]
        effects = y[fair] - centre - gp.mean(Runs.on_new_seed(x)) @ loadings
        return cls(gp, logged, centre, loadings, effects / gp.prior.spread(x)[:, None])

    def quantiles(self, x: Array, levels: list[float], rng: np.random.Generator) -> Array:
        """Posterior quantiles of the mean and of the variance, ``(2, levels, points, times)``."""
        prior = self.gp.prior
        surfaces, variances = self.gp.predict(Runs.on_new_seed(x))
        sds = np.sqrt((variances - prior.between_seeds(x)).clip(min=0))
        # One set of draws for all points, so that a point's answer does not depend on the others.
        normals, spread_errors = (
            rng.standard_normal((DRAWS, sds.shape[1])),
            rng.standard_normal((DRAWS, 1)),
        )
        weights = rng.dirichlet(np.ones(len(self.effects)), DRAWS)
        remoteness = np.linalg.norm(x - prior.centre, axis=1)
        result = np.empty((2, len(levels), len(x), len(self.centre)))
        for k, spread in enumerate(prior.spread(x)):
            surface = self.centre + (surfaces[k] + sds[k] * normals) @ self.loadings
            mean, variance = self._smear(surface, spread * self.effects, weights)
            variance *= np.exp(2 * LOG_SPREAD_SD * remoteness[k] * spread_errors)
            result[:, :, k] = np.quantile([mean, variance], levels, axis=1).swapaxes(0, 1)
        return result

    def _smear(self, surface: Array, effects: Array, weights: Array) -> tuple[Array, Array]:
        effects = np.exp(effects.clip(max=50)) if self.logged else effects
        mean = weights @ effects
        variance = (weights @ effects**2 - mean**2).clip(min=0)
        if not self.logged:
            return surface + mean, variance
        size = np.exp(surface.clip(max=100))
        return (size * mean - 1).clip(min=0), size**2 * variance

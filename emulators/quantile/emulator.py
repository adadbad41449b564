"""Quantile curves of a stochastic simulator at any input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from trajecta.emulators.calibration import Response, Style, Summaries
from trajecta.emulators.gp import Array
from trajecta.emulators.quantile.basis import QuantileBasis
from trajecta.emulators.quantile.weights import Hyperparameters, WeightGP

LEVELS = (0.05, 0.275, 0.5, 0.725, 0.95)
"""The paper's."""


@dataclass(frozen=True, eq=False)
class QuantileEmulator:
    response: Response
    basis: QuantileBasis
    gps: Sequence[WeightGP]

    @classmethod
    def fit(
        cls,
        summaries: Summaries,
        response: Response,
        *,
        rng: np.random.Generator,
        levels: Sequence[float] = LEVELS,
        components: int = 5,
        style: Style = "adaptive",
    ) -> QuantileEmulator:
        """``summaries`` holds the quantiles at ``levels``. Hyperparameters are at their mode."""
        basis = QuantileBasis.of(
            summaries, response, levels=np.array(levels), components=components, rng=rng
        )
        return cls.of(response, basis, [table.fit(style) for table in basis.tables()])

    @classmethod
    def of(
        cls, response: Response, basis: QuantileBasis, hyperparameters: Sequence[Hyperparameters]
    ) -> QuantileEmulator:
        pairs = zip(basis.tables(), hyperparameters, strict=True)
        return cls(response, basis, [WeightGP(table, hyper) for table, hyper in pairs])

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and variance ``(k, a, times)`` of every level's curve, on the link's scale."""
        means, covariances = self._weights(x)
        variances = np.diagonal(covariances, axis1=1, axis2=2).transpose(0, 2, 1).clip(min=0)
        basis = self.basis
        return self._curves(means), variances @ basis.components**2 + basis.truncation.diagonal()

    def at_level(self, x: Array, level: Array) -> tuple[Array, Array]:
        """At any ``level`` (k,) in (0, 1): the mean curve (k, times) and weights' variances (k, p).

        Curves are linear in the level's normal score between the fitted levels and beyond them,
        so curves that are in order at those levels are in order at all.
        """
        knots, score = ndtri(self.basis.levels), ndtri(level)
        below = np.searchsorted(knots[1:-1], score)
        share = (score - knots[below]) / (knots[below + 1] - knots[below])
        rows, blend = np.arange(len(x)), np.zeros((len(x), len(knots)))
        blend[rows, below], blend[rows, below + 1] = 1 - share, share
        means, covariances = self._weights(x)
        variances = np.einsum("ka,kabp,kb->kp", blend, covariances, blend).clip(min=0)
        return (blend[:, None] @ self._curves(means))[:, 0], variances

    def _weights(self, x: Array) -> tuple[Array, Array]:
        """Means ``(k, a, p)`` and covariances ``(k, a, a, p)``."""
        levels, size = len(self.basis.levels), len(self.gps)
        means = np.empty((len(x), levels, size))
        covariances = np.empty((len(x), levels, levels, size))
        for k, gp in enumerate(self.gps):
            means[..., k], covariances[..., k] = gp.predict(x)
        return means, covariances

    def _curves(self, weights: Array) -> Array:
        return np.sort(self.basis.centre + weights @ self.basis.components, axis=1)

"""Quantile curves of a stochastic simulator at any input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trajecta.emulators.calibration import Response, Style, Summaries
from trajecta.emulators.calibration.curves import DEVIATE_90
from trajecta.emulators.gp import Array
from trajecta.emulators.quantile.basis import QuantileBasis
from trajecta.emulators.quantile.weights import Hyperparameters, WeightGP

LEVELS = (0.05, 0.275, 0.5, 0.725, 0.95)
"""The paper's."""
FOLDS = 5
"""Of the cross-validation that sets `QuantileEmulator.widening`."""


@dataclass(frozen=True, eq=False)
class QuantileEmulator:
    response: Response
    basis: QuantileBasis
    gps: Sequence[WeightGP]
    widening: Array
    """By what each level's sd is multiplied, ``(a,)``.

    The processes' own sds are too small. They take as known some twenty hyperparameters each, which
    were fitted to the same points, and they leave out the sampling noise of a point's quantiles.
    """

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
        fitted = cls.of(response, basis, [table.fit(style) for table in basis.tables()])
        if style == "paper":
            return fitted
        return replace(fitted, widening=fitted._cross_validated_widening(summaries.curves, rng))

    @classmethod
    def of(
        cls,
        response: Response,
        basis: QuantileBasis,
        hyperparameters: Sequence[Hyperparameters],
        widening: Array | None = None,
    ) -> QuantileEmulator:
        pairs = zip(basis.tables(), hyperparameters, strict=True)
        gps = [WeightGP(table, hyper) for table, hyper in pairs]
        return cls(
            response, basis, gps, np.ones_like(basis.levels) if widening is None else widening
        )

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and variance ``(k, a, times)`` of every level's curve, on the link's scale."""
        means, covariances = self._weights(x)
        variances = np.diagonal(covariances, axis1=1, axis2=2).transpose(0, 2, 1).clip(min=0)
        variances = variances @ self.basis.components**2 + self.basis.truncation.diagonal()
        return self.basis.curves(means), variances * self.widening[:, None] ** 2

    def at_level(self, x: Array, level: Array) -> tuple[Array, Array]:
        """At any ``level`` (k,): the mean curve (k, times) and the weights' variances (k, p)."""
        blend = self.basis.blend(level)
        means, covariances = self._weights(x)
        widened = blend * self.widening
        variances = np.einsum("ka,kabp,kb->kp", widened, covariances, widened).clip(min=0)
        return (blend[:, None] @ self.basis.curves(means))[:, 0], variances

    def _cross_validated_widening(self, quantiles: Array, rng: np.random.Generator) -> Array:
        """The least that puts 90% of each level's held-out ``quantiles`` inside their intervals.

        Each fold refits the hyperparameters. Were they kept, they would remember its points.
        """
        basis, link = self.basis, self.response.link
        folds = rng.permutation(len(basis.x)) % FOLDS
        errors, variances = np.empty((2, *quantiles.shape))
        for fold in np.unique(folds):
            held, rest = folds == fold, basis[folds != fold]
            pairs = zip(rest.tables(), self.gps, strict=True)
            refitted = [table.climb([gp.hyperparameters]) for table, gp in pairs]
            mean, variances[held] = self.of(self.response, rest, refitted).moments(basis.x[held])
            errors[held] = link(self.response.natural(mean)) - link(quantiles[held])
        # A time at which all runs are equal is predicted exactly, and says nothing of the others.
        varies = np.ptp(quantiles, axis=(0, 1)) > 0
        if not (varies.any() and self.gps):
            return self.widening
        scores = np.abs(errors[..., varies]) / np.sqrt(variances[..., varies].clip(min=1e-300))
        widening: Array = np.quantile(scores, 0.9, axis=(0, 2)) / DEVIATE_90
        return widening.clip(min=1)

    def _weights(self, x: Array) -> tuple[Array, Array]:
        """Means ``(k, a, p)`` and covariances ``(k, a, a, p)``."""
        levels, size = len(self.basis.levels), len(self.gps)
        means = np.empty((len(x), levels, size))
        covariances = np.empty((len(x), levels, levels, size))
        for k, gp in enumerate(self.gps):
            means[..., k], covariances[..., k] = gp.predict(x)
        return means, covariances

"""Many outputs on one GP's features, each output smoothed as much as its own evidence says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.emulators.gp import Array
from trajecta.emulators.gp.features import Features

PENALTIES = np.geomspace(1e-7, 1e3, 21)
"""The ratios of noise to signal that are tried."""


@dataclass(frozen=True, eq=False)
class Smoother:
    """A linear model in features that are turned so that its weights are independent."""

    features: Features
    middle: Array
    turn: Array
    mean: Array
    weights: Array
    """``(features, outputs)``, as is `doubts`."""
    doubts: Array
    """The weights' posterior variances, over their output's noise variance."""
    signals: Array
    """Each output's prior variance of the GP, over its noise variance."""
    total: float
    """The sum of the runs' precisions."""
    noise: Array
    """Each output's variance about the fit, at a run of precision 1."""
    residuals: Array
    """``(runs, outputs)``, each enlarged by as much as the fit has drawn it in."""
    evidence: float

    @classmethod
    def fit(
        cls, features: Features, x: Array, y: Array, precisions: Array, slope: float
    ) -> Smoother:
        """``slope`` is the prior sd of the linear terms, over that of the GP."""
        total, root = float(precisions.sum()), np.sqrt(precisions)[:, None]
        design = features(x)[:, 1:]
        middle, mean = precisions @ design / total, precisions @ y / total
        scales = np.where(np.arange(design.shape[1]) < x.shape[1], slope, 1.0)
        design = root * (design - middle) * scales
        strengths, axes = np.linalg.eigh(design.T @ design)
        strengths, design, values = strengths.clip(min=0), design @ axes, root * (y - mean)
        pulls, shrinking = design.T @ values, 1 / (strengths + PENALTIES[:, None])
        squares = np.sum(values**2, axis=0)
        left = (squares - shrinking @ pulls**2).clip(min=1e-10 * squares + 1e-12)
        volumes = np.log1p(strengths / PENALTIES[:, None]).sum(axis=1, keepdims=True)
        evidence = -0.5 * ((len(x) - 1) * np.log(left) + volumes)
        best = evidence.argmax(axis=0), np.arange(y.shape[1])
        doubts = shrinking[best[0]].T
        drawn_in = (design**2 @ doubts + root**2 / total).clip(max=1 - 1e-7)
        residuals = (values - design @ (doubts * pulls)) / root / np.sqrt(1 - drawn_in)
        noise = left[best] / (len(x) - 1)
        turn = scales[:, None] * axes
        fitted = mean, doubts * pulls, doubts, 1 / PENALTIES[best[0]], total, noise, residuals
        return cls(features, middle, turn, *fitted, float(evidence[best].sum()))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean ``(k, outputs)``, and its variance ``(k,)`` as a multiple of the noise's."""
        design, beyond = self._design(x)
        # Outputs count as far as their noise is not drowned by the data's, which is 1.
        shares = self.noise / (self.noise + 1)
        shares /= shares.sum()
        doubt = (
            1 / self.total + design**2 @ (self.doubts @ shares) + beyond * (self.signals @ shares)
        )
        return self.mean + design @ self.weights, doubt

    def errors(self, x: Array, count: int, rng: np.random.Generator) -> Array:
        """Joint draws ``(count, k, outputs)`` of the mean's error, in sds of its output's noise."""
        design, beyond = self._design(x)
        weights = np.sqrt(self.doubts) * rng.standard_normal((count, *self.doubts.shape))
        levels = rng.standard_normal((count, 1, len(self.mean)))
        errors: Array = levels * np.sqrt(1 / self.total + np.outer(beyond, self.signals))
        return errors + design @ weights

    def _design(self, x: Array) -> tuple[Array, Array]:
        """The turned features, and the share of the GP's variance that they leave out."""
        features = self.features(x)[:, 1:]
        beyond = (1 - np.sum(features[:, x.shape[1] :] ** 2, axis=1)).clip(min=0)
        return (features - self.middle) @ self.turn, beyond


def linear_slopes(x: Array, y: Array, weights: Array, penalty: float = 1e-3) -> Array:
    """Of a weighted ridge regression, ``(d, outputs)``."""
    centred = x - weights @ x / weights.sum()
    gram = (centred.T * weights) @ centred + penalty * np.eye(x.shape[1])
    slopes: Array = np.linalg.solve(gram, (centred.T * weights) @ y).astype(np.float64)
    return slopes

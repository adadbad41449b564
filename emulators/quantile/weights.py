"""The GP of one component's weight over inputs θ and quantile levels α.

Every point has every level, so the covariance of the table of weights is

    K(θ) ⊗ B(α) + diag(s²) ⊗ N,

where s² is inversely proportional to a point's replicates. Dividing the rows by s and whitening
the columns by N leaves a Kronecker product plus the identity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from trajecta.emulators.calibration import InputKernel, Style
from trajecta.emulators.calibration.kernel import LengthscalePrior
from trajecta.emulators.gp import Array, Cholesky, Kernel, Kronecker, maximise
from trajecta.emulators.gp.linalg import kronecker_log_likelihood
from trajecta.emulators.sampling import Gamma, TargetDensity

PRECISION = Gamma(5, 5)
NUGGET_PRECISION = Gamma(3, 0.003)
TILT_SD = np.array([1.0, 2.0])


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    kernel: InputKernel
    level_lengthscale: float
    precision: float
    """λw"""
    nugget_precision: float
    """λwε"""
    tilt: Array
    """The slope and curvature of the process's log sd in α; empty for the paper's kernel.

    Low quantiles, where outbreaks die out, vary far more with the inputs than high ones.
    """

    @property
    def vector(self) -> Array:
        """As an optimiser sees them."""
        logs = np.log([self.level_lengthscale, self.precision, self.nugget_precision])
        return np.concatenate([self.kernel.vector, logs, self.tilt])

    def at(self, vector: Array) -> Hyperparameters:
        size = len(self.kernel.vector)
        level, precision, nugget = np.exp(vector[size : size + 3])
        kernel = self.kernel.at(vector[:size])
        return Hyperparameters(kernel, level, precision, nugget, vector[size + 3 :])

    def with_draw(self, values: Array) -> Hyperparameters:
        """With the paper's hyperparameters replaced by a draw from `Weights.target`."""
        kernel = replace(self.kernel, lengthscales=values[:-3])
        return Hyperparameters(kernel, values[-3], values[-2], values[-1], self.tilt)

    def bounds(self) -> tuple[Array, Array]:
        low, high = self.kernel.bounds()
        tilt = np.full(len(self.tilt), 8.0)
        return np.r_[low, -3, -8, -3, -tilt], np.r_[high, 4, 4, 14, tilt]

    def log_prior(self) -> tuple[float, Array]:
        """Of `vector`, with its gradient."""
        density, kernel = self.kernel.log_prior()
        level, level_slope = LengthscalePrior.log_density(np.log([self.level_lengthscale]))
        slopes = []
        for prior, value in (PRECISION, self.precision), (NUGGET_PRECISION, self.nugget_precision):
            density += prior.shape * np.log(value) - prior.rate * value
            slopes.append(prior.shape - prior.rate * value)
        tilt_slope = -self.tilt / TILT_SD[: len(self.tilt)] ** 2
        density += level + 0.5 * float(self.tilt @ tilt_slope)
        return density, np.concatenate([kernel, level_slope, slopes, tilt_slope])


@dataclass(frozen=True, eq=False)
class Weights:
    """One component's weights at the design's points and levels."""

    x: Array
    """``(m, d)``"""
    levels: Array
    """``(a,)``"""
    values: Array
    """``(m, a)``"""
    sampling_noise: Array
    """``(a, a)``"""
    spreads: Array
    """s, ``(m,)``."""

    def fit(self, style: Style) -> Hyperparameters:
        """The hyperparameters at their posterior mode."""
        tilt = np.zeros(0 if style == "paper" else 2)
        kernels = InputKernel.starts(style, self.x, self.values, directions=1)
        return self.climb([Hyperparameters(kernel, 1.0, 1.0, 50.0, tilt) for kernel in kernels])

    def climb(self, starts: Sequence[Hyperparameters]) -> Hyperparameters:
        """The highest of the modes that are reached from ``starts``."""

        def objective(start: Hyperparameters, vector: Array) -> tuple[float, Array]:
            gp = WeightGP(self, start.at(vector))
            prior, slope = gp.hyperparameters.log_prior()
            return gp.log_likelihood() + prior, gp.gradient() + slope

        found = []
        for start in starts:
            low, high = start.bounds()
            log_density = partial(objective, start)
            best = maximise(log_density, [start.vector], low=low, high=high, tolerance=1e-5)
            found.append((log_density(best)[0], start.at(best)))
        return max(found, key=lambda pair: pair[0])[1]

    def target(self, fitted: Hyperparameters) -> TargetDensity:
        """The posterior of the lengthscales of θ and α, λw and λwε. The rest stay as fitted."""

        def log_likelihood(draws: Array) -> Array:
            gps = (WeightGP(self, fitted.with_draw(values)) for values in draws)
            return np.array([gp.log_likelihood() for gp in gps])

        lengthscales = [LengthscalePrior()] * (self.x.shape[1] + 1)
        return TargetDensity([*lengthscales, PRECISION, NUGGET_PRECISION], log_likelihood)

    @cached_property
    def row_weights(self) -> Array:
        """What dividing the table's rows by s does to their covariance, ``(m, m)``."""
        return 1 / np.outer(self.spreads, self.spreads)

    @cached_property
    def scores(self) -> Array:
        """The levels as normal scores that span 1, ``(a, 1)``. A normal's are linear in them."""
        scores: Array = ndtri(self.levels)[:, None]
        return scores / np.ptp(scores)


class WeightGP:
    """The process at given hyperparameters, conditioned on a table of weights."""

    def __init__(self, table: Weights, hyperparameters: Hyperparameters) -> None:
        self.table = table
        self.hyperparameters = hyper = hyperparameters
        self._features = hyper.kernel.features(table.x)
        self._powers = table.scores ** np.arange(1, len(hyper.tilt) + 1)
        sds = np.exp(self._powers @ hyper.tilt) / np.sqrt(hyper.precision)
        self._level_scale = sds[:, None] * sds
        self._level_kernel = Kernel(hyper.kernel.family, np.array([hyper.level_lengthscale]))
        self._between_levels = self._level_scale * self._level_kernel(table.scores)
        self._nugget = np.eye(len(sds)) / hyper.nugget_precision
        # The paper's nugget stands for the sampling noise too.
        noise = self._nugget + (table.sampling_noise if len(hyper.tilt) else 0.0)
        self._whitener = Cholesky.of(noise).whitener()
        self._rows = hyper.kernel.on_features(self._features)
        self._rows *= table.row_weights
        self._columns = self._whitener @ self._between_levels @ self._whitener.T
        self._white = table.values @ self._whitener.T / table.spreads[:, None]

    def log_likelihood(self) -> float:
        points, levels = self._white.shape
        jacobian = points * np.log(self._whitener.diagonal()).sum()
        jacobian -= levels * np.log(self.table.spreads).sum()
        return kronecker_log_likelihood(self._rows, self._columns, self._white) + float(jacobian)

    def gradient(self) -> Array:
        """Of `log_likelihood` in `Hyperparameters.vector`."""
        hyper, whitener, covariance = self.hyperparameters, self._whitener, self._covariance
        rows, columns, _ = covariance.sensitivity(self._white)
        columns = whitener.T @ columns @ whitener
        kernel = hyper.kernel.gradient(self.table.x, rows * self.table.row_weights)
        level = self._level_kernel.gradient(self.table.scores, columns * self._level_scale)
        log_sds = 2 * np.sum(columns * self._between_levels, axis=1)
        loadings = np.sum((whitener.T @ covariance.column_vectors) ** 2, axis=0)
        squares = np.sum((covariance.solve(self._white) @ whitener) ** 2)
        nugget = 0.5 * (squares - np.sum(loadings / covariance.spectrum))
        precisions = [-0.5 * log_sds.sum(), -nugget / hyper.nugget_precision]
        return np.concatenate([kernel, level, precisions, log_sds @ self._powers])

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean ``(k, a)`` and covariance ``(k, a, a)`` at every level, less sampling noise."""
        kernel = self.hyperparameters.kernel
        rotate, to_mean, to_levels, precisions = self._predictor
        rotated = kernel.on_features(kernel.features(x), self._features) @ rotate
        explained = (to_levels * (rotated**2 @ precisions)[:, None]) @ to_levels.T
        return rotated @ to_mean, self._between_levels + self._nugget - explained

    @cached_property
    def _covariance(self) -> Kronecker:
        return Kronecker.of(self._rows, self._columns, noise=1.0)

    @cached_property
    def _predictor(self) -> tuple[Array, Array, Array, Array]:
        covariance = self._covariance
        precisions = 1 / covariance.spectrum
        to_levels = self._between_levels @ self._whitener.T @ covariance.column_vectors
        to_mean = (covariance.rotate(self._white) * precisions) @ to_levels.T
        return covariance.row_vectors / self.table.spreads[:, None], to_mean, to_levels, precisions

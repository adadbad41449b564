"""Gaussian-process regression with a linear trend (universal kriging)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trajecta.emulators.gp.kernels import Family, Kernel
from trajecta.emulators.gp.linalg import LOG_2PI, Array, Cholesky
from trajecta.emulators.gp.optimise import maximise


@dataclass(frozen=True, eq=False)
class GP:
    """``y = h(x)'β + f(x) + ε`` conditioned on data, with a flat prior on β integrated out.

    ``f`` has covariance ``variance * kernel``. A *basis* is the matrix ``(n, p)`` of ``h(x)``; left
    out it is a constant, and with no columns the mean is zero.
    """

    kernel: Kernel
    variance: float
    x: Array
    coefficients: Array
    """The generalised least-squares β, ``(p,)``."""
    residuals: Array
    factor: Cholesky
    """Of the data's covariance K."""
    white_basis: Array
    trend_factor: Cholesky
    """Of β's precision, ``H'K⁻¹H``."""

    @classmethod
    def condition(
        cls,
        kernel: Kernel,
        x: Array,
        y: Array,
        *,
        variance: float,
        noise: float | Array,
        basis: Array | None = None,
    ) -> GP:
        """Condition on ``y`` (n,) at ``x`` (n, d). ``noise`` is ε's variance, one or per point."""
        if y.shape != (len(x),):
            raise ValueError(f"Expected y of shape ({len(x)},), got {y.shape}.")
        basis = np.ones((len(x), 1)) if basis is None else basis
        covariance = variance * kernel(x)
        covariance[np.diag_indices_from(covariance)] += noise
        factor = Cholesky.of(covariance)
        white_basis = factor.whiten(basis)
        trend_factor = Cholesky.of(white_basis.T @ white_basis)
        coefficients = trend_factor.solve(white_basis.T @ factor.whiten(y))
        residuals = y - basis @ coefficients
        return cls(kernel, variance, x, coefficients, residuals, factor, white_basis, trend_factor)

    @property
    def log_likelihood(self) -> float:
        """The restricted likelihood (REML)."""
        trend = len(self.coefficients) * LOG_2PI - self.trend_factor.log_determinant
        return self.factor.log_likelihood(self.residuals) + 0.5 * trend

    def gradient(self) -> tuple[Array, float, Array]:
        """Of `log_likelihood`: in the log lengthscales, the log variance and each point's noise."""
        sensitivity = self._sensitivity
        return (
            self.variance * self.kernel.gradient(self.x, sensitivity),
            self.variance * float(np.sum(sensitivity * self.kernel(self.x))),
            np.diag(sensitivity),
        )

    def input_gradient(self) -> Array:
        """Of `log_likelihood` in the inputs ``(n, d)``, with the basis held fixed."""
        return self.variance * self.kernel.input_gradient(self.x, self._sensitivity)

    def mean(self, x: Array, *, basis: Array | None = None) -> Array:
        """The posterior mean ``(m,)`` at ``x`` (m, d)."""
        weights = self.variance * self.factor.solve(self.residuals)
        return self._basis(x, basis) @ self.coefficients + self.kernel(x, self.x) @ weights

    def predict(self, x: Array, *, basis: Array | None = None) -> tuple[Array, Array]:
        """The posterior mean and variance, each ``(m,)``, without the noise."""
        mean, explained, unknown_trend = self._project(x, basis)
        variance = self.variance - np.sum(explained**2, axis=0) + np.sum(unknown_trend**2, axis=0)
        return mean, variance.clip(min=0)

    def predict_jointly(self, x: Array, *, basis: Array | None = None) -> tuple[Array, Array]:
        """The posterior mean ``(m,)`` and covariance ``(m, m)``, without the noise."""
        mean, explained, unknown_trend = self._project(x, basis)
        prior = self.variance * self.kernel(x)
        return mean, prior - explained.T @ explained + unknown_trend.T @ unknown_trend

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each ``y`` less its prediction from the others, and that error's variance with noise."""
        precision = np.diag(self._residual_precision())
        return self.factor.solve(self.residuals) / precision, 1 / precision

    @cached_property
    def _sensitivity(self) -> Array:
        solved = self.factor.solve(self.residuals)
        return 0.5 * (np.outer(solved, solved) - self._residual_precision())

    def _residual_precision(self) -> Array:
        """``K⁻¹ - K⁻¹H (H'K⁻¹H)⁻¹ H'K⁻¹``."""
        inverse = self.factor.inverse()
        trend = self.trend_factor.whiten((self.factor.lower @ self.white_basis).T @ inverse)
        return inverse - trend.T @ trend

    def _project(self, x: Array, basis: Array | None) -> tuple[Array, Array, Array]:
        basis = self._basis(x, basis)
        explained = self.factor.whiten(self.variance * self.kernel(self.x, x))
        mean = basis @ self.coefficients + explained.T @ self.factor.whiten(self.residuals)
        return mean, explained, self.trend_factor.whiten(basis.T - self.white_basis.T @ explained)

    def _basis(self, x: Array, basis: Array | None) -> Array:
        basis = np.ones((len(x), 1)) if basis is None else basis
        expected = (len(x), len(self.coefficients))
        if basis.shape != expected:
            raise ValueError(f"Expected a basis of shape {expected}, got {basis.shape}.")
        return basis


def fit_gp(x: Array, y: Array, *, family: Family = "matern52") -> tuple[GP, float]:
    """The GP and its noise variance, fitted by REML to ``y`` (n,) at ``x`` in the unit cube."""
    inputs = x.shape[1]
    scale = float(np.var(y)) or 1.0

    def build(point: Array) -> tuple[GP, float]:
        variance, nugget = scale * np.exp(point[inputs:])
        kernel = Kernel(family, np.exp(point[:inputs]))
        return GP.condition(kernel, x, y, variance=variance, noise=nugget), float(nugget)

    def objective(point: Array) -> tuple[float, Array]:
        gp, nugget = build(point)
        lengthscales, variance, noises = gp.gradient()
        return gp.log_likelihood, np.r_[lengthscales, variance, nugget * noises.sum()]

    def pack(lengthscale: float, variance: float, nugget: float) -> Array:
        return np.log(np.array([*[lengthscale] * inputs, variance, nugget], dtype=np.float64))

    starts = [pack(0.3, 1.0, 1e-3), pack(1.0, 1.0, 0.1)]
    return build(maximise(objective, starts, low=pack(0.02, 1e-6, 1e-8), high=pack(50, 1e4, 10)))

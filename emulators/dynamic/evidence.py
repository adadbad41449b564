"""The second stage: the likelihood of a series ``z_t = y_t(η) + ε``, given the trained emulator.

The emulator's covariance over time is one matrix times a number that depends on η. One rotation
therefore makes the residuals independent for every η and σ². This gives what a Kalman filter over
the trajectory would, at any set of times and with no loop.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np

from trajecta.emulators.calibration import Curves, ErrorModel, ObservedValues
from trajecta.emulators.dynamic.emulator import DynamicEmulator
from trajecta.emulators.dynamic.errors import UnknownVariance
from trajecta.emulators.dynamic.filter import LEAST_VARIANCE
from trajecta.emulators.gp import Array, Cholesky
from trajecta.emulators.gp.linalg import LOG_2PI
from trajecta.emulators.sampling import Prior

Lags = Literal["integrated", "observed"]


class DynamicEvidence:
    """With ``lags="observed"``, past observations stand in for the trajectory, as in the paper.

    There is then no most probable curve, so any noise is taken as the normal that matches it.
    """

    def __init__(
        self,
        emulator: DynamicEmulator,
        observed: ObservedValues,
        *,
        errors: ErrorModel | None = None,
        lags: Lags = "integrated",
    ) -> None:
        response = emulator.response
        self._emulator, self._observed, self._lags = emulator, observed, lags
        self._errors = (errors or UnknownVariance()).errors(observed.values, response)
        self._root, self._emulator_share = _error_root(emulator)
        whitener = self._errors.factor.whitener()
        seen = whitener @ observed.jacobian(response, emulator.data.centre) @ self._root
        covariance = seen @ seen.T
        spectrum, vectors = np.linalg.eigh(covariance)
        self._spectrum, self._seen = spectrum.clip(min=0), vectors.T @ seen
        self._rotation, self._axes = whitener.T @ vectors, (self._errors.factor.lower @ vectors).T
        self._to_independent, self._variances = self._rotation, self._spectrum
        if lags == "observed":
            # Each value less its prediction from those before it, were they free of noise.
            factor = Cholesky.of(covariance)
            sds = factor.lower.diagonal()
            self._to_independent = whitener.T @ factor.whitener().T * sds
            self._variances = sds**2

    @property
    def unknowns(self) -> Mapping[str, Prior]:
        """Those of the errors, such as σ²."""
        return self._errors.unknowns

    def log_likelihood(self, x: Array, own: Array) -> Array:
        _, residuals, size = self._terms(x)
        residuals, error = residuals @ self._to_independent, self._errors.multiple(x, own)
        variances = size * self._variances + error
        terms = residuals**2 / variances + np.log(variances) + LOG_2PI
        density: Array = -0.5 * (terms.sum(axis=1) + self._errors.factor.log_determinant)
        if self._lags == "integrated":
            density += self._errors.correction(residuals * error / variances, self._axes, x, own)
        return density

    def curves(self, x: Array, own: Array, rng: np.random.Generator) -> Curves:
        response, error = self._emulator.response, self._errors.multiple(x, own)
        mean, residuals, size = self._terms(x)
        # A draw from the prior, corrected by what it gets wrong, is a draw from the posterior.
        shocks = np.sqrt(size) * rng.standard_normal((len(x), self._root.shape[1]))
        errors, fresh = np.sqrt(error) * rng.standard_normal((2, *residuals.shape))
        missed = residuals @ self._rotation - shocks @ self._seen.T - errors
        shocks += size * (missed / (size * self._spectrum + error)) @ self._seen
        linked = mean + shocks @ self._root.T
        seen = self._observed.expected(response, linked, x)
        curves = response.natural(linked)
        replicated = response.link.inverse(seen + fresh @ self._axes)
        return Curves(curves, np.zeros_like(curves), curves, replicated)

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        """The mean curve, the residuals, and the multiple ``(k, 1)`` of the covariance."""
        mean, uncertainty = self._emulator.predict(self._observed.simulator_inputs(x))
        residuals = self._errors.data - self._observed.expected(self._emulator.response, mean, x)
        own, rest = self._emulator_share
        return mean, residuals, own * uncertainty[:, None] + rest


def _error_root(emulator: DynamicEmulator) -> tuple[Array, tuple[float, float]]:
    """A root R of the errors' covariance over time, and (a, b): at x it is ``(a u(x) + b) R R'``.

    A stochastic simulator's runs scatter about the curve that is emulated. The sum of that and the
    emulator's error keeps its shape at a typical x, and its total variance at every x.
    """
    scatter = emulator.data.scatter
    if np.trace(scatter) < LEAST_VARIANCE:
        return emulator.root, (1.0, 0.0)
    x = emulator.data.x
    typical = float(np.median(emulator.predict((x + np.roll(x, 1, axis=0)) / 2)[1]))
    covariance = typical * emulator.root @ emulator.root.T + scatter
    values, vectors = np.linalg.eigh(covariance)
    total = float(np.trace(covariance))
    shares = float(np.sum(emulator.root**2)) / total, float(np.trace(scatter)) / total
    return vectors * np.sqrt(values.clip(min=0)), shares

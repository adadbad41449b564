"""The second stage: the likelihood of a series ``z_t = y_t(η) + ε``, given the trained emulator.

The emulator's covariance over time is one matrix times a number that depends on η. One rotation
therefore makes the residuals independent for every η and σ². This gives what a Kalman filter over
the trajectory would, at any set of times and with no loop.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d

from trajecta.emulators.calibration import Curves, ObservedValues
from trajecta.emulators.dynamic.emulator import DynamicEmulator
from trajecta.emulators.dynamic.filter import LEAST_VARIANCE
from trajecta.emulators.gp import Array, Cholesky
from trajecta.emulators.gp.linalg import LOG_2PI
from trajecta.emulators.links import Link
from trajecta.emulators.sampling import InverseGamma, Prior

Lags = Literal["integrated", "observed"]


NOISE = InverseGamma(2.05, 1.05)
"""The paper's prior on σ²."""


class DynamicEvidence:
    """With ``lags="observed"``, past observations stand in for the trajectory, as in the paper.

    ``noise`` is the prior of σ² for log counts. On another scale it is stretched to mean as much.
    With ``counts``, small values are noisier by their Poisson error; without, all are alike.
    """

    def __init__(
        self,
        emulator: DynamicEmulator,
        observed: ObservedValues,
        *,
        lags: Lags = "integrated",
        noise: InverseGamma = NOISE,
        counts: bool = False,
    ) -> None:
        data, response = emulator.data, emulator.response
        self._emulator, self._observed = emulator, observed
        self._data = response.link(observed.values)
        typical = np.abs(observed.values).mean(keepdims=True)
        log_unit = float((typical * response.link.slope(typical))[0]) or 1.0
        self._noise = InverseGamma(noise.shape, noise.scale * log_unit**2)
        self._spreads = np.ones(len(self._data))
        if counts:
            # Counting error is measured against the σ² that would be left were it the only error.
            rest = self._noise.scale / (noise.shape + len(self._data) / 2)
            variances, bias = _counting_error(observed.values, response.link)
            self._data, self._spreads = self._data - bias, np.sqrt(1 + variances / rest)
        self._root, self._emulator_share = _error_root(emulator)
        self._seen = observed.jacobian(response, data.centre) @ self._root / self._spreads[:, None]
        covariance = self._seen @ self._seen.T
        spectrum, self._vectors = np.linalg.eigh(covariance)
        self._spectrum = spectrum.clip(min=0)
        self._rotation, self._variances = self._vectors, self._spectrum
        if lags == "observed":
            # Each value less its prediction from those before it, were they free of noise.
            factor = Cholesky.of(covariance)
            sds = factor.lower.diagonal()
            self._rotation, self._variances = factor.whitener().T * sds, sds**2

    @property
    def unknowns(self) -> Mapping[str, Prior]:
        """σ²"""
        return {"noise_variance": self._noise}

    def log_likelihood(self, x: Array, own: Array) -> Array:
        _, residuals, size = self._terms(x)
        variances = size * self._variances + own
        terms = (residuals @ self._rotation) ** 2 / variances + np.log(variances) + LOG_2PI
        density: Array = -0.5 * terms.sum(axis=1) - np.log(self._spreads).sum()
        return density

    def curves(self, x: Array, own: Array, rng: np.random.Generator) -> Curves:
        response = self._emulator.response
        mean, residuals, size = self._terms(x)
        # A draw from the prior, corrected by what it gets wrong, is a draw from the posterior.
        shocks = np.sqrt(size) * rng.standard_normal((len(x), self._root.shape[1]))
        missed = residuals - shocks @ self._seen.T - rng.normal(0, np.sqrt(own), residuals.shape)
        solved = (missed @ self._vectors / (size * self._spectrum + own)) @ self._vectors.T
        linked = mean + (shocks + size * solved @ self._seen) @ self._root.T
        seen = self._observed.expected(response, linked, x)
        curves = response.natural(linked)
        replicated = response.link.inverse(rng.normal(seen, np.sqrt(own) * self._spreads))
        return Curves(curves, np.zeros_like(curves), curves, replicated)

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        """The mean curve, scaled residuals, and the multiple ``(k, 1)`` of the covariance."""
        mean, uncertainty = self._emulator.predict(self._observed.simulator_inputs(x))
        residuals = self._data - self._observed.expected(self._emulator.response, mean, x)
        own, rest = self._emulator_share
        return mean, residuals / self._spreads, own * uncertainty[:, None] + rest


def _counting_error(values: Array, link: Link) -> tuple[Array, Array | float]:
    """The variance and bias that Poisson noise gives each value on the link's scale.

    Means are taken from the neighbours too, or values that are low by chance would count less.
    """
    means = uniform_filter1d(values, 5, mode="nearest").clip(min=0)
    variances = (means + link.offset) * link.slope(means) ** 2
    return variances, -0.5 * means * link.slope(means) ** 2 if link.name == "log" else 0.0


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

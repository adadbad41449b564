"""The likelihood of a series: ``y = η(θ, α) + s + δ + ε`` (the paper's equations 1, 5 and 6).

The weights at (θ, α), the run's scatter s about that curve and the discrepancy's coefficients are
normal, so all are integrated out and drawn afterwards. The sampler then has only θ, α and the sizes
of s, δ and ε to explore.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from trajecta.emulators.calibration import Curves, ErrorModel, ObservedValues
from trajecta.emulators.gp import Array
from trajecta.emulators.gp.linalg import LOG_2PI
from trajecta.emulators.quantile.emulator import QuantileEmulator
from trajecta.emulators.quantile.scatter import Scatter
from trajecta.emulators.sampling import Gamma, Prior, Uniform

DISCREPANCY_PRECISION = Gamma(1, 0.001)
LEAST_DISCREPANCY_PRECISION = 1e-3
"""δ is then 30 times as wide as the ensemble. Far wider, and rounding swamps the likelihood."""


def kernel_basis(times: Array, width: float | None = None) -> Array:
    """Normal kernels ``(q, times)`` with sd ``width``, two thirds of that apart.

    The default width is a third of the span, as is the paper's 18 weeks. The kernels' squares sum
    to at most 1 at any time.
    """
    span = float(times[-1] - times[0])
    if span == 0:
        return np.ones((1, 1))
    width = width or span / 3
    spacing = 2 / 3 * width
    count = math.ceil(span / spacing) + 2
    centres = times[0] + span / 2 + spacing * (np.arange(count) - (count - 1) / 2)
    kernels: Array = np.exp(-0.5 * ((times - centres[:, None]) / width) ** 2)
    return kernels / math.sqrt(np.sum(kernels**2, axis=0).max())


class _Terms(NamedTuple):
    """For each of k draws of the unknowns. The data's n axes are rotated."""

    mean: Array
    """The emulator's curve, ``(k, times)``."""
    residuals: Array
    """``(k, n)``"""
    sds: Array
    """The prior sds of the weights, and then of δ's coefficients."""
    error: Array
    """The multiple of Σy, ``(k, 1)``."""
    scatter: Array | float
    """That of the scatter's covariance."""
    noise: Array
    """The variances of the error and the scatter together, ``(k, n)``."""


class QuantileEvidence:
    """``discrepancy`` is δ's basis ``(q, times)``, in sds of the ensemble, or None for no δ.

    With no ``scatter`` the epidemic follows one quantile curve throughout, as in the paper.
    """

    def __init__(
        self,
        emulator: QuantileEmulator,
        observed: ObservedValues,
        *,
        errors: ErrorModel,
        discrepancy: Array | None,
        scatter: Scatter | None = None,
    ) -> None:
        basis, response = emulator.basis, emulator.response
        self._emulator, self._observed, self._scatter = emulator, observed, scatter
        self._errors = errors.errors(observed.values, response)
        self._of_errors = slice(1, 1 + len(self._errors.unknowns))
        spread = np.sqrt(np.mean(np.sum(basis.components**2, axis=0) + basis.truncation.diagonal()))
        self._kernels = basis.components[:0] if discrepancy is None else spread * discrepancy
        variances, axes = np.linalg.eigh(scatter.covariance if scatter else basis.truncation)
        self._root = (axes * np.sqrt(variances.clip(min=0))).T
        typical = scatter.typical if scatter else basis.centre.mean(axis=0)
        # In one rotation Σy is the identity and the scatter is diagonal, whatever their sizes are.
        whitener = self._errors.factor.whitener()
        seen = (whitener @ observed.jacobian(response, typical)).T
        strays = self._root @ seen
        spectrum, vectors = np.linalg.eigh(strays.T @ strays)
        self._spectrum, self._strays = spectrum.clip(min=0), strays @ vectors
        self._rotation, self._axes = whitener.T @ vectors, (self._errors.factor.lower @ vectors).T
        self._loadings = np.vstack([basis.components, self._kernels]) @ seen @ vectors

    @property
    def unknowns(self) -> Mapping[str, Prior]:
        """α, those of the errors, λδ and the size of the scatter."""
        own: dict[str, Prior] = {"quantile": Uniform(), **self._errors.unknowns}
        if len(self._kernels):
            own["discrepancy_precision"] = DISCREPANCY_PRECISION
        if self._scatter:
            own["scatter"] = self._scatter
        return own

    def log_likelihood(self, x: Array, own: Array) -> Array:
        terms = self._terms(x, own)
        precision, coefficients, solved = self._explain(terms.residuals, terms)
        squares = np.sum(solved**2 * terms.noise, axis=1) + np.sum(coefficients**2, axis=1)
        log_determinant = np.linalg.slogdet(precision)[1] + np.log(terms.noise).sum(axis=1)
        constant = self._errors.factor.log_determinant + len(self._axes) * LOG_2PI
        gain = self._errors.correction(terms.error * solved, self._axes, x, own[:, self._of_errors])
        density: Array = gain - 0.5 * (squares + log_determinant + constant)
        return density

    def curves(self, x: Array, own: Array, rng: np.random.Generator) -> Curves:
        response, components = self._emulator.response, self._emulator.basis.components
        terms = self._terms(x, own)
        # A draw from the prior, corrected by what it gets wrong, is a draw from the posterior.
        prior = terms.sds * rng.standard_normal(terms.sds.shape)
        shocks = np.sqrt(terms.scatter) * rng.standard_normal((len(x), len(self._root)))
        errors, fresh = np.sqrt(terms.error) * rng.standard_normal((2, *terms.noise.shape))
        missed = terms.residuals - prior @ self._loadings - shocks @ self._strays - errors
        _, correction, solved = self._explain(missed, terms)
        weights, coefficients = np.split(prior + terms.sds * correction, [len(components)], axis=1)
        shocks += terms.scatter * solved @ self._strays.T
        emulated = terms.mean + weights @ components + shocks @ self._root
        discrepancy = coefficients @ self._kernels
        seen = self._observed.expected(response, emulated + discrepancy, x)
        return Curves(
            emulator=response.natural(emulated),
            discrepancy=discrepancy,
            epidemic=response.natural(emulated + discrepancy),
            replicated=response.natural(seen + fresh @ self._axes),
        )

    def _terms(self, x: Array, own: Array) -> _Terms:
        mean, variances = self._emulator.at_level(self._observed.simulator_inputs(x), own[:, 0])
        expected = self._observed.expected(self._emulator.response, mean, x)
        precision = own[:, self._of_errors.stop :][:, :1].clip(min=LEAST_DISCREPANCY_PRECISION)
        discrepancy = np.repeat(1 / precision, len(self._kernels), axis=1)
        sds = np.sqrt(np.concatenate([variances, discrepancy], axis=1))
        error = self._errors.multiple(x, own[:, self._of_errors])
        scatter = own[:, -1:] if self._scatter else 1.0
        residuals = (self._errors.data - expected) @ self._rotation
        return _Terms(mean, residuals, sds, error, scatter, error + scatter * self._spectrum)

    def _explain(self, residuals: Array, terms: _Terms) -> tuple[Array, Array, Array]:
        """The standardised coefficients' precision and mean given ``residuals`` (Woodbury).

        Last comes what they leave of the residuals, divided by the noise's variances.
        """
        loadings = terms.sds[..., None] * self._loadings
        weighted = loadings / terms.noise[:, None]
        precision = weighted @ loadings.transpose(0, 2, 1) + np.eye(terms.sds.shape[1])
        mean = np.linalg.solve(precision, weighted @ residuals[..., None])[..., 0]
        return precision, mean, (residuals - (terms.sds * mean) @ self._loadings) / terms.noise

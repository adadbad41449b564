"""The likelihood of a series: ``y = η(θ, α) + δ + ε`` (the paper's equations 1, 5 and 6).

The weights at (θ, α) and the discrepancy's coefficients are normal, so both are integrated out and
drawn afterwards. The sampler then has only θ, α, λy and λδ to explore.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from trajecta.emulators.calibration import Curves, ObservedValues, Response
from trajecta.emulators.gp import Array, Cholesky
from trajecta.emulators.gp.linalg import LOG_2PI
from trajecta.emulators.quantile.emulator import QuantileEmulator
from trajecta.emulators.sampling import Gamma, InverseGamma, Prior, Uniform


class ErrorPrecisionPrior:
    """λy ~ Gamma(2, 2), centred on the stated errors, which a short series could not learn.

    It is counted from the top. A long, smooth series takes λy far into that tail, and
    probabilities near 0 are exact where those near 1 are not.
    """

    def quantile(self, probability: Array) -> Array:
        return 1 / InverseGamma(2, 2).quantile(probability)


DISCREPANCY_PRECISION = Gamma(1, 0.001)
LEAST_DISCREPANCY_PRECISION = 1e-3
"""δ is then 30 times as wide as the ensemble. Far wider, and rounding swamps the likelihood."""


@dataclass(frozen=True)
class CountErrors:
    """Each period's count c has an independent error with sd ``max(floor, share * c)``."""

    floor: float = 5.0
    share: float = 0.2

    def covariance(self, values: Array, response: Response) -> Array:
        """Σy ``(n, n)``: the errors of an observed series, carried to the link's scale."""
        cumulative = response.kind == "cumulative"
        counts = np.diff(values, prepend=0.0) if cumulative else values
        variances = np.maximum(self.floor, self.share * np.abs(counts)) ** 2
        if cumulative:
            totals = np.cumsum(variances)
            covariance = np.minimum.outer(totals, totals)
        else:
            covariance = np.diag(variances)
        # At a count smaller than its own error, such as a leading zero, the log's slope is so steep
        # that the count would be compatible with anything.
        slopes = response.link.slope(np.maximum(values, np.sqrt(covariance.diagonal())))
        linked: Array = covariance * np.outer(slopes, slopes)
        return linked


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


class QuantileEvidence:
    """``discrepancy`` is δ's basis ``(q, times)``, in sds of the ensemble, or None for no δ."""

    def __init__(
        self,
        emulator: QuantileEmulator,
        observed: ObservedValues,
        *,
        errors: CountErrors,
        discrepancy: Array | None,
    ) -> None:
        basis, response = emulator.basis, emulator.response
        self._emulator, self._observed = emulator, observed
        self._data = response.link(observed.values)
        spread = np.sqrt(np.mean(np.sum(basis.components**2, axis=0) + basis.truncation.diagonal()))
        self._kernels = basis.components[:0] if discrepancy is None else spread * discrepancy
        jacobian = observed.jacobian(response, basis.centre.mean(axis=0))
        # In one rotation Σy is the identity and the truncation error is diagonal, whatever λy is.
        self._errors = Cholesky.of(errors.covariance(observed.values, response))
        whitener = self._errors.whitener()
        seen = whitener @ jacobian
        truncation, self._vectors = np.linalg.eigh(seen @ basis.truncation @ seen.T)
        self._truncation = truncation.clip(min=0)
        self._rotation = whitener.T @ self._vectors
        self._loadings = np.vstack([basis.components, self._kernels]) @ seen.T @ self._vectors

    @property
    def unknowns(self) -> Mapping[str, Prior]:
        """α, λy and λδ."""
        own: dict[str, Prior] = {"quantile": Uniform(), "error_precision": ErrorPrecisionPrior()}
        if len(self._kernels):
            own["discrepancy_precision"] = DISCREPANCY_PRECISION
        return own

    def log_likelihood(self, x: Array, own: Array) -> Array:
        _, residuals, sds, noise = self._terms(x, own)
        precision, pull = self._coefficient_posterior(residuals, sds, noise)
        explained = np.sum(pull * np.linalg.solve(precision, pull), axis=(1, 2))
        squares = np.sum(residuals**2 / noise, axis=1) - explained
        log_determinant = np.linalg.slogdet(precision)[1] + np.log(noise).sum(axis=1)
        constant = self._errors.log_determinant + len(self._data) * LOG_2PI
        density: Array = -0.5 * (squares + log_determinant + constant)
        return density

    def curves(self, x: Array, own: Array, rng: np.random.Generator) -> Curves:
        response, components = self._emulator.response, self._emulator.basis.components
        mean, residuals, sds, noise = self._terms(x, own)
        # A draw from the prior, corrected by what it gets wrong, is a draw from the posterior.
        prior = sds * rng.standard_normal(sds.shape)
        missed = residuals - prior @ self._loadings - rng.normal(0, np.sqrt(noise))
        correction = np.linalg.solve(*self._coefficient_posterior(missed, sds, noise))[..., 0]
        weights, coefficients = np.split(prior + sds * correction, [len(components)], axis=1)
        emulated, discrepancy = mean + weights @ components, coefficients @ self._kernels
        errors = rng.normal(0, np.sqrt(noise)) @ (self._errors.lower @ self._vectors).T
        seen = self._observed.expected(response, emulated + discrepancy, x)
        return Curves(
            emulator=response.natural(emulated),
            discrepancy=discrepancy,
            epidemic=response.natural(emulated + discrepancy),
            replicated=response.natural(seen + errors),
        )

    def _terms(self, x: Array, own: Array) -> tuple[Array, Array, Array, Array]:
        """The mean curve, rotated residuals, coefficients' prior sds and noise variances."""
        mean, variances = self._emulator.at_level(self._observed.simulator_inputs(x), own[:, 0])
        expected = self._observed.expected(self._emulator.response, mean, x)
        discrepancy = np.repeat(
            1 / own[:, 2:].clip(min=LEAST_DISCREPANCY_PRECISION), len(self._kernels), axis=1
        )
        sds = np.sqrt(np.concatenate([variances, discrepancy], axis=1))
        noise = 1 / own[:, 1:2] + self._truncation
        return mean, (self._data - expected) @ self._rotation, sds, noise

    def _coefficient_posterior(
        self, residuals: Array, sds: Array, noise: Array
    ) -> tuple[Array, Array]:
        """The precision of the standardised coefficients, and it times their mean (Woodbury)."""
        loadings = sds[..., None] * self._loadings
        weighted = loadings / noise[:, None]
        precision = weighted @ loadings.transpose(0, 2, 1) + np.eye(sds.shape[1])
        return precision, weighted @ residuals[..., None]

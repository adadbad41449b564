"""Forward filtering and backward sampling with discount factors (the paper's appendix A).

The model is ``y_t = F_t Φ_t + ε_t`` with ``ε_t ~ N(0, v_t I)``: the caller has whitened by Σ. In
information form, discounting is an exponentially weighted sum over time, so the filter needs no
loop and no n x n solve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import gammaln

from trajecta.emulators.gp import Array

RIDGE = 1e-10
"""The coefficients' prior precision. It is never discounted, so a constant stretch is harmless."""
RELATIVE_RIDGE = 1e-13
LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class Discounts:
    """The share of what is known that carries over to the next time, each in (0, 1)."""

    coefficients: float
    """δW"""
    variance: float
    """δv"""


@dataclass(frozen=True, eq=False)
class Filtered:
    """At each time, given the data so far: ``Φ ~ N(mean, v / precision)``, ``1/v ~ Gamma``."""

    discount: float
    """δW"""
    points: int
    means: Array
    """``(times, k)``"""
    precisions: Array
    """``(times, k, k)``"""
    squared_errors: Array
    """The one-step errors' squared length ``e' Q⁻¹ e`` at unit variance, ``(times,)``."""
    log_dets: Array
    """``log |Q|`` at unit variance, ``(times,)``."""

    @classmethod
    def of(cls, regressors: Array, values: Array, *, discount: float) -> Filtered:
        """Filter ``values`` (times, n) on ``regressors`` (times, n, k), from a vague prior."""
        points = values.shape[1]
        transposed = regressors.transpose(0, 2, 1)
        gathered = _discounted_sum(transposed @ regressors, discount)
        precisions, priors = with_ridge(gathered), with_ridge(discount * _previous(gathered))
        cross_products = _discounted_sum(transposed @ values[..., None], discount)
        means = np.asarray(np.linalg.solve(precisions, cross_products), dtype=np.float64)
        shifts = means - _previous(means)
        misfit = np.sum((values - (regressors @ means)[..., 0]) ** 2, axis=1)
        squared_errors = misfit + np.sum(shifts * (priors @ shifts), axis=(1, 2)).clip(min=0)
        log_dets = np.linalg.slogdet(precisions)[1] - np.linalg.slogdet(priors)[1]
        squared_errors += points * LEAST_VARIANCE
        return cls(discount, points, means[..., 0], precisions, squared_errors, log_dets)

    def variance_posterior(self, discount: float) -> tuple[Array, Array]:
        """``n_t`` and ``d_t``, where ``1 / v_t ~ Gamma(n_t / 2, d_t / 2)``."""
        counts = np.full(len(self.squared_errors), float(self.points))
        return _discounted_sum(counts, discount), _discounted_sum(self.squared_errors, discount)

    def log_predictive(self, discount: float) -> Array:
        """Each time's Student t density given the times before, ``(times,)``.

        The first has the reference prior 1 / v, and so is known only up to a constant.
        """
        counts, sums = self.variance_posterior(discount)
        after = gammaln(counts / 2) - counts / 2 * np.log(sums)
        prior_counts, prior_sums = discount * counts[:-1], discount * sums[:-1]
        before = np.r_[0.0, gammaln(prior_counts / 2) - prior_counts / 2 * np.log(prior_sums)]
        density: Array = after - before - 0.5 * (self.points * np.log(np.pi) + self.log_dets)
        return density

    def sample(self, discount: float, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Paths of Φ ``(draws, times, k)`` and v ``(draws, times)`` given all the data."""
        counts, sums = self.variance_posterior(discount)
        times, size = self.means.shape
        # Looking back, the last time is new in whole, and each earlier one in part.
        fresh = np.r_[np.full(times - 1, 1 - discount), 1.0]
        shocks = rng.gamma(fresh * counts / 2, 2 / sums, (draws, times)).T
        variances = 1 / _discounted_sum(shocks[::-1], discount)[::-1]
        fresh = np.r_[np.full(times - 1, 1 - self.discount), 1.0][:, None, None]
        values, vectors = np.linalg.eigh(self.precisions)
        roots = vectors / np.sqrt(values.clip(min=RIDGE))[:, None]
        noise = roots @ rng.standard_normal((times, size, draws))
        steps = fresh * self.means[..., None] + np.sqrt(fresh * variances[:, None]) * noise
        return _discounted_sum(steps[::-1], self.discount)[::-1].transpose(2, 0, 1), variances.T


def with_ridge(grams: Array) -> Array:
    """Precisions ``(times, k, k)`` that can be solved even where a lag repeats other regressors."""
    ridged: Array = grams + (RIDGE + RELATIVE_RIDGE * grams) * np.eye(grams.shape[1])
    return ridged


def _discounted_sum(terms: Array, discount: float) -> Array:
    """``s_t = discount * s_(t-1) + terms_t`` along the first axis."""
    sums: Array = lfilter([1.0], [1.0, -discount], terms, axis=0)
    return sums


def _previous(values: Array) -> Array:
    return np.concatenate([np.zeros_like(values[:1]), values[:-1]])

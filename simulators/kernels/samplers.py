"""Quantile functions, which turn one uniform number into one draw by inversion.

Small counts are found by summing probabilities. Large ones come from the Cornish-Fisher expansion,
and are checked against the distribution function whenever the expansion lands too near a whole
number to be trusted (the scheme of Giles, Algorithm 955: approximation of the inverse Poisson
cumulative distribution function). Both routes are exact up to rounding.

The Poisson is handled as the binomial with p = 0 and the same mean. Counts are floats.
"""

from __future__ import annotations

import math

import numpy as np

from trajecta.simulators.kernels.jit import helper, inline

_LARGE_MEAN = 10.0

# Acklam's rational approximations, highest power first. Their relative error is below 1.2e-9.
_CENTRE_TOP = (
    -39.69683028665376, 220.9460984245205, -275.9285104469687,
    138.3577518672690, -30.66479806614716, 2.506628277459239,
)  # fmt: skip
_CENTRE_BOTTOM = (
    -54.47609879822406, 161.5858368580409, -155.6989798598866,
    66.80131188771972, -13.28068155288572, 1.0,
)  # fmt: skip
_TAIL_TOP = (
    -7.784894002430293e-3, -0.3223964580411365, -2.400758277161838,
    -2.549732539343734, 4.374664141464968, 2.938163982698783,
)  # fmt: skip
_TAIL_BOTTOM = (
    0.0, 7.784695709041462e-3, 0.3224671290700398,
    2.445134137142996, 3.754408661907416, 1.0,
)  # fmt: skip


@inline
def _quintic(c: tuple[float, ...], x: float) -> float:
    return ((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]


@inline
def normal(u: float) -> float:
    """The standard normal's quantile at ``u``."""
    offset = u - 0.5
    if abs(offset) <= 0.47575:
        square = offset * offset
        return offset * _quintic(_CENTRE_TOP, square) / _quintic(_CENTRE_BOTTOM, square)
    root = math.sqrt(-2.0 * math.log(min(u, 1.0 - u)))
    return math.copysign(_quintic(_TAIL_TOP, root) / _quintic(_TAIL_BOTTOM, root), offset)


@inline
def poisson(mean: float, u: float) -> float:
    """The quantile of Poisson(mean) at ``u``."""
    return 0.0 if u <= 1.0 - mean else _count(math.inf, 0.0, mean, u)


@inline
def binomial(n: float, p: float, u: float) -> float:
    """The quantile of Binomial(n, p) at ``u``. A ``p`` above 1 counts as 1."""
    if u <= 1.0 - n * p:
        return 0.0
    if p > 0.5:
        return n if p >= 1.0 else n - _count(n, 1.0 - p, n * (1.0 - p), 1.0 - u)
    return _count(n, p, n * p, u)


@helper
def _count(n: float, p: float, mean: float, u: float) -> float:
    if mean < _LARGE_MEAN:
        mass = math.exp(n * math.log1p(-p) if p > 0.0 else -mean)
        return _search_upwards(n, p, mean, 0.0, mass, u - mass)
    w = normal(u)
    pq, w2 = p * (1.0 - p), w * w
    variance = mean * (1.0 - p)
    sd = math.sqrt(variance)
    guess = mean + sd * w + (2.0 + 2.0 * p + (1.0 - 2.0 * p) * w2) * (1.0 / 6.0)
    guess += w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * w2) / (72.0 * sd)
    error = (0.05 + w2 * (0.025 + w2 * 0.0125)) / variance
    k = np.floor(guess)
    if error < guess - k < 1.0 - error and 0.0 <= k <= n:
        return float(k)
    return _exact_quantile(n, p, mean, min(max(k, 0.0), n), u)


@inline
def _ratio(p: float, mean: float, k: float) -> float:
    """P(k + 1) / P(k)."""
    return (mean - p * k) / ((1.0 - p) * (k + 1.0))


@inline
def _search_upwards(n: float, p: float, mean: float, k: float, mass: float, short: float) -> float:
    """Go up from k, of probability ``mass``, where the distribution is ``short`` of its goal."""
    while short > 0.0 and k < n and mass > 1e-18:
        mass *= _ratio(p, mean, k)
        short -= mass
        k += 1.0
    return k


@helper
def _exact_quantile(n: float, p: float, mean: float, k: float, u: float) -> float:
    """The exact quantile, from a guess k, by summing the nearer tail."""
    if p > 0.0:
        log_choices = math.lgamma(n + 1.0) - math.lgamma(n - k + 1.0)
        log_mass = log_choices + k * math.log(p) + (n - k) * math.log1p(-p)
    else:
        log_mass = k * math.log(mean) - mean
    mass = math.exp(log_mass - math.lgamma(k + 1.0))
    term, j = mass, k
    if u < 0.5:
        short = u - mass
        while j > 0.0 and term > 1e-14 * mass:
            j -= 1.0
            term /= _ratio(p, mean, j)
            short -= term
    else:
        short = u - 1.0
        while j < n and term > 1e-14 * mass:
            term *= _ratio(p, mean, j)
            short += term
            j += 1.0
    while k > 0.0 and short + mass <= 0.0:
        short += mass
        k -= 1.0
        mass /= _ratio(p, mean, k)
    return _search_upwards(n, p, mean, k, mass, short)

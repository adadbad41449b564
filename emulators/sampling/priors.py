"""Priors, each given by its quantile function, which is all that the sampler needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from trajecta.emulators.gp import Array


class Prior(Protocol):
    def quantile(self, probability: Array) -> Array:
        """The value below which the prior has this probability, for probabilities in (0, 1)."""


@dataclass(frozen=True)
class Uniform:
    low: float = 0.0
    high: float = 1.0

    def quantile(self, probability: Array) -> Array:
        return self.low + (self.high - self.low) * probability


@dataclass(frozen=True)
class Normal:
    """A normal distribution, cut off at ``low`` and ``high``."""

    mean: float
    sd: float
    low: float = -np.inf
    high: float = np.inf

    def quantile(self, probability: Array) -> Array:
        # The normal's distribution function is exact only in its lower tail, so a range that lies
        # above the mean is mirrored.
        sign = -1.0 if self.low > self.mean else 1.0
        at_low, at_high = special.log_ndtr(
            sign * (np.array([self.low, self.high]) - self.mean) / self.sd
        )
        mixed = np.logaddexp(at_low + np.log1p(-probability), at_high + np.log(probability))
        values: Array = self.mean + sign * self.sd * special.ndtri_exp(mixed)
        return values.clip(self.low, self.high)


@dataclass(frozen=True)
class LogNormal:
    """``log(value)`` is normal with this ``sd``. The value is cut off at ``low`` and ``high``."""

    median: float
    sd: float
    low: float = 0.0
    high: float = np.inf

    def quantile(self, probability: Array) -> Array:
        low = np.log(self.low) if self.low > 0 else -np.inf
        of_log = Normal(np.log(self.median), self.sd, low, np.log(self.high))
        return np.exp(of_log.quantile(probability))


@dataclass(frozen=True)
class Beta:
    """A beta distribution, stretched to run from ``low`` to ``high``."""

    a: float
    b: float
    low: float = 0.0
    high: float = 1.0

    def quantile(self, probability: Array) -> Array:
        share: Array = special.betaincinv(self.a, self.b, probability)
        return self.low + (self.high - self.low) * share


@dataclass(frozen=True)
class Gamma:
    """A gamma prior, whose mean is ``shape / rate``.

    Args:
        shape: Positive. With 1, the distribution is exponential.
        rate: The reciprocal of the scale.
    """

    shape: float
    rate: float

    def quantile(self, probability: Array) -> Array:
        """Returns the quantile at each ``probability`` in (0, 1), in an array of the same shape."""
        values: Array = special.gammaincinv(self.shape, probability) / self.rate
        return values


@dataclass(frozen=True)
class InverseGamma:
    shape: float
    scale: float

    def quantile(self, probability: Array) -> Array:
        values: Array = self.scale / special.gammainccinv(self.shape, probability)
        return values

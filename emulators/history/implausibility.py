"""Targets, and how implausible it is that the simulator meets them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from trajecta.emulators.gp import Array
from trajecta.emulators.links import Belief

LEAST_SD = 1e-100
"""Stands in for an sd of zero, as of an exact target, whatever the output's units."""


@dataclass(frozen=True)
class OutputTarget:
    """An interval, or with ``low == high`` a value."""

    low: float
    high: float
    sd: float = 0.0
    """Of the observation's error."""
    discrepancy: float = 0.0
    """The sd of the difference between the best simulator and the world."""
    single_run: bool = True
    """Whether the target is one realisation, and so also varies as runs do, or their mean."""
    sd_below: float | None = None
    """If the error is skewed, what stands for `sd` where the simulator falls short."""

    def distance(self, values: Array) -> Array:
        """To the nearer end; negative inside the interval."""
        return np.maximum(self.low - values, values - self.high)

    def tolerance(self, values: Array, spread: Array) -> Array:
        """The variance that would remain with a perfect emulator, given that between runs."""
        below = self.sd if self.sd_below is None else self.sd_below
        sd = np.where(values < self.low, below, self.sd)
        return np.asarray(sd**2 + self.discrepancy**2 + spread * self.single_run)

    def implausibility(self, mean: Belief, spread: Array) -> Array:
        """``|z - E[f(x)]| / √(Var[f(x)] + tolerance)``, which is 0 inside an interval."""
        sd = np.sqrt(mean.variance + self.tolerance(mean.value, spread))
        return np.asarray(self.distance(mean.value).clip(min=0) / np.maximum(sd, LEAST_SD))


def nth_maximum(implausibilities: Array, nth: int) -> Array:
    """Over the last axis. Taking the second largest forgives one target."""
    if not 1 <= nth <= implausibilities.shape[-1]:
        raise ValueError(f"Expected nth from 1 to {implausibilities.shape[-1]}, got {nth}.")
    return np.sort(implausibilities, axis=-1)[..., -nth]


def usual_cutoff(targets: int, nth: int) -> float:
    """3, raised so that many targets rule out the truth no more often than one target would.

    The allowance is for independent normal errors: 3.2 for two targets, and 3.5 for six.
    """
    if targets == 0:
        return 3.0
    each = betaincinv(nth, targets - nth + 1, 2 * ndtr(-3))
    return max(round(float(-ndtri(each / 2)), 1), 3.0)


def rarity(share: Belief) -> Array:
    """How implausible it is that a run falls in the low and in the high mode: ``(2, m)``.

    This is the normal deviate that is exceeded as seldom, so a chance of 0.27% counts as 3.
    """
    low = Belief(share.link, -share.centre, share.sd)
    deviates: Array = -ndtri(np.array([low.mean, share.mean]).clip(min=1e-300) / 2)
    return deviates

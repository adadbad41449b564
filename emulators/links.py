"""Scales on which a quantity is emulated, so that it stays within its natural range."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.special import expit, logit

if TYPE_CHECKING:  # Distances use links, and need none of the GP's libraries.
    from trajecta.emulators.gp import Array

# Gauss-Hermite quadrature against the standard normal.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

# Far from its data an emulator may extrapolate wildly; even the fourth power must stay finite.
LARGEST_LOG = 150.0


@dataclass(frozen=True)
class Link:
    """``g(y + offset)`` for a quantity ``y`` that is never below ``floor``."""

    name: Literal["identity", "sqrt", "log", "logit"]
    offset: float = 0.0
    floor: float = -np.inf

    def __call__(self, values: Array) -> Array:
        forward = {"identity": np.asarray, "sqrt": np.sqrt, "log": np.log, "logit": logit}
        return np.asarray(forward[self.name](values + self.offset), dtype=np.float64)

    def inverse(self, linked: Array) -> Array:
        match self.name:
            case "identity":
                values = linked
            case "sqrt":
                values = np.maximum(linked, 0) ** 2
            case "log":
                values = np.exp(np.minimum(linked, LARGEST_LOG))
            case "logit":
                values = expit(linked)
        return np.maximum(values - self.offset, self.floor)

    def slope(self, values: Array) -> Array:
        """The derivative, which carries an error on the quantity's own scale to this one."""
        shifted = values + self.offset
        match self.name:
            case "identity":
                return np.ones_like(shifted)
            case "sqrt":
                return 0.5 / np.sqrt(shifted)
            case "log":
                return 1 / shifted
            case "logit":
                return 1 / (shifted * (1 - shifted))


def candidate_links(values: Array) -> list[Link]:
    """The scales worth trying for these values. If none is negative, no prediction will be."""
    if values.min() < 0:
        return [Link("identity")]
    if np.ptp(values) == 0:
        return [Link("identity", floor=0.0)]
    # Without an offset, values at or near zero would lie far from all the rest on a log scale.
    offset = max(0.01 * float(values.mean()) - float(values.min()), 0.0)
    return [Link("identity", floor=0.0), Link("sqrt", offset, 0.0), Link("log", offset, 0.0)]


@dataclass(frozen=True, eq=False)
class Belief:
    """What an emulator knows of a quantity at ``m`` points: a mean and an sd on the link's scale.

    Everything that it reports is on the quantity's own scale, and is ``(m,)``.
    """

    link: Link
    centre: Array
    sd: Array
    unit: float | Array = 1.0
    """A known factor, if what was emulated is the quantity divided by it."""

    def at(self, deviate: float | Array) -> Array:
        """The value this many sds above the centre. Deviates ``(k, 1)`` give ``(k, m)``."""
        return self.unit * self.link.inverse(self.centre + deviate * self.sd)

    @property
    def value(self) -> Array:
        """The median."""
        return self.at(0.0)

    @property
    def mean(self) -> Array:
        mean: Array = _WEIGHTS @ self.at(_NODES[:, None])
        return mean

    @property
    def variance(self) -> Array:
        """The expected squared distance of the quantity from `value`."""
        variance: Array = _WEIGHTS @ (self.at(_NODES[:, None]) - self.value) ** 2
        return variance

    def widened(self, factor: float) -> Belief:
        return replace(self, sd=factor * self.sd)

"""A posterior, in coordinates in which its prior is a standard normal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from trajecta.emulators.gp import Array
from trajecta.emulators.sampling.priors import Prior

SCORE_RANGE = (-37.0, 8.2)
"""Beyond these a probability rounds to 0 or 1."""


def log_prior(positions: Array) -> Array:
    density: Array = -0.5 * (positions**2).sum(axis=-1)
    return density


@dataclass(frozen=True)
class TargetDensity:
    """A posterior to sample: independent priors and a likelihood.

    The sampler moves among *positions*: each unknown's normal score under its prior. There no
    bound or Jacobian needs any care, and what the data leave alone is simply a standard normal.

    Args:
        priors: One for each of the d unknowns.
        log_likelihood: From a batch of values ``(k, d)`` to ``(k,)``. NaN counts as impossible.
    """

    priors: Sequence[Prior]
    log_likelihood: Callable[[Array], Array]

    def values(self, positions: Array) -> Array:
        """Returns the unknowns ``(k, d)`` on their own scales, at ``positions`` (k, d)."""
        columns = zip(self.priors, ndtr(positions).T, strict=True)
        return np.column_stack([prior.quantile(column) for prior, column in columns])

    def __call__(self, positions: Array) -> Array:
        """The log likelihood ``(k,)``."""
        inside = ((positions > SCORE_RANGE[0]) & (positions < SCORE_RANGE[1])).all(axis=1)
        density = np.full(len(positions), -np.inf)
        if inside.any():
            density[inside] = self.log_likelihood(self.values(positions[inside]))
        density[np.isnan(density)] = -np.inf
        return density

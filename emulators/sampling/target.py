"""A posterior, seen from the unit cube in which its prior is uniform."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trajecta.emulators.gp import Array
from trajecta.emulators.sampling.priors import Prior


@dataclass(frozen=True)
class Target:
    """Independent priors and a likelihood.

    The sampler moves among *positions*: each unknown's probability under its prior. There the
    posterior is the likelihood alone, and neither bounds nor Jacobians need any care.
    """

    priors: Sequence[Prior]
    log_likelihood: Callable[[Array], Array]
    """From a batch of values ``(k, d)`` to ``(k,)``. NaN counts as impossible."""

    def values(self, positions: Array) -> Array:
        """The unknowns ``(k, d)`` on their own scales."""
        columns = zip(self.priors, positions.T, strict=True)
        return np.column_stack([prior.quantile(column) for prior, column in columns])

    def __call__(self, positions: Array) -> Array:
        """The log posterior ``(k,)`` up to a constant: minus infinity outside the cube."""
        inside = ((positions > 0) & (positions < 1)).all(axis=1)
        density = np.full(len(positions), -np.inf)
        if inside.any():
            density[inside] = self.log_likelihood(self.values(positions[inside]))
        density[np.isnan(density)] = -np.inf
        return density

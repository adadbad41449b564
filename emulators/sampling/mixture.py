"""A mixture of Student t distributions that imitates the posterior, to propose far moves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from trajecta.emulators.gp import Array, Cholesky

DEGREES = 6.0
"""Tails heavier than the posterior's keep a chain from sticking in them."""
PRIOR_SHARE = 0.04
MOST_COMPONENTS = 12
EM_STEPS = 12


@dataclass(frozen=True, eq=False)
class Mixture:
    """Over positions. Several components laid end to end follow a curved ridge."""

    weights: Array
    """``(k,)``"""
    centres: Array
    """``(k, d)``"""
    roots: Array
    """The lower Cholesky factors of the scale matrices, ``(k, d, d)``."""

    @classmethod
    def fit(cls, positions: Array, rng: np.random.Generator) -> Mixture:
        """Fit by expectation-maximisation, with as many components as the sample can support."""
        count, size = positions.shape
        distinct = len(np.unique(positions[:, 0]))
        components = int(np.clip(distinct // (25 * size), 1, MOST_COMPONENTS))
        spread = np.atleast_2d(np.cov(positions.T)) + 1e-12 * np.eye(size)
        root = Cholesky.of(spread).lower
        mixture = cls(
            np.full(components, 1 / components),
            positions[rng.choice(count, components, replace=False)],
            np.repeat(root[None], components, axis=0),
        )
        for _ in range(EM_STEPS if components > 1 else 1):
            mixture = mixture._refit(positions, spread)
        # A share of the prior keeps every region within reach, whatever the warm-up missed.
        return cls(
            np.r_[(1 - PRIOR_SHARE) * mixture.weights, PRIOR_SHARE],
            np.vstack([mixture.centres, np.zeros(size)]),
            np.concatenate([mixture.roots, np.eye(size)[None]]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Positions ``(count, d)``."""
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(count))
        steps = self.roots[chosen] @ rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (count, 1)))
        positions: Array = self.centres[chosen] + stretch * steps[..., 0]
        return positions

    def log_density(self, positions: Array) -> Array:
        """Of positions ``(n, d)``, up to a constant."""
        density: Array = np.logaddexp.reduce(self._log_terms(positions), axis=0)
        return density

    @cached_property
    def _whiteners(self) -> Array:
        return np.stack([Cholesky(root).whitener().T for root in self.roots])

    @cached_property
    def _log_constants(self) -> Array:
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        constants: Array = np.log(self.weights) - volumes
        return constants

    def _log_terms(self, positions: Array) -> Array:
        """Each component's weighted density, ``(k, n)``."""
        squares = (((positions - self.centres[:, None]) @ self._whiteners) ** 2).sum(axis=2)
        decay: Array = 0.5 * (DEGREES + positions.shape[1]) * np.log1p(squares / DEGREES)
        return self._log_constants[:, None] - decay

    def _refit(self, positions: Array, spread: Array) -> Mixture:
        shares = special.softmax(self._log_terms(positions), axis=0) + 1e-12
        totals = shares.sum(axis=1)
        centres = shares @ positions / totals[:, None]
        offsets = positions - centres[:, None]
        scatters = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets
        # A fraction of a point at the whole sample's spread stops a component from collapsing.
        scales = (scatters + 0.2 * spread) / (totals + 0.2)[:, None, None]
        roots = np.stack([Cholesky.of(scale).lower for scale in scales])
        return Mixture(totals / totals.sum(), centres, roots)

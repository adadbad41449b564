"""The local CRNGP: a CRNGP for each part of time or of one input, blended smoothly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from trajecta.emulators.crn.runs import Runs
from trajecta.emulators.crn.separable import CRNGP, SeparablePrior, fit_separable
from trajecta.emulators.gp import Array

# A part with fewer runs than this cannot support hyperparameters of its own.
FEWEST_RUNS = 10


@dataclass(frozen=True, eq=False)
class LocalPrior:
    """A partition, with each part's own hyperparameters."""

    axis: int | None
    """The input that is cut, or None for time."""
    cuts: Array
    parts: tuple[SeparablePrior, ...]


@dataclass(frozen=True, eq=False)
class LocalCRNGP:
    axis: int | None
    parts: tuple[CRNGP, ...]

    @classmethod
    def condition(cls, prior: LocalPrior, runs: Runs, times: Array, y: Array) -> LocalCRNGP:
        """Condition on ``y`` (runs, times). A part with no data has no say."""
        shares = _split(prior.axis, prior.cuts, runs, times, y)
        parts = [
            CRNGP.condition(part, *share)
            for part, share in zip(prior.parts, shares, strict=True)
            if share[2].size
        ]
        return cls(prior.axis, tuple(parts))

    def weights(self, runs: Runs, times: Array) -> Array:
        """Equation 3's α, by inverse squared distance to each part's data, and summing to one.

        The shape broadcasts to ``(parts, runs, times)``.
        """
        if self.axis is None:
            gaps = [cdist(times[:, None], p.times[:, None]).min(axis=1)[None] for p in self.parts]
        else:
            gaps = [cdist(runs.x, part.runs.x).min(axis=1)[:, None] for part in self.parts]
        closeness = 1 / (np.array(gaps) ** 2 + 1e-18)
        weights: Array = closeness / closeness.sum(axis=0)
        return weights

    def predict(self, runs: Runs, times: Array) -> tuple[Array, Array]:
        """The blended mean and variance, each ``(runs, times)``."""
        weights = self.weights(runs, times)
        means, variances = zip(*(part.predict(runs, times) for part in self.parts), strict=True)
        return np.sum(weights * means, axis=0), np.sum(weights * variances, axis=0)

    def draw(self, runs: Runs, times: Array, count: int, rng: np.random.Generator) -> Array:
        """Joint draws ``(count, runs, times)``.

        Independent draws averaged by α would have variance Σ α² σ², half of what it should be at a
        boundary. So each part's deviation from its mean is weighted by √α.
        """
        draws = np.zeros((count, len(runs), len(times)))
        for part, weight in zip(self.parts, self.weights(runs, times), strict=True):
            mean, _ = part.predict(runs, times)
            draws += weight * mean + np.sqrt(weight) * (part.draw(runs, times, count, rng) - mean)
        return draws


def fit_local(
    runs: Runs, times: Array, y: Array, *, parts: int = 2, axis: int | None = None
) -> LocalPrior:
    """Cut time, or input ``axis``, into at most ``parts`` equal shares, and fit each."""
    values = np.sort(times if axis is None else runs.x[:, axis])
    parts = max(min(parts, len(values) // (1 if axis is None else FEWEST_RUNS)), 1)
    cuts = np.unique(values[np.arange(1, parts) * len(values) // parts])
    cuts = cuts[cuts > values[0]]
    priors = [fit_separable(*share) for share in _split(axis, cuts, runs, times, y)]
    return LocalPrior(axis, cuts, tuple(priors))


def _split(
    axis: int | None, cuts: Array, runs: Runs, times: Array, y: Array
) -> Iterator[tuple[Runs, Array, Array]]:
    part_of = np.searchsorted(cuts, times if axis is None else runs.x[:, axis], side="right")
    for part in range(len(cuts) + 1):
        inside = part_of == part
        if axis is None:
            yield runs, times[inside], y[:, inside]
        else:
            yield runs[inside], times, y[inside]

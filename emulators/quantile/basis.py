"""From replicated runs to quantile curves, and from those to weights on principal components."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from trajecta.emulators.calibration import Response, Summaries
from trajecta.emulators.gp import Array
from trajecta.emulators.quantile.weights import Weights

RESAMPLES = 50
NEGLIGIBLE = 1e-6
"""A component with less than this share of the first one's sd is rounding error."""


def fewest_replicates(levels: Sequence[float] | Array) -> int:
    """With fewer runs at a point, some level lies beyond the outermost run or has no run to itself.

    The smallest of r runs stands for the level 1 / (2 r).
    """
    return max(len(levels), math.ceil(0.5 / min(levels[0], 1 - levels[-1]) - 1e-9))


@dataclass(frozen=True, eq=False)
class QuantileBasis:
    """``η(θ, α) = φ0(α) + Σ φk wk(θ, α) + ε`` at the design's points, on the link's scale."""

    x: Array
    """The design in the unit cube, ``(m, d)``."""
    levels: Array
    """α, ``(a,)``."""
    counts: Array
    """Runs at each point, ``(m,)``."""
    centre: Array
    """φ0, ``(a, times)``."""
    components: Array
    """φk, scaled so that each one's weights have variance 1, ``(p, times)``."""
    weights: Array
    """``(p, m, a)``"""
    sampling_noise: Array
    """The covariance that finite replication gives a typical point's weights, ``(p, a, a)``."""
    truncation: Array
    """The covariance of ε, what the components leave out, ``(times, times)``."""

    @classmethod
    def of(
        cls,
        summaries: Summaries,
        response: Response,
        *,
        levels: Array,
        components: int,
        rng: np.random.Generator,
    ) -> QuantileBasis:
        """``summaries`` holds the quantiles at ``levels``."""
        counts = summaries.counts
        if counts.min() < fewest_replicates(levels):
            raise ValueError(
                f"Expected at least {fewest_replicates(levels)} runs at each point for the levels "
                f"{levels}, got {counts.min():g}."
            )
        quantiles = response.link(summaries.curves)
        centre = quantiles.mean(axis=0)
        table = (quantiles - centre).reshape(-1, centre.shape[1])
        _, singular, vectors = np.linalg.svd(table / np.sqrt(len(table)), full_matrices=False)
        noticeable = singular > max(NEGLIGIBLE * singular[0], 1e-12 * np.abs(centre).max())
        kept = min(components, int(noticeable.sum()))
        project = vectors[:kept].T / singular[:kept]
        left_out = vectors[kept:] * singular[kept:, None]
        # A quantile's sampling variance falls as 1 / replicates.
        noise = [
            _resampling_covariance(response.link(each), levels, project, rng) * len(each)
            for each in summaries.runs
        ]
        return cls(
            x=summaries.x,
            levels=levels,
            counts=counts,
            centre=centre,
            components=vectors[:kept] * singular[:kept, None],
            weights=np.moveaxis((quantiles - centre) @ project, -1, 0),
            sampling_noise=np.mean(noise, axis=0) / counts.mean(),
            truncation=left_out.T @ left_out,
        )

    @property
    def explained(self) -> float:
        """The share of the quantile curves' variance that the components hold."""
        held, lost = float(np.sum(self.components**2)), float(np.trace(self.truncation))
        return held / (held + lost) if held else 1.0

    def __getitem__(self, chosen: NDArray[np.bool_]) -> QuantileBasis:
        """The same components, with the weights of some points only."""
        return replace(
            self, x=self.x[chosen], counts=self.counts[chosen], weights=self.weights[:, chosen]
        )

    def blend(self, level: Array) -> Array:
        """The shares ``(k, a)`` of the fitted levels in each ``level`` (k,) in (0, 1).

        Curves are linear in the level's normal score between the fitted levels and beyond them,
        so curves that are in order at those levels are in order at all.
        """
        knots, score = ndtri(self.levels), ndtri(level)
        below = np.searchsorted(knots[1:-1], score)
        share = (score - knots[below]) / (knots[below + 1] - knots[below])
        rows, blend = np.arange(len(level)), np.zeros((len(level), len(knots)))
        blend[rows, below], blend[rows, below + 1] = 1 - share, share
        return blend

    def curves(self, weights: Array) -> Array:
        """From weights ``(k, a, p)`` to curves ``(k, a, times)`` that do not cross."""
        return np.sort(self.centre + weights @ self.components, axis=1)

    def tables(self) -> list[Weights]:
        """What each component's GP is fitted to."""
        spreads = np.sqrt(self.counts.mean() / self.counts)
        return [
            Weights(self.x, self.levels, values, noise, spreads)
            for values, noise in zip(self.weights, self.sampling_noise, strict=True)
        ]


def _resampling_covariance(
    runs: Array, levels: Array, project: Array, rng: np.random.Generator
) -> Array:
    """The bootstrap covariance ``(p, a, a)`` of one point's weights.

    Resampling *ranks* serves every time at once, and needs the runs sorted only once.
    """
    ranks = np.quantile(rng.integers(len(runs), size=(RESAMPLES, len(runs))), levels, axis=1)
    weights = (np.sort(runs, axis=0) @ project)[np.rint(ranks).astype(int)]
    weights -= weights.mean(axis=1, keepdims=True)
    covariance: Array = np.einsum("arp,brp->pab", weights, weights) / (RESAMPLES - 1)
    return covariance

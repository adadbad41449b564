"""Epidemic curves: those that an emulator is trained on, and those that it predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp import Array
from trajecta.emulators.links import Link

Kind = Literal["new", "cumulative", "level"]

DEVIATE_90 = 1.6448536269514722
"""The half-width of a normal's central 90% interval, in sds."""


@dataclass(frozen=True, eq=False)
class Summaries:
    """One output of an ensemble, reduced to a few curves at each point, on its own scale."""

    x: Array
    """The design in the unit cube, ``(m, d)``."""
    counts: Array
    """Runs at each point, ``(m,)``. They may differ."""
    curves: Array
    """Each point's pointwise quantiles, or its mean alone, ``(m, curves, times)``."""
    runs: Sequence[Array]
    """Some or all of each point's runs, ``(replicates, times)``, to show how they scatter."""

    @classmethod
    def of(
        cls, x: Array, runs: Sequence[Array], *, levels: Sequence[float] | None = None
    ) -> Summaries:
        """The quantiles at ``levels``, or without them the mean."""
        curves = [
            each.mean(axis=0)[None] if levels is None else np.quantile(each, levels, axis=0)
            for each in runs
        ]
        return cls(x, np.array([len(each) for each in runs], np.float64), np.stack(curves), runs)

    def __getitem__(self, chosen: NDArray[np.bool_]) -> Summaries:
        runs = [self.runs[point] for point in np.flatnonzero(chosen).tolist()]
        return Summaries(self.x[chosen], self.counts[chosen], self.curves[chosen], runs)


@dataclass(frozen=True, eq=False)
class Band:
    """A median and its 90% interval on the output's own scale, all ``(points, curves, times)``."""

    value: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Response:
    """An output as an emulator sees it."""

    times: Array
    kind: Kind
    link: Link

    def natural(self, linked: Array) -> Array:
        """Curves ``(..., times)`` on the output's own scale. A cumulative one never falls."""
        values = self.link.inverse(linked)
        return np.maximum.accumulate(values, axis=-1) if self.kind == "cumulative" else values

    def band(self, mean: Array, sd: Array) -> Band:
        """From normal beliefs on the link's scale about curves that are known to rise along axis 1.

        Sorting never takes an estimate further from a truth that is in order.
        """
        edges = (mean + deviate * sd for deviate in (0.0, -DEVIATE_90, DEVIATE_90))
        return Band(*(self.natural(np.sort(edge, axis=1)) for edge in edges))


@dataclass(frozen=True, eq=False)
class Curves:
    """Posterior draws of one output, a row for each draw of the unknowns."""

    emulator: Array
    """The calibrated simulator η on the output's own scale, ``(draws, times)``."""
    discrepancy: Array
    """δ on the link's scale, ``(draws, times)``."""
    epidemic: Array
    """η + δ on the output's own scale, ``(draws, times)``."""
    replicated: Array
    """The data as they might have been, error included, ``(draws, observations)``."""

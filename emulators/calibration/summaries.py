"""What an emulator is trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp import Array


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

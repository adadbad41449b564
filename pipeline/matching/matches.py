"""Every stored run's distance from the observations, and the matches among them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from trajecta.pipeline.core.runs import Array, RunIds, Status, firsts
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.store.table import RunTable

if TYPE_CHECKING:
    import xarray as xr

CLOSEST_KEPT = 20
FEW_TRAJECTORIES = 10
"""Fewer distinct matches than this are too few to trust."""


class Matching:
    """Distances are never stored with the runs: each start works them out from today's data."""

    def __init__(self, comparison: Comparison, table: RunTable, space: Space) -> None:
        self._comparison = comparison
        self._table = table
        self._space = space
        self.distances: Array = np.empty((0, len(comparison.series)))
        """``(runs, series)``, NaN for a run that is not done."""
        self.misfit: Array = np.empty(0)
        """Each run's largest distance over its tolerance: 1 or less is a match.

        It is infinite for a run that is not done, or that breaks a constraint.
        """

    def update(self, runs: RunIds) -> None:
        if missing := len(self._table) - len(self.misfit):
            self.distances = np.pad(self.distances, ((0, missing), (0, 0)), constant_values=np.nan)
            self.misfit = np.pad(self.misfit, (0, missing), constant_values=np.inf)
        for block in self._table.blocks(runs) if self._comparison else ():
            self._score(block, self._comparison.distances(self._table, block))

    def restore(self, matches: xr.Dataset | None) -> None:
        """Take the distances from the ``matches`` group, where they need the user's code."""
        self.update(np.empty(0, np.intp))
        if matches is not None and "every_distance" in matches:
            distances = matches["every_distance"].to_numpy()[: len(self.misfit)]
            self._score(np.arange(len(distances)), distances)

    def matches(self) -> RunIds:
        """Best first."""
        return self._ranked(np.flatnonzero(self.misfit <= 1))

    def best_of_each_seed(self) -> RunIds:
        """Each seed's best match, best first."""
        matches = self.matches()
        return matches[firsts(self._table.seed[matches])]

    def closest(self, count: int) -> RunIds:
        """The best runs, whether or not they match."""
        runs = np.flatnonzero(np.isfinite(self.misfit))
        if len(runs) > count:
            runs = np.sort(runs[np.argpartition(self.misfit[runs], count)[:count]])
        return self._ranked(runs)

    def figures(self) -> dict[str, Any]:
        """The headline figures."""
        matches = np.flatnonzero(self.misfit <= 1)
        best = int(np.argmin(self.misfit)) if np.isfinite(self.misfit).any() else None
        return {
            "matches": len(matches),
            "distinct_seeds": len(np.unique(self._table.seed[matches])),
            "best_run": best,
            "best_distance": None if best is None else self._headline(best),
        }

    def to_dataset(self) -> xr.Dataset:
        """The store's ``matches`` group, with the figures that ``status`` shows as attributes."""
        import xarray as xr

        runs, outputs = self.matches(), list(self._comparison.series)
        every = {"every_distance": (("scored", "output"), self.distances)}
        return xr.Dataset(
            (every if self._comparison.needs_code else {})
            | {
                "run": ("match", runs),
                "distance": (("match", "output"), self.distances[runs]),
                "seed": ("match", self._table.seed[runs]),
                "x": (("match", "parameter"), self._table.x[runs]),
            },
            coords={"output": outputs, "parameter": self._table.parameters},
            attrs=self.figures()
            | {
                "scored": self._table.count(Status.DONE),
                "tolerances": dict(zip(outputs, self._comparison.tolerances.tolist(), strict=True)),
                "noisy": sorted(self._comparison.noisy),
                "closest_runs": self.closest(CLOSEST_KEPT).tolist(),
                "records": self._records(),
            },
        )

    def _score(self, runs: RunIds, distances: Array) -> None:
        self.distances[runs] = distances
        misfit = (distances / self._comparison.tolerances).max(axis=1)
        allowed = self._space.allows(self._table.x[runs]) & ~np.isnan(misfit)
        self.misfit[runs] = np.where(allowed, misfit, np.inf)

    def _headline(self, run: int) -> float:
        """A run's worst distance, each series' stretched as if it had the widest tolerance.

        So it is within that tolerance exactly when the run matches, and the best never rises.
        """
        tolerances = self._comparison.tolerances
        return float((self.distances[run] * (tolerances.max() / tolerances)).max())

    def _records(self) -> list[dict[str, float]]:
        """Each run that was the best so far when it finished."""
        runs = np.flatnonzero(np.isfinite(self.misfit))
        ended = np.nan_to_num(
            self._table.column("started", runs) + self._table.column("duration", runs)
        )
        order = np.argsort(ended, kind="stable")
        best = np.minimum.accumulate(self.misfit[runs[order]])
        places = np.flatnonzero(best < np.r_[np.inf, best[:-1]])
        return [
            {
                "run": int(runs[order[place]]),
                "runs_done": int(place) + 1,
                "time": float(ended[order[place]]),
                "distance": self._headline(runs[order[place]]),
            }
            for place in places
        ]

    def _ranked(self, runs: RunIds) -> RunIds:
        return runs[np.argsort(self.misfit[runs], kind="stable")]

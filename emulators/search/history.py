"""What a search has seen, and the bounded part of it that its emulator is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.crn import Runs, Seeds
from trajecta.emulators.gp import Array

Indices = NDArray[np.intp]

WINDOW = 200
"""The most runs that an emulator is conditioned on, which bounds the cost of a proposal."""
BEST_SHARE, SPREAD_SHARE = 0.3, 0.1
RUNS_PER_BEST_SEED = 12
RECENT = 60
REACH = 8.0
"""Times the lower quartile of a normal's size: 2.5 standard deviations."""


@dataclass(frozen=True, eq=False)
class Target:
    """A series to match: a run does if its root mean square difference is within the tolerance."""

    times: Array
    observed: Array
    tolerance: float

    def residuals(self, simulated: Array) -> Array:
        """Differences ``(runs, times)``, scaled so that a match is a row of length 1 or less."""
        if simulated.shape[1:] != self.observed.shape:
            raise ValueError(f"Expected (runs, {len(self.observed)}), got {simulated.shape}.")
        scaled: Array = (simulated - self.observed) / (self.tolerance * len(self.times) ** 0.5)
        return scaled


@dataclass(frozen=True, eq=False)
class Window:
    """Some of the runs done, oldest first. A *misfit* is a distance over its tolerance."""

    times: Sequence[Array]
    runs: Runs
    residuals: Sequence[Array]
    """Per target, ``(runs, times)``."""
    misfits: Array
    """``(runs, targets)``."""
    failed: Runs
    """Some of the runs that failed, in proportion."""

    @cached_property
    def misfit(self) -> Array:
        """Each run's worst over the targets."""
        worst: Array = self.misfits.max(axis=1)
        return worst

    @cached_property
    def remoteness(self) -> Array:
        """Each run's misfit over the most that chance would give a seed's first run near the data.

        Past 1, a run has died out or lies where the surface is of no interest. The yardstick is a
        low quantile, so it holds even when most runs die out.
        """
        firsts = np.unique(self.runs.seeds, return_index=True)[1]
        return self.misfit / (REACH * max(float(np.quantile(self.misfit[firsts], 0.25)), 0.5))

    def best_of_each_seed(self) -> Indices:
        """The closest run of each seed, closest first."""
        return _best_of_each_seed(self.runs.seeds, self.misfit)


class History:
    """Every finished run, in the order told. A failed run's misfit is infinite."""

    def __init__(self, targets: Sequence[Target], inputs: int) -> None:
        self.targets = targets
        self.runs = Runs.none(inputs)
        self.misfits: Array = np.empty((0, len(targets)))
        self.misfit: Array = np.empty(0)
        # Lists of rows, so that adding a run does not copy the long series of all the others.
        self._residuals: list[list[Array]] = [[] for _ in targets]

    def __len__(self) -> int:
        return len(self.runs)

    def add(self, runs: Runs, simulated: Sequence[Array]) -> None:
        residuals = [t.residuals(y) for t, y in zip(self.targets, simulated, strict=True)]
        with np.errstate(over="ignore", invalid="ignore"):
            misfits = np.column_stack([np.linalg.norm(each, axis=1) for each in residuals])
        if len(misfits) != len(runs):
            raise ValueError(f"Expected {len(runs)} trajectories, got {len(misfits)}.")
        # A run that blew up is no more use than one that failed, and its powers would overflow.
        misfits[~(misfits < 1e30).all(axis=1)] = np.inf
        self.runs += runs
        self.misfits = np.vstack([self.misfits, misfits])
        self.misfit = np.concatenate([self.misfit, misfits.max(axis=1)])
        for rows, each in zip(self._residuals, residuals, strict=True):
            rows.extend(each)

    def done(self, upto: int | None = None) -> Indices:
        return np.flatnonzero(np.isfinite(self.misfit[:upto]))

    def matched_seeds(self) -> Seeds:
        return np.unique(self.runs.seeds[self.misfit <= 1])

    def broken_seeds(self) -> Seeds:
        """Those that have failed twice, and so may fail at any x."""
        seeds, failures = np.unique(self.runs.seeds[np.isinf(self.misfit)], return_counts=True)
        return seeds[failures > 1]

    def recent_yield(self) -> float:
        """Seeds newly matched per run, of late."""
        matches = np.flatnonzero(self.misfit <= 1)
        firsts = matches[np.unique(self.runs.seeds[matches], return_index=True)[1]]
        return np.count_nonzero(firsts >= len(self) - RECENT) / min(len(self), RECENT)

    def window(self, upto: int | None = None) -> Window:
        """At most `WINDOW` of the first ``upto`` runs."""
        done, failed = self.done(upto), np.flatnonzero(np.isinf(self.misfit[:upto]))
        kept = done[_choose(self.runs.seeds[done], self.misfit[done])]
        failures = min(round(len(failed) * len(kept) / len(done)), WINDOW)
        return Window(
            [target.times for target in self.targets],
            self.runs[kept],
            [np.array([rows[run] for run in kept]) for rows in self._residuals],
            self.misfits[kept],
            self.runs[failed[_evenly(len(failed), failures)]],
        )


def _choose(seeds: Seeds, misfit: Array) -> Indices:
    """The best seeds' runs, a thin spread of all runs, and then the latest.

    The latest are most of them. They lie where the search is working, and unlike the best they are
    a fair sample of what happens there.
    """
    if len(seeds) <= WINDOW:
        return np.arange(len(seeds))
    quota = round(BEST_SHARE * WINDOW)
    best: list[int] = []
    for run in _best_of_each_seed(seeds, misfit)[:quota]:
        # A seed comes with its misses, or they would be proposed again.
        best += [run, *np.flatnonzero(seeds == seeds[run])[-RUNS_PER_BEST_SEED:]]
        if len(set(best)) >= quota:
            break
    spread = np.geomspace(1, len(seeds), round(SPREAD_SHARE * WINDOW)).astype(np.intp) - 1
    wanted = np.concatenate([best, spread, np.arange(len(seeds))[: -WINDOW - 1 : -1]])
    firsts = np.sort(np.unique(wanted, return_index=True)[1])
    return np.sort(wanted[firsts[:WINDOW]])


def _best_of_each_seed(seeds: Seeds, misfit: Array) -> Indices:
    order = np.argsort(misfit, kind="stable")
    return order[np.sort(np.unique(seeds[order], return_index=True)[1])]


def _evenly(total: int, count: int) -> Indices:
    """That many places among ``total``, the last among them."""
    return np.linspace(total - 1, 0, count).astype(np.intp)

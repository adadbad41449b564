"""What a search has seen, and the bounded part of it that its emulator is given."""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.crn import Runs, Seeds
from trajecta.emulators.gp import Array

Indices = NDArray[np.intp]

FEWEST_RUNS = 5
"""For an emulator."""
WINDOW = 200
"""The most runs that an emulator is conditioned on, which bounds the cost of a proposal."""
BEST_RUNS, SPREAD_RUNS = 60, 20
RUNS_PER_SEED = 12
OUTLIER_FACTOR = 8.0
"""Times the lower quartile of a normal's size: 2.5 standard deviations."""


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """A series for runs to match.

    Args:
        times: Of the observations, ``(times,)``.
        observed: Their values, ``(times,)``.
        tolerance: The largest root mean square difference at which a run matches.
    """

    times: Array
    observed: Array
    tolerance: float

    def residuals(self, simulated: Array) -> Array:
        """Returns ``simulated`` (runs, times) less the data, scaled so a match has length ≤ 1."""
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
    whole_seeds: Seeds
    """Those that come with their runs. Of another seed, it may hold one run and lack the rest."""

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
        firsts = _first_of_each_seed(self.runs.seeds)
        return self.misfit / (
            OUTLIER_FACTOR * max(float(np.quantile(self.misfit[firsts], 0.25)), 0.5)
        )

    @cached_property
    def best_of_each_seed(self) -> Indices:
        """The closest run of each seed, closest first."""
        return _best_of_each_seed(self.runs.seeds, self.misfit)


class RunHistory:
    """Every finished run, in the order told. A failed run's misfit is infinite.

    What a proposal needs of it is kept up to date as runs come, so that none sorts them all.
    """

    def __init__(self, targets: Sequence[ObservedSeries], inputs: int) -> None:
        self.targets = targets
        self.runs = Runs.none(inputs)
        self.misfits: Array = np.empty((0, len(targets)))
        self.misfit: Array = np.empty(0)
        # Lists of rows, so that adding a run does not copy the long series of all the others.
        self._residuals: list[list[Array]] = [[] for _ in targets]
        self._done_by_seed: dict[int, list[int]] = {}
        self._failures: Counter[int] = Counter()
        self._matched: set[int] = set()
        self._first_matches: list[int] = []
        self._best_runs: Indices = np.empty(0, np.intp)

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
        self._index(np.arange(len(self) - len(runs), len(self)))

    def done(self, upto: int | None = None) -> Indices:
        return np.flatnonzero(np.isfinite(self.misfit[:upto]))

    @property
    def distinct_matches(self) -> int:
        return len(self._matched)

    def matched_seeds(self) -> Seeds:
        return np.sort(self.runs.seeds[self._first_matches])

    def have_matched(self, seeds: Seeds) -> NDArray[np.bool_]:
        return np.array([seed in self._matched for seed in seeds.tolist()], bool)

    def have_failed_twice(self, seeds: Seeds) -> NDArray[np.bool_]:
        """Which have failed twice, and so may fail at any x."""
        return np.array([self._failures.get(seed, 0) > 1 for seed in seeds.tolist()], bool)

    def latest_seeds(self, runs: int, upto: int | None = None) -> Seeds:
        """The seeds of that many runs, latest first, each once."""
        latest = self.runs.seeds[:upto][: -runs - 1 : -1]
        return latest[_first_of_each_seed(latest)]

    def recent_yield(self, runs: int) -> float:
        """Seeds newly matched per run, over the last ``runs``."""
        earlier = bisect.bisect_left(self._first_matches, len(self) - runs)
        return (len(self._first_matches) - earlier) / min(len(self), runs)

    def window(self, upto: int | None = None, *, seeds: Seeds | None = None) -> Window:
        """At most `WINDOW` of the first ``upto`` runs.

        They are the best seeds' runs, a thin spread of all runs, the runs of as many of ``seeds``
        as fit, and then the latest. Those lie where the search is working, and unlike the best they
        are a fair sample of what happens there.
        """
        done, failed = self.done(upto), np.flatnonzero(np.isinf(self.misfit[:upto]))
        kept, whole = done, self.runs.seeds[done]
        if len(done) > WINDOW:
            kept, whole = self._choose(done, [] if seeds is None else seeds.tolist())
        failures = min(round(len(failed) * len(kept) / len(done)), WINDOW)
        return Window(
            [target.times for target in self.targets],
            self.runs[kept],
            [np.array([rows[run] for run in kept.tolist()]) for rows in self._residuals],
            self.misfits[kept],
            self.runs[failed[_evenly(len(failed), failures)]],
            whole,
        )

    def _index(self, new: Indices) -> None:
        seeds, misfit = self.runs.seeds[new].tolist(), self.misfit[new].tolist()
        for run, seed, each in zip(new.tolist(), seeds, misfit, strict=True):
            if each == np.inf:
                self._failures[seed] += 1
                continue
            self._done_by_seed.setdefault(seed, []).append(run)
            if each <= 1 and seed not in self._matched:
                self._matched.add(seed)
                self._first_matches.append(run)
        self._best_runs = self._best_among(np.r_[self._best_runs, new[np.isfinite(misfit)]])

    def _best_among(self, runs: Indices) -> Indices:
        return runs[_best_of_each_seed(self.runs.seeds[runs], self.misfit[runs])[:BEST_RUNS]]

    def _choose(self, done: Indices, seeds: list[int]) -> tuple[Indices, Seeds]:
        """The runs of a window, and the seeds that have their runs among them."""
        last = int(done[-1])

        def runs_of(seed: int) -> list[int]:
            runs = self._done_by_seed.get(seed, [])
            return runs[: bisect.bisect_right(runs, last)][-RUNS_PER_SEED:]

        kept: set[int] = set()
        whole: list[int] = []
        everything = np.isinf(self.misfit[last + 1 :]).all()
        best = self._best_runs if everything else self._best_among(done)
        for run, seed in zip(best.tolist(), self.runs.seeds[best].tolist(), strict=True):
            # A seed comes with its misses, or they would be proposed again.
            kept.update([run, *runs_of(seed)])
            whole.append(seed)
            if len(kept) >= BEST_RUNS:
                break
        spread = len(done) ** np.linspace(0, 1, SPREAD_RUNS)
        kept.update(done[spread.astype(np.intp) - 1].tolist())
        for seed in seeds:
            more = [run for run in runs_of(seed) if run not in kept]
            if len(kept) + len(more) > WINDOW:
                break
            kept.update(more)
            whole.append(seed)
        latest = [run for run in done[: -WINDOW - 1 : -1].tolist() if run not in kept]
        return np.sort([*kept, *latest[: WINDOW - len(kept)]]), np.array(whole, np.int64)


def _first_of_each_seed(seeds: Seeds) -> Indices:
    return np.sort(np.unique(seeds, return_index=True)[1])


def _best_of_each_seed(seeds: Seeds, misfit: Array) -> Indices:
    order = np.argsort(misfit, kind="stable")
    return order[_first_of_each_seed(seeds[order])]


def _evenly(total: int, count: int) -> Indices:
    """That many places among ``total``, the last among them."""
    return np.linspace(total - 1, 0, count).astype(np.intp)

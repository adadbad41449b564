"""What a forecast starts from: a campaign's matches, or points that its method draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.idle_seeds import ignores_seed
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, RunIds, Seeds, fingerprints, firsts
from trajecta.pipeline.core.seeds import nth_seeds
from trajecta.pipeline.forecast.branching import NO_BRANCH
from trajecta.pipeline.forecast.posterior import Representatives

NO_RUN = -1
# Forecasts take their seeds from the far half of the campaign's pool, which its runs never reach.
FAR = 2**29


class NoMatchError(InputError):
    """Runs are done, but too few are enough like the data to forecast from."""


@dataclass(frozen=True, eq=False)
class Starts:
    """One entry per sample, all of equal weight. Samples with the same seed share their past."""

    x: Array
    seeds: Seeds
    runs: RunIds
    """The stored run that each continues, or `NO_RUN`."""
    branch_seeds: Array
    """The seed that each switches to after the last observation, or `NO_BRANCH`."""

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, which: RunIds) -> Starts:
        return Starts(self.x[which], self.seeds[which], self.runs[which], self.branch_seeds[which])

    @property
    def pasts(self) -> RunIds:
        """Which distinct past each sample has, counted from 0."""
        return np.unique(self.seeds, return_inverse=True)[1]


def effective_count(shares: Array | RunIds) -> float:
    """How many equal shares would be worth as much: Kish's effective sample size."""
    return float(shares.sum() ** 2 / np.sum(shares**2)) if shares.any() else 0.0


def from_matches(view: CampaignView, samples: int) -> Starts:
    """The best match of each seed, equally often if the simulator can switch seed, or else once."""
    best = view.matching.best_of_each_seed()[:samples]
    if not len(best):
        raise _nothing_matches(view)
    best = best[firsts(_courses(view, best))]
    future, which = np.divmod(np.arange(samples if _branches(view) else len(best)), len(best))
    return _continuing(view, best[which], future)


def from_representatives(view: CampaignView, given: Representatives, samples: int) -> Starts:
    """Each run as often as its weight says. If the simulator cannot switch seed, as copies."""
    runs, weights = distinct(view, given)
    phases = [view.study.rng("turns", int(seed)).random() for seed in view.runs.seed[runs]]
    which, future = allot(weights, np.array(phases), samples)
    return _continuing(view, runs[which], future)


def distinct(view: CampaignView, given: Representatives) -> tuple[RunIds, Array]:
    """The runs and their weights, with the copies that an ignored seed gives as one.

    Runs that are alike by chance, as when outbreaks die out, are each a draw of their own.
    """
    if not ignores_seed(view.runs):
        return given.runs, given.weights
    _, first, copy_of = np.unique(_courses(view, given.runs), True, True)
    return given.runs[first], np.bincount(copy_of, given.weights).astype(float)


def allot(weights: Array, phases: Array, samples: int) -> tuple[RunIds, RunIds]:
    """For each sample, which weight it goes to, and how many went there before it.

    A weight's k-th turn comes at (k + its phase) / weight, with phases from 0 to 1. So the first
    samples follow the weights too, and are the same however many there are.
    """
    turns = np.ceil(weights / weights.sum() * (samples + len(weights))).astype(np.intp)
    which = np.arange(len(weights)).repeat(turns)
    before = np.arange(len(which)) - (turns.cumsum() - turns)[which]
    order = np.argsort((before + phases[which]) / weights[which], kind="stable")[:samples]
    return which[order], before[order]


def unstored(view: CampaignView, x: Array) -> Starts:
    """Starts at ``x``, each with a seed of its own."""
    seeds = nth_seeds(view.study.settings.seed, FAR + np.arange(len(x)))
    return Starts(x, seeds, np.full(len(x), NO_RUN), np.full(len(x), NO_BRANCH))


def _branches(view: CampaignView) -> bool:
    return bool(view.study.simulator and view.study.simulator.branches)


def _courses(view: CampaignView, runs: RunIds) -> RunIds:
    """Equal for equal trajectories, which a simulator that ignores its seed gives under many."""
    table = view.runs
    return fingerprints(*(table.trajectories(name, runs) for name in table.outputs)).view(np.intp)


def _continuing(view: CampaignView, runs: RunIds, future: RunIds) -> Starts:
    """A run's k-th future depends on nothing else, so a later forecast finds its runs stored."""
    study, x, seeds = view.study, view.runs.x[runs], view.runs.seed[runs]
    if not _branches(view):
        return Starts(x, seeds, runs, np.full(len(runs), NO_BRANCH))
    own, which = np.unique(seeds, return_inverse=True)
    offsets = np.array([study.rng("futures", int(seed)).integers(FAR) for seed in own])
    branch_seeds = nth_seeds(study.settings.seed, FAR + (offsets[which] + future) % FAR)
    return Starts(x, seeds, runs, branch_seeds.astype(float))


def _nothing_matches(view: CampaignView) -> InputError:
    comparison = view.study.comparison
    if not comparison:
        return InputError(
            "observations: there are none, so no run is a match to forecast from. Add a series, "
            "and do trajecta run."
        )
    closest = view.matching.closest(1)
    if not len(closest):
        return InputError(f"{view.store.path} has no finished runs. Do trajecta run first.")
    distances = view.matching.distances[closest[0]]
    worst = int(np.argmax(distances / comparison.tolerances))
    name, limit = list(comparison.series)[worst], comparison.tolerances[worst]
    opening = "No run matches the data, so there is nothing to forecast from. The closest is"
    if name in comparison.noisy:
        return NoMatchError(
            f"{opening} {distances[worst]:.3g} sds of the noise from {name}, and a match is within "
            f"{limit:.3g}. Do trajecta run, with a higher method.runs if it has finished."
        )
    return NoMatchError(
        f"{opening} {distances[worst]:.3g} from {name}, and the tolerance is {limit:.3g}. Raise "
        "method.runs and do trajecta run, or raise method.tolerance."
    )

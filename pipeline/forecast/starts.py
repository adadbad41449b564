"""What a forecast starts from: a campaign's matches, or points that its method draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.method import PointSampler
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, RunIds, Seeds, fingerprints, firsts
from trajecta.pipeline.core.seeds import nth_seeds
from trajecta.pipeline.forecast.branching import NO_BRANCH

NO_RUN = -1
# Forecasts take their seeds from the far half of the campaign's pool, which its runs never reach.
FAR = 2**29


class NoMatchError(InputError):
    """Runs are done, but none is enough like the data to forecast from."""


@dataclass(frozen=True, eq=False)
class Starts:
    """One entry per sample. Samples with the same seed share their past."""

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


def from_matches(view: CampaignView, samples: int) -> Starts:
    """The best match of each seed, as often as it takes if the simulator can switch seed.

    A match's k-th future depends on nothing else, so a later forecast finds its runs stored.
    """
    study, table = view.study, view.runs
    seeds, best = table.seed, view.matching.best_of_each_seed()[:samples]
    if not len(best):
        raise _nothing_matches(view)
    # A simulator that ignores its seed gives the same trajectory under many.
    best = best[firsts(fingerprints(*(table.trajectories(name, best) for name in table.outputs)))]
    if not (study.simulator and study.simulator.branches):
        return Starts(table.x[best], seeds[best], best, np.full(len(best), NO_BRANCH))
    future, which = np.divmod(np.arange(samples), len(best))
    offsets = np.array([study.rng("futures", int(seed)).integers(FAR) for seed in seeds[best]])
    branch_seeds = nth_seeds(study.settings.seed, FAR + (offsets[which] + future) % FAR)
    runs = best[which]
    return Starts(table.x[runs], seeds[runs], runs, branch_seeds.astype(float))


def from_points(view: CampaignView, method: PointSampler, samples: int) -> Starts:
    study = view.study
    return unstored(view, method.sample_points(samples, study.rng("forecast points")))


def unstored(view: CampaignView, x: Array) -> Starts:
    """Starts at ``x``, each with a seed of its own."""
    seeds = nth_seeds(view.study.settings.seed, FAR + np.arange(len(x)))
    return Starts(x, seeds, np.full(len(x), NO_RUN), np.full(len(x), NO_BRANCH))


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
    return NoMatchError(
        "No run matches the data, so there is nothing to forecast from. The closest is "
        f"{distances[worst]:.3g} from {list(comparison.series)[worst]}, and the tolerance is "
        f"{comparison.tolerances[worst]:.3g}. Raise method.runs and do trajecta run, or raise "
        "method.tolerance."
    )

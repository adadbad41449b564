"""The default search and its posterior, as a campaign on four workers has them, with no cluster."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.gp import Array
from trajecta.emulators.posterior import Cover, FairRuns
from trajecta.emulators.search import ObservedSeries, Search, usual_design
from trajecta.pipeline.core.runs import firsts
from trajecta.pipeline.methods.posterior.question import Unknowns

WORKERS = 4


@dataclass(frozen=True)
class Searched:
    search: Search
    fair: FairRuns


def covering_search(
    unknowns: Unknowns,
    simulate: Callable[[Array, int], Array],
    new_seed: Callable[[], int],
    budget: int,
    rng: np.random.Generator,
) -> Searched:
    """``simulate`` gives ``(series, n)`` in the data's units, at a point of the unit cube."""
    space, comparison = unknowns.parameters, unknowns.comparison
    pairs = zip(comparison.observed().items(), comparison.tolerances, strict=True)
    targets = [
        ObservedSeries(comparison.series[name].times, y, limit) for (name, y), limit in pairs
    ]
    search = Search(targets, len(space), snap=space.confine)
    cover, told = Cover(unknowns.question(), space.confine, int(rng.integers(2**30))), []
    points, replicates = usual_design(len(space), budget)
    design = space.snap(maximin_latin_hypercube(points, len(space), rng))
    asked = Runs.on_new_seed(np.tile(design, (replicates, 1)))
    while len(asked):
        seeds = [new_seed() if seed == NEW_SEED else seed for seed in asked.seeds.tolist()]
        values = np.array([simulate(*job) for job in zip(asked.x, seeds, strict=True)])
        expected = dict(zip(comparison.series, values.swapaxes(0, 1), strict=True))
        scaled = [comparison.scaled(name, each, {}) for name, each in expected.items()]
        search.tell(Runs(asked.x, np.array(seeds)), scaled)
        told.append(unknowns.fair_runs(space.from_unit(asked.x), expected))
        cover.tell(seeds, told[-1], np.zeros(len(seeds), dtype=bool))
        room = budget - len(search.history)
        asked = search.ask(min(WORKERS, room), rng, last=room <= WORKERS) if room else asked[:0]
        asked = cover.revise(asked, rng, room=room)
    return Searched(search, FairRuns.joined(told)[firsts(search.history.runs.seeds)])

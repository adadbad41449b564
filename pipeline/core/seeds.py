"""The pool of simulator seeds that a campaign draws from."""

from __future__ import annotations

import numpy as np

from trajecta.pipeline.core.runs import Seeds

POOL = 2**30
"""Seeds lie in [POOL, 2 POOL): they fit R's and C's int, and no seed that a person picks is one."""


def nth_seeds(campaign_seed: int, places: Seeds) -> Seeds:
    """The seeds at some places in the campaign's own shuffle of the pool. None comes twice."""
    state = places.astype(np.uint64)
    for key in np.random.SeedSequence(campaign_seed).generate_state(3).tolist():
        # Adding, multiplying by an odd number and folding the high bits down are each one-to-one.
        state = (state + np.uint64(key)) * np.uint64(0x2C1B3C6D) % np.uint64(POOL)
        state ^= state >> np.uint64(15)
    return state.astype(np.int64) + POOL


class FreshSeeds:
    """Hands out, in the campaign's order, the seeds that are not among ``used``."""

    def __init__(self, campaign_seed: int, used: Seeds) -> None:
        self._campaign_seed = campaign_seed
        self._used = np.unique(used)
        self._next_place = 0
        self._ready: Seeds = np.empty(0, np.int64)

    def first(self, count: int) -> Seeds:
        """The campaign's first seeds, used or not, to share between points. None is fresh again."""
        seeds = nth_seeds(self._campaign_seed, np.arange(count))
        self._used = np.union1d(self._used, seeds)
        self._ready = self._ready[~np.isin(self._ready, seeds)]
        return seeds

    def take(self, count: int) -> Seeds:
        while len(self._ready) < count:
            places = self._next_place + np.arange(count + len(self._used) + 64)
            self._next_place += len(places)
            seeds = nth_seeds(self._campaign_seed, places)
            self._ready = np.concatenate([self._ready, seeds[~np.isin(seeds, self._used)]])
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken

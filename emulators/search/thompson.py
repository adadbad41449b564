"""Thompson sampling: each proposal is the best candidate in a draw of its own (Algorithm 1)."""

from __future__ import annotations

import moocore
import numpy as np

from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.gp import Array
from trajecta.emulators.search.surrogates import Surrogate

MOST_PENDING = 50


def thompson(
    surrogate: Surrogate,
    candidates: Runs,
    count: int,
    rng: np.random.Generator,
    *,
    viability: Array,
    seen: Array,
    pending: Runs,
    one_per_seed: bool,
) -> Runs:
    """Up to ``count`` of the candidates. Only one on a new seed can be chosen more than once.

    ``seen`` holds the misfits ``(runs, targets)`` so far. With several targets, pending runs and
    those already chosen join them at their drawn values, so each proposal adds what they will not.
    """
    pending = pending[-MOST_PENDING:] if seen.shape[1] > 1 else pending[:0]
    draws = surrogate.misfits(candidates + pending, count, rng)
    seen = moocore.filter_dominated(seen) if seen.shape[1] > 1 else seen
    available = np.ones(len(candidates), bool)
    chosen: list[int] = []
    for draw in draws:
        # A draw covers failure too. The power keeps an edge from being probed again and again.
        works = available & (viability**2 >= rng.random() * viability[available].max() ** 2)
        places = np.flatnonzero(works)
        expected = np.vstack([seen, draw[len(candidates) :], draw[chosen]])
        chosen.append(best := int(places[best_addition(draw[places], expected)]))
        if (seed := candidates.seeds[best]) != NEW_SEED:
            repeats = one_per_seed | (candidates.x == candidates.x[best]).all(axis=1)
            available &= ~(repeats & (candidates.seeds == seed))
        if not available.any():
            break
    return candidates[np.array(chosen)]


def best_addition(options: Array, seen: Array) -> int:
    """The row of ``options`` that adds most hypervolume to ``seen``; both are misfits by target.

    With one target, or if none adds any, it is the row whose worst misfit is least. The volume is
    bounded at the tolerances, or just past the best compromise while that is no match, so that no
    run is spent on fitting one target at the expense of another.
    """
    least = int(np.argmin(options.max(axis=1)))
    if options.shape[1] == 1:
        return least
    corner = np.full(options.shape[1], max(1.0, 1.25 * float(seen.max(axis=1).min())))
    dominated = (seen[:, None] <= options).all(axis=2).any(axis=0)
    improving = np.flatnonzero(~dominated & (options < corner).all(axis=1))
    if not len(improving):
        return least
    volumes = [moocore.hypervolume(np.vstack([seen, options[k]]), ref=corner) for k in improving]
    return int(improving[np.argmax(volumes)])

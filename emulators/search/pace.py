"""How many runs a search has under way: no more than what it has learnt can guide."""

from __future__ import annotations

from trajecta.emulators.search.history import FEWEST_RUNS, WINDOW

BLIND_RUNS_PER_INPUT = 10
"""The usual size of a design for a GP. More uniform points would add little to a first fit."""
FEWEST_INPUTS = 4
"""Fewer are reckoned as this many: a few more blind runs cost less than an idle workstation."""
LEAD = 2
"""Runs under way for each one done, so that the width triples with each run-length."""
LARGEST_BATCH = 64
"""By which the cost of conditioning the emulator is a small part of a proposal's."""
BATCH_SHARE = 1 / 8


def most_pending(done: int, *, inputs: int, budget: int) -> int:
    """The most runs to have under way, however many workers are free.

    It limits the runs under way and not those handed out, so a run that fails is replaced at once
    and one that straggles holds up only its own place.
    """
    opening = BLIND_RUNS_PER_INPUT * max(inputs, FEWEST_INPUTS)
    opening = min(opening, max(budget // 3, FEWEST_RUNS))
    return opening if done < FEWEST_RUNS else max(opening, LEAD * done)


def least_batch(done: int, *, width: int, room: int) -> int:
    """How many runs to choose at once, even if fewer workers are free.

    The spare ones miss the results that come while they wait. So they are no more than the
    ``width`` that is missed anyway, and few beside the runs done and the ``room`` that is left.
    """
    if done < WINDOW:
        return 1
    return min(LARGEST_BATCH, width, int(BATCH_SHARE * min(done, room)))

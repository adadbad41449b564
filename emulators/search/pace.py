"""How many runs a search has under way: no more than what it has learnt can guide."""

from __future__ import annotations

from trajecta.emulators.search.history import FEWEST_RUNS

BLIND_RUNS_PER_INPUT = 10
"""The usual size of a design for a GP. More uniform points would add little to a first fit."""
LEAD = 2
"""Runs under way for each one done, so that the width triples with each run-length."""


def most_pending(done: int, *, inputs: int, budget: int) -> int:
    """The most runs to have under way, however many workers are free.

    It limits the runs under way and not those handed out, so a run that fails is replaced at once
    and one that straggles holds up only its own place.
    """
    opening = min(BLIND_RUNS_PER_INPUT * (inputs + 1), max(budget // 3, FEWEST_RUNS))
    return opening if done < FEWEST_RUNS else max(opening, LEAD * done)

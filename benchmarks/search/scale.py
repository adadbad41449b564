"""What a proposal costs at 500 runs and at 5,000, on a year of daily data with gaps."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table
from benchmarks.search.ledger import Ledger
from benchmarks.search.methods import run_jobs, start_search
from benchmarks.search.problems import HELD_OUT, PROBLEMS
from trajecta.emulators.search import Goal, Search, Strategy

DAYS = np.delete(np.arange(1.0, 366), np.r_[40:55, 200:230])
TIMED = 100
"""Proposals. At these sizes no refit falls among them; `width` counts those too."""


def milliseconds_per_proposal(ledger: Ledger, search: Search, *, at: int) -> float:
    """The search's own CPU time over the last proposals before ``at`` runs, asked for singly."""
    while (missing := at - TIMED - len(search.history)) > 0:
        count = min(missing, 32, len(search.history))
        search.tell(*run_jobs(ledger, search.ask(count, ledger.rng)))
    search.ask(1, ledger.rng)  # Catches up on refits, so that none falls among those timed.
    seconds = 0.0
    for _ in range(TIMED):
        began = time.process_time()
        runs = search.ask(1, ledger.rng)
        seconds += time.process_time() - began
        finished = run_jobs(ledger, runs)
        began = time.process_time()
        search.tell(*finished)
        seconds += time.process_time() - began
    return 1000 * seconds / TIMED


def row(goal: Goal) -> list[object]:
    ledger = Ledger(replace(PROBLEMS["chicago-daily"], times=DAYS), HELD_OUT, 5000)
    search = start_search(ledger, Strategy(goal=goal), None)
    early, late = (milliseconds_per_proposal(ledger, search, at=runs) for runs in (500, 5000))
    return [goal, f"{early:.0f} ms", f"{late:.0f} ms", f"{late / early:.1f}", *ledger.score()[:2]]


if __name__ == "__main__":
    with threadpool_limits(1):
        print_table(
            ["Goal", "At 500 runs", "At 5,000", "Ratio", "Matching runs", "Distinct seeds"],
            [row("distinct"), row("closest")],
        )

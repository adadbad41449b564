"""Whether the asynchronous search leans towards runs that finish fast.

Matches lie along a ridge. Each truth is searched twice on eight simulated workers: with runs 30
times faster at one end of a parameter's range, and then at the other end. A bias would show as a
difference in where the matches lie.
"""

from __future__ import annotations

import heapq
import itertools

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import mean_and_error, print_table
from benchmarks.search.ledger import Ledger
from benchmarks.search.methods import run_jobs, start_search
from benchmarks.search.problems import HELD_OUT, PROBLEMS
from trajecta.emulators.crn import Runs
from trajecta.emulators.gp import Array
from trajecta.emulators.search import Strategy

WORKERS, BUDGET, TRUTHS = 8, 120, 20
RIDGE = 2
"""``rate_presymptomatic``, which trades against ``transmission``."""


def matches_along_the_ridge(truth: int, slowdown: float) -> Array:
    """Where the matches lie when a run takes ``slowdown`` times longer at the high end."""
    ledger = Ledger(PROBLEMS["chicago"], HELD_OUT + truth, BUDGET)
    search = start_search(ledger, Strategy(), None)
    running: list[tuple[float, int, Runs, list[Array]]] = []
    now, order = 0.0, itertools.count()
    while ledger.left or running:
        if free := min(WORKERS - len(running), ledger.left):
            pending = sum((job[2] for job in running), Runs.none(ledger.inputs))
            runs = search.ask(free, ledger.rng, pending=pending)
            for k, position in enumerate(runs.x[:, RIDGE]):
                job = run_jobs(ledger, runs[k : k + 1])
                heapq.heappush(running, (now + slowdown**position, next(order), *job))
        now, _, finished, simulated = heapq.heappop(running)
        search.tell(finished, simulated)
    positions: Array = search.history.runs.x[search.history.misfit <= 1, RIDGE]
    return positions


def main() -> None:
    pairs = [[matches_along_the_ridge(truth, s) for s in (30, 1 / 30)] for truth in range(TRUTHS)]
    low, high = np.array([[a.mean(), b.mean()] for a, b in pairs if len(a) and len(b)]).T
    print_table(
        ["Runs are fast at", "Mean position of the matches, 0 to 1"],
        [
            ["The low end", mean_and_error(low, digits=3)],
            ["The high end", mean_and_error(high, digits=3)],
            [f"Difference, over {len(low)} truths", mean_and_error(high - low, digits=3)],
        ],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

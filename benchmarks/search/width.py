"""The price of width: distinct matching seeds per run at 4, 100 and 1,000 slots.

Time is simulated, in mean run-lengths. The search and its limit on runs under way are the real
ones. Runs last from 2/11 to 20/11 of the mean, and proposing takes no time.
"""

from __future__ import annotations

import argparse
import math
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import mean_and_error, print_table
from benchmarks.search.ledger import Ledger
from benchmarks.search.problems import HELD_OUT, PROBLEMS
from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.search import ObservedSeries, Search, usual_design

TICK = 0.02
"""How often the driver collects results: every 0.1 s, when runs take 5 s."""


@dataclass(frozen=True)
class Outcome:
    seeds_per_run: float
    blind_share: float
    filled: float
    """When every slot first had a run."""
    elapsed: float
    milliseconds: float
    """Of the search's own CPU time, for each run."""


def play(ledger: Ledger, slots: int, *, tick: float = TICK) -> Outcome:
    """Spend the ledger's budget as a campaign with no ``[design]`` would."""
    problem, budget, rng = ledger.problem, ledger.budget, ledger.rng
    targets = [ObservedSeries(problem.times, row, problem.tolerance) for row in ledger.observed]
    search = Search(targets, ledger.inputs, snap=problem.space.snap)
    points, replicates = usual_design(ledger.inputs, budget)
    x = problem.space.snap(maximin_latin_hypercube(points, ledger.inputs, rng))
    design = Runs.on_new_seed(np.tile(x, (replicates, 1)))
    pending, ends = design[:0], np.empty(0)
    now, blind, filled, seconds = 0.0, 0, math.inf, 0.0
    while ledger.left:
        free = slots - len(pending)
        runs, design = design[:free], design[free:]
        began = time.process_time()
        runs += search.fill(
            free - len(runs),
            rng,
            pending=pending + runs,
            room=ledger.left - len(pending + runs),
            budget=budget,
        )
        seconds += time.process_time() - began
        blind += 0 if search.ready else len(runs)
        seeds = [ledger.new_seed() if seed == NEW_SEED else seed for seed in runs.seeds.tolist()]
        pending += Runs(runs.x, np.array(seeds, dtype=np.int64))
        ends = np.r_[ends, now + rng.uniform(2 / 11, 20 / 11, len(runs))]
        if len(pending) == slots:
            filled = min(filled, now)

        now = tick * (ends.min() // tick + 1)
        over = ends <= now
        finished, pending, ends = pending[over], pending[~over], ends[~over]
        jobs = zip(finished.x, finished.seeds.tolist(), strict=True)
        simulated = np.array([ledger.run(*job) for job in jobs])
        began = time.process_time()
        search.tell(finished, list(simulated.transpose(1, 0, 2)))
        seconds += time.process_time() - began
    return Outcome(ledger.score()[1] / budget, blind / budget, filled, now, 1000 * seconds / budget)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=PROBLEMS, default="chicago")
    parser.add_argument("--slots", type=int, nargs="+", default=[4, 100, 1000])
    parser.add_argument("--budget", type=int, default=4000)
    parser.add_argument("--truths", type=int, default=6)
    parser.add_argument("--first-truth", type=int, default=HELD_OUT)
    options = parser.parse_args()
    problem = PROBLEMS[options.problem]
    truths = range(options.first_truth, options.first_truth + options.truths)
    outcomes = {
        slots: [play(Ledger(problem, truth, options.budget), slots) for truth in truths]
        for slots in options.slots
    }
    # Truths differ far more than widths do, so the loss is taken truth by truth.
    narrowest = np.array([each.seeds_per_run for each in outcomes[min(outcomes)]])
    print(f"`{options.problem}`, {options.budget:,} runs, {options.truths} truths.\n")
    print_table(
        [
            "Slots",
            "Distinct seeds per run",
            f"Less those at {min(outcomes)}",
            "Blind runs",
            "Run-lengths to fill the slots",
            "Run-lengths in all",
            "CPU per run",
        ],
        (
            [
                f"{slots:,}",
                mean_and_error([each.seeds_per_run for each in row], digits=3),
                mean_and_error([each.seeds_per_run for each in row] - narrowest, digits=3),
                f"{np.mean([each.blind_share for each in row]):.1%}",
                f"{np.mean([each.filled for each in row]):.1f}",
                f"{np.mean([each.elapsed for each in row]):,.1f}",
                f"{np.mean([each.milliseconds for each in row]):.2f} ms",
            ]
            for slots, row in outcomes.items()
        ),
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

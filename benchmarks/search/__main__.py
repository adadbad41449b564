"""Every method on every problem, against truths that nothing was tuned on."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import mean_and_error, print_table
from benchmarks.search.ledger import Ledger
from benchmarks.search.methods import BASELINES, METHODS, OUTSIDE_PEERS
from benchmarks.search.problems import HELD_OUT, PROBLEMS
from trajecta.emulators.gp import Array

MAIN_PROBLEMS = ("chicago", "chicago-two", "ebola", "stream")
BUDGET = 200
MATCHES, SEEDS, DISTANCE = range(3)


def scores(problem: str, method: str, truths: int, cache: Path | None) -> Array:
    """``(truths, 3)``: matching runs, distinct seeds and the best distance."""
    file = cache / f"{problem} {method}.json" if cache else None
    rows = json.loads(file.read_text()) if file and file.exists() else []
    for truth in range(len(rows), truths):
        ledger = Ledger(PROBLEMS[problem], HELD_OUT + truth, BUDGET)
        METHODS[method](ledger)
        if ledger.left:
            raise RuntimeError(f"{method} left {ledger.left} runs unspent on truth {truth}.")
        rows.append(ledger.score())
        if file:
            file.write_text(json.dumps(rows))
    return np.array(rows[:truths])


def ratio(ours: Array, theirs: Array) -> str:
    """Of the means, with the delta method's standard error for paired truths."""
    value = ours.mean() / theirs.mean()
    error = np.std(ours - value * theirs, ddof=1) / np.sqrt(len(ours)) / theirs.mean()
    return f"{value:.1f} ± {error:.1f}"


def report(problem: str, methods: Sequence[str], truths: int, cache: Path | None) -> None:
    results = {method: scores(problem, method, truths, cache) for method in methods}
    print(f"`{problem}`, tolerance {PROBLEMS[problem].tolerance}. Ratios are of distinct seeds.\n")
    print_table(
        [
            "Method",
            "Matching runs",
            "Distinct seeds",
            "Over the baseline",
            "Over the tuned baseline",
            "Best distance",
        ],
        (
            [
                method,
                mean_and_error(each[:, MATCHES], digits=1),
                mean_and_error(each[:, SEEDS], digits=1),
                *(ratio(each[:, SEEDS], results[peer][:, SEEDS]) for peer in BASELINES),
                mean_and_error(each[:, DISTANCE], digits=3),
            ]
            for method, each in results.items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="besides the baselines")
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--cache", type=Path, help="a folder that keeps results between calls")
    options = parser.parse_args()
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)
    fewer = [*OUTSIDE_PEERS, "At the true x", *BASELINES, "distinct"]
    for problem in options.problems:
        methods = list(METHODS) if problem in MAIN_PROBLEMS else fewer
        if options.methods:
            methods = [name for name in METHODS if name in (*BASELINES, *options.methods)]
        report(problem, methods, options.truths, options.cache)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

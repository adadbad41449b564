"""The posterior's error and coverage, and the runs that pyABC and sbi need to equal it."""

from __future__ import annotations

import argparse
import itertools
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import mean_and_error, print_table
from benchmarks.posterior import peers
from benchmarks.posterior.ours import covering_search
from benchmarks.posterior.problems import HELD_OUT, PROBLEMS
from benchmarks.posterior.reference import reference
from trajecta.emulators.gp import Array
from trajecta.emulators.posterior import Inference, expected_error, marginal_error

WITH_REFERENCE = 20
ABC_TRUTHS = 5
POPULATIONS = (100, 400)
MULTIPLES = (5, 20)
"""Of our runs: those that a peer is given."""
NPE_PAIRS = 6000
"""Noisy copies bring a small training set up to this size."""


def kept(file: Path, work: Callable[[], Any]) -> Any:
    if not file.exists():
        file.write_text(json.dumps(work()))
    return json.loads(file.read_text())


def error(name: str, number: int, folder: Path, x: Array, weights: Array | None = None) -> float:
    exact = reference(name, number, folder)
    return marginal_error(x, exact.x, weights, exact.weights)


def ours(name: str, number: int, folder: Path) -> dict[str, float]:
    problem, rng = PROBLEMS[name], np.random.default_rng([number, 11])
    unit, observed = problem.truth(number)
    unknowns, seeds = problem.unknowns(observed), itertools.count(2**30 + 10_000 * number)
    found = covering_search(
        unknowns, lambda x, seed: problem.expected(x, seed)[None], seeds.__next__, problem.runs, rng
    )
    inference = Inference.fit(unknowns.question(), found.fair)
    draws = inference.sample(rng)
    x = problem.space.from_unit(draws.states[:, : len(unit)])
    # A whole number that ties with the truth counts in proportion, as its rank would at random.
    below, upto = (
        np.mean(less(x, problem.space.from_unit(unit)), 0) for less in (np.less, np.less_equal)
    )
    inside = (np.minimum(upto + 1e-9, 0.95) - np.maximum(below, 0.05)).clip(min=0) / (
        upto + 1e-9 - below
    )
    scores = {"cover": inside.mean(), "expected": expected_error(inference, draws.states, rng)}
    if number < HELD_OUT + WITH_REFERENCE:
        prior = problem.space.from_unit(problem.draw(4000, rng))
        scores |= {
            "error": error(name, number, folder, x),
            "prior": error(name, number, folder, prior),
        }
    return scores


def of_ours(name: str, truths: int, folder: Path) -> list[dict[str, float]]:
    return [
        kept(folder / f"{name} ours {number}.json", lambda n=number: ours(name, n, folder))
        for number in range(HELD_OUT, HELD_OUT + truths)
    ]


def of_abc(name: str, folder: Path) -> Array:
    """The error ``(truths,)`` within each multiple of our runs, at the better population size."""
    problem, errors = PROBLEMS[name], []

    def curve(number: int, population: int) -> list[tuple[int, float]]:
        samples = peers.abc_smc(problem, number, population, MULTIPLES[-1] * problem.runs)
        return [(runs, error(name, number, folder, x, weights)) for runs, x, weights in samples]

    for population, number in itertools.product(
        POPULATIONS, range(HELD_OUT, HELD_OUT + ABC_TRUTHS)
    ):
        file = folder / f"{name} pyabc {population} {number}.json"
        steps = kept(file, lambda n=number, p=population: curve(n, p))
        # It is given the last generation within the budget, or else its first.
        last = [[e for runs, e in steps if runs <= m * problem.runs][-1:] for m in MULTIPLES]
        errors.append([(each or [steps[0][1]])[0] for each in last])
    return np.reshape(errors, (len(POPULATIONS), ABC_TRUTHS, -1)).mean(axis=1).min(axis=0)


def of_sbi(name: str, folder: Path) -> Array:
    problem = PROBLEMS[name]

    def errors(runs: int) -> list[float]:
        draws = peers.neural_posterior(problem, runs, max(NPE_PAIRS // runs, 1))
        numbers = range(HELD_OUT, HELD_OUT + WITH_REFERENCE)
        return [error(name, n, folder, draws(problem.truth(n)[1])) for n in numbers]

    sizes = [multiple * problem.runs for multiple in MULTIPLES]
    return np.array(
        [np.mean(kept(folder / f"{name} sbi {n}.json", lambda n=n: errors(n))) for n in sizes]
    )


def needed(errors: Array, ours: float, runs: int) -> str:
    """The runs for our error, by interpolation on log scales."""
    reached = np.flatnonzero(errors <= ours)
    if not len(reached):
        return f"over {MULTIPLES[-1] * runs:,}"
    if reached[0] == 0:
        return f"at most {MULTIPLES[0] * runs:,}"
    pair = slice(reached[0] - 1, reached[0] + 1)
    multiple = np.exp(np.interp(-np.log(ours), -np.log(errors[pair]), np.log(MULTIPLES[pair])))
    return f"{float(f'{multiple * runs:.2g}'):,.0f}"


def report_ours(names: list[str], truths: int, folder: Path) -> None:
    rows = []
    for name in names:
        scores = of_ours(name, truths, folder)
        column = {key: [each[key] for each in scores if key in each] for key in scores[0]}
        sizes = [reference(name, HELD_OUT + k, folder).size for k in range(len(column["error"]))]
        rows.append(
            [
                f"`{name}`",
                f"{PROBLEMS[name].runs:,}",
                f"{np.mean(column['prior']):.2f}",
                mean_and_error(column["error"], digits=3),
                f"{max(column['error']):.2f}",
                f"{np.mean(column['expected']):.2f}",
                f"{np.mean(column['cover']):.1%}",
                f"{min(sizes):,.0f}",
            ]
        )
    header = ["Problem", "Runs", "Prior's error", "Error", "Worst", "Own estimate", "90% cover"]
    print_table([*header, "Least size of a reference"], rows)


def report_peer(peer: str, names: list[str], folder: Path) -> None:
    rows = []
    for name in names:
        errors = (of_abc if peer == "pyabc" else of_sbi)(name, folder)
        scores = of_ours(name, ABC_TRUTHS if peer == "pyabc" else WITH_REFERENCE, folder)
        own = float(np.mean([each["error"] for each in scores]))
        figures = (f"{each:.2f}" for each in (own, *errors))
        rows.append([f"`{name}`", *figures, needed(errors, own, PROBLEMS[name].runs)])
    multiples = (f"{peer}, {multiple}x our runs" for multiple in MULTIPLES)
    print_table(["Problem", "Our error", *multiples, "Runs for our error"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--peers", nargs="*", choices=["pyabc", "sbi"], default=["pyabc", "sbi"])
    parser.add_argument("--cache", type=Path, help="a folder that keeps results between calls")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.cache or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        report_ours(options.problems, options.truths, folder)
        for peer in options.peers:
            report_peer(peer, options.problems, folder)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Each method as a function that spends a ledger's budget.

The peers choose one run at a time with all results in hand. Ours choose four at a time, as for four
workers. The baselines reuse seeds, and the outside peers give each run a new one. The outside
peers' settings are the better of two tried on the tuning truths: TPE multivariate rather than
independent, and 10 particles rather than 20.
"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.posterior.ours import covering_search
from benchmarks.search.baseline import LIGHT_DAMPING, TUNED_DAMPING, linear_follow_ups
from benchmarks.search.ledger import BudgetSpent, Ledger
from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.gp import Array
from trajecta.emulators.search import ObservedSeries, Search, Strategy, usual_design
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.methods.posterior.question import Unknowns
from trajecta.pipeline.observations import Series

WORKERS = 4


def latin_hypercube(ledger: Ledger) -> None:
    for unit in maximin_latin_hypercube(ledger.budget, ledger.inputs, ledger.rng):
        ledger.try_new_seed(unit)


def oracle(ledger: Ledger) -> None:
    while ledger.left:
        ledger.try_new_seed(ledger.true_x)


def tpe(ledger: Ledger) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=ledger.truth, multivariate=True)
    )

    def objective(trial: optuna.Trial) -> float:
        unit = [trial.suggest_float(name, 0, 1) for name in ledger.problem.space.names]
        return ledger.try_new_seed(np.array(unit))

    study.optimize(objective, n_trials=ledger.budget)


def abc_smc(ledger: Ledger) -> None:
    """Every simulation counts towards the score, whether or not it was accepted."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(ledger.truth)  # noqa: NPY002  (pyabc draws from the global state)
    names = ledger.problem.space.names
    abc = pyabc.ABCSMC(
        lambda unit: {"distance": ledger.try_new_seed(np.array([unit[name] for name in names]))},
        pyabc.Distribution(**{name: pyabc.RV("uniform", 0, 1) for name in names}),
        lambda simulated, _: simulated["distance"],
        population_size=max(10, 2 * len(names)),
        transitions=pyabc.MultivariateNormalTransition(scaling=0.5),
        sampler=pyabc.SingleCoreSampler(),
    )
    abc.new("sqlite://", {"distance": 0.0})
    with contextlib.suppress(BudgetSpent):
        abc.run()


def start_search(ledger: Ledger, strategy: Strategy, design: tuple[int, int] | None) -> Search:
    """A search that has been told its design: the one it would choose, or (points, replicates)."""
    problem = ledger.problem
    targets = [ObservedSeries(problem.times, row, problem.tolerance) for row in ledger.observed]
    search = Search(targets, ledger.inputs, strategy, snap=problem.space.snap)
    points, replicates = design or usual_design(ledger.inputs, ledger.budget)
    x = problem.space.snap(maximin_latin_hypercube(points, ledger.inputs, ledger.rng))
    runs = Runs.on_new_seed(np.repeat(x, replicates, axis=0))
    if strategy.shares_design_seeds:
        runs = Runs(runs.x, np.tile([ledger.new_seed() for _ in range(replicates)], points))
    search.tell(*run_jobs(ledger, runs))
    return search


def run_jobs(ledger: Ledger, runs: Runs) -> tuple[Runs, list[Array]]:
    """The runs with their new seeds filled in, and each output's trajectories."""
    seeds = [ledger.new_seed() if seed == NEW_SEED else seed for seed in runs.seeds.tolist()]
    simulated = np.array([ledger.run(*job) for job in zip(runs.x, seeds, strict=True)])
    return Runs(runs.x, np.array(seeds)), list(simulated.transpose(1, 0, 2))


def ours(ledger: Ledger, strategy: Strategy, design: tuple[int, int] | None = None) -> None:
    search = start_search(ledger, strategy, design)
    while ledger.left:
        count = min(WORKERS, ledger.left)
        search.tell(*run_jobs(ledger, search.ask(count, ledger.rng, last=count == ledger.left)))


def with_posterior(ledger: Ledger) -> None:
    """As a campaign has it by default, where some runs go to cover the posterior."""
    problem, never = ledger.problem, np.full(len(ledger.problem.times), -np.inf)
    series = [
        Series(name, "level", problem.times, np.expm1(row).round(), never, "level", problem.times)
        for name, row in zip(problem.outputs, ledger.observed, strict=True)
    ]
    unknowns = Unknowns(problem.space, Comparison.of(series, "log", problem.tolerance))

    def simulate(unit: Array, seed: int) -> Array:
        return np.expm1(ledger.run(unit, seed))

    covering_search(unknowns, simulate, ledger.new_seed, ledger.budget, ledger.rng)


PAPER = Strategy(goal="closest", emulator="crngp", candidates="uniform")

BASELINES = ("Seed-reusing baseline", "Seed-reusing baseline, tuned")
OUTSIDE_PEERS = ("Latin hypercube", "Optuna TPE", "pyABC SMC")
METHODS: dict[str, Callable[[Ledger], None]] = {
    "Latin hypercube": latin_hypercube,
    "Optuna TPE": tpe,
    "pyABC SMC": abc_smc,
    "At the true x": oracle,
    "Seed-reusing baseline": partial(linear_follow_ups, damping=LIGHT_DAMPING),
    "Seed-reusing baseline, tuned": partial(linear_follow_ups, damping=TUNED_DAMPING),
    "Heteroskedastic GP": partial(ours, strategy=Strategy(emulator="hetgp")),
    "The paper's algorithm": partial(ours, strategy=PAPER, design=(10, 5)),
    "The paper's algorithm, local CRNGP": partial(
        ours, strategy=replace(PAPER, emulator="local"), design=(10, 5)
    ),
    "closest": partial(ours, strategy=Strategy(goal="closest")),
    "distinct": partial(ours, strategy=Strategy()),
    "distinct, with the posterior": with_posterior,
}

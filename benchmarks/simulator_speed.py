"""The simulators beside Mesa, rebop, gillespy2 and covasim: one thread, compilation excluded.

python -m benchmarks.simulator_speed [grid] [sirs] [seir] [ebola]
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

from benchmarks.common import best_seconds, print_table
from trajecta.simulators import Simulator, builtin
from trajecta.simulators.base import Array
from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.liberia import CENSUS

Row = tuple[str, str, str, str]

DAYS = np.arange(101.0)
SEIR_START = {"S": 2_699_000, "E": 0, "I": 1000, "R": 0}
SEIR_RATES = {"beta": 0.6 / 2_700_000, "sigma": 0.25, "gamma": 0.2}


def timed(
    model: Simulator, params: Mapping[str, float], times: Array, runs: int
) -> tuple[float, list[Mapping[str, Array]]]:
    """Seconds a run, called one at a time as a campaign would, and the runs."""
    results = [model(params, seed, times) for seed in range(runs)]
    seconds = best_seconds(lambda: [model(params, seed, times) for seed in range(runs)], repeats=5)
    return seconds / runs, results


def grid() -> Iterator[Row]:
    from benchmarks import mesa_grid

    # The middle of the post's ranges, and a setting that is costly for us: a slow epidemic that
    # keeps both the susceptible and the infected numerous to the end.
    for ptrans, death_rate in ((0.1, 0.05), (0.02, 0.02)):
        began = time.perf_counter()
        counts = mesa_grid.run(ptrans, death_rate, seed=1, steps=100)
        theirs = time.perf_counter() - began
        params = {"ptrans": ptrans, "death_rate": death_rate}
        ours, runs = timed(builtin("grid_sir"), params, DAYS, 10)
        infected = 20_000 - np.mean([run["susceptible"][-1] for run in runs])
        yield (
            f"`grid_sir`, 20,000 agents, 100 steps, ptrans {ptrans}, death_rate {death_rate}",
            f"{1e3 * ours:.1f} ms; {infected:,.0f} infected",
            f"Mesa {theirs:.1f} s; {20_000 - counts[-1][mesa_grid.SUSCEPTIBLE]:,} infected",
            f"{theirs / ours:,.0f}x",
        )


def sirs() -> Iterator[Row]:
    import rebop

    peer = rebop.Gillespie()
    peer.add_reaction(0.6 / 1000, ["S", "I"], ["I", "I"])
    peer.add_reaction(0.2, ["I"], ["R"])
    peer.add_reaction(0.025, ["R"], ["S"])
    raw, runs = peer.gillespie, 2000
    raw.set_init({"S": 995, "I": 5, "R": 0})

    def peer_runs() -> list[Any]:
        return [raw.run(tmax=50, nb_steps=50, params={}, seed=seed)[1] for seed in range(runs)]

    theirs = best_seconds(peer_runs, repeats=5) / runs
    params = {"infection": 0.6, "recovery": 0.2, "waning": 0.025}
    ours, results = timed(builtin("sirs"), params, DAYS[:51], runs)
    their_mean = np.mean([run["R"][-1] for run in peer_runs()])
    our_mean = np.mean([run["recovered"][-1] for run in results])
    yield (
        "`sirs`, exact, 50 days",
        f"{1e6 * ours:.0f} µs; mean R(50) {our_mean:.0f}",
        f"rebop's raw binding {1e6 * theirs:.0f} µs; mean R(50) {their_mean:.0f}",
        f"{theirs / ours:.2f}x",
    )


def seir_error(infectious: Sequence[Array]) -> float:
    """The largest gap between the mean of the runs and the mean-field curve, over its peak."""
    beta, sigma, gamma = SEIR_RATES.values()

    def drift(_: float, y: Array) -> list[float]:
        return [-beta * y[0] * y[2], beta * y[0] * y[2] - sigma * y[1], sigma * y[1] - gamma * y[2]]

    exact = solve_ivp(drift, (0, 100), [*SEIR_START.values()][:3], t_eval=DAYS, rtol=1e-9).y[2]
    return float(np.abs(np.mean(infectious, axis=0) - exact).max() / exact.max())


def gillespy2_seir() -> Callable[[int], list[Array]]:
    import gillespy2

    # It looks for SCons on the PATH, where the environment may not be.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    model = gillespy2.Model()
    model.add_parameter([gillespy2.Parameter(k, v) for k, v in SEIR_RATES.items()])
    model.add_species([gillespy2.Species(k, v, mode="discrete") for k, v in SEIR_START.items()])
    for rate, reactants, products in (
        ("beta", {"S": 1, "I": 1}, {"E": 1, "I": 1}),
        ("sigma", {"E": 1}, {"I": 1}),
        ("gamma", {"I": 1}, {"R": 1}),
    ):
        model.add_reaction(gillespy2.Reaction(f"by_{rate}", reactants, products, rate=rate))
    model.timespan(DAYS)
    solver = gillespy2.TauLeapingCSolver(model=model)
    return lambda runs: [run["I"] for run in solver.run(number_of_trajectories=runs, seed=1)]


def seir() -> Iterator[Row]:
    peer, runs = gillespy2_seir(), 200
    their_error = seir_error(peer(runs))
    # Like accuracy: the longest step at which our error is no larger than theirs.
    for step in (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16):
        model = Compartments(
            states=SEIR_START,
            transitions=[
                Transition("S", "E", per_person="beta * I"),
                Transition("E", "I", per_person="sigma"),
                Transition("I", "R", per_person="gamma"),
            ],
            outputs={name: Output(name) for name in SEIR_START},
            step=step,
        ).model()
        ours, results = timed(model, SEIR_RATES, DAYS, runs)
        if (our_error := seir_error([run["I"] for run in results])) <= their_error:
            break
    for batch, manner in ((1, "one run a call"), (runs, f"{runs} runs a call")):
        theirs = best_seconds(partial(peer, batch), repeats=5 if batch == 1 else 1) / batch
        yield (
            "SEIR of 2.7 million, tau-leaping, 100 days",
            f"{1e3 * ours:.3f} ms at step {step:g}; error {our_error:.2%}",
            f"gillespy2 C++, {manner}, {1e3 * theirs:.1f} ms; error {their_error:.2%}",
            f"{theirs / ours:,.0f}x",
        )


def ebola() -> Iterator[Row]:
    import covasim

    agents, days = 100_000, 392
    covasim.Sim(pop_size=1000, pop_type="hybrid", n_days=30, verbose=0).run()
    peer = covasim.Sim(pop_size=agents, pop_type="hybrid", n_days=days, verbose=0).initialize()
    their_rate = agents * days / best_seconds(peer.run, repeats=1)
    their_infections = peer.results["cum_infections"][-1]
    model = builtin("ebola_abm").select(["infections"])
    # Our cost follows the infections, so the last two infect most of the population.
    unchecked = {"transmissibility": 8e-5, "response_strength": 0}
    for label, params in (
        ("whole country, defaults", {}),
        ("whole country, no response", unchecked),
        ("100,000 agents, no response", unchecked | {"population": agents}),
    ):
        seconds, runs = timed(model, params, np.array([float(days)]), 1 if params else 10)
        rate = params.get("population", CENSUS) * days / seconds
        infections = np.mean([run["infections"][-1] for run in runs])
        yield (
            f"`ebola_abm`, {days} days, {label}",
            f"{rate / 1e6:,.0f}M agent-days/s; {infections:,.0f} infected",
            f"covasim {their_rate / 1e6:.1f}M agent-days/s; {their_infections:,.0f} infections "
            f"among {agents:,}",
            f"{rate / their_rate:,.0f}x",
        )


def main() -> None:
    parts = {part.__name__: part for part in (grid, sirs, seir, ebola)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"There is no part {min(unknown)}. The parts are {', '.join(parts)}.")
    os.environ["COVASIM_VERBOSE"] = "0"
    with threadpool_limits(1):
        rows = [row for name in sys.argv[1:] or parts for row in parts[name]()]
    print_table(["Work", "Trajecta", "Peer", "Speed-up"], rows)


if __name__ == "__main__":
    main()

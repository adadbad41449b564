"""The cost of a sweep, of an effective sample, and of training, on one core.

python -m benchmarks.bayesian.speed
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.bayesian.problems import (
    EBOLA,
    H1N1_TRUTH,
    challenge_counts,
    consultations,
    ebola_calibration,
    ebola_ensemble,
    h1n1_design,
    h1n1_emulator,
)
from benchmarks.common import print_table
from trajecta.emulators.calibration import Calibration, ObservedValues
from trajecta.emulators.dynamic import DynamicEvidence, UnknownVariance
from trajecta.emulators.gp import Array, Cholesky, Kernel
from trajecta.emulators.quantile import Hyperparameters, QuantileEmulator, Weights
from trajecta.emulators.sampling import TargetDensity, Uniform, advance, sample, warm_up
from trajecta.pipeline.methods.bayesian.emulation import HYPERPARAMETER_EFFORT
from trajecta.pipeline.methods.bayesian.posterior import AUTOMATIC_DRAWS, PARTICLES, TRIES
from trajecta.pipeline.methods.posterior.diagnostics import Convergence

Likelihood = Callable[[Array], float]
SWEEPS = 10


def cpu_seconds(work: Callable[[], object], *, repeats: int = 1) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)


def structured(table: Weights, fitted: Hyperparameters) -> Likelihood:
    target = table.target(fitted)
    return lambda values: float(target.log_likelihood(values[None])[0])


def dense(table: Weights, fitted: Hyperparameters) -> Likelihood:
    """The paper's equations 3 and 4 as written: one 500 x 500 covariance over (θ, α)."""
    points, levels = table.values.shape
    design = np.c_[np.repeat(table.x, levels, axis=0), np.tile(table.scores, (points, 1))]

    def log_likelihood(values: Array) -> float:
        covariance = Kernel(fitted.kernel.family, values[:-2])(design)
        covariance /= values[-2]
        covariance[np.diag_indices_from(covariance)] += 1 / values[-1]
        return Cholesky.of(covariance).log_likelihood(table.values.ravel())

    return log_likelihood


def sweep(
    emulator: QuantileEmulator, form: Callable[[Weights, Hyperparameters], Likelihood]
) -> Callable[[], list[float]]:
    """The likelihoods of a Metropolis sweep that moves each hyperparameter in turn."""
    steps = []
    for gp in emulator.gps:
        hyper, likelihood = gp.hyperparameters, form(gp.table, gp.hyperparameters)
        scalars = hyper.level_lengthscale, hyper.precision, hyper.nugget_precision
        values = np.r_[hyper.kernel.lengthscales, scalars]
        steps += [(likelihood, moved) for moved in values * (1 + 0.1 * np.eye(len(values)))]
    return lambda: [likelihood(moved) for likelihood, moved in steps]


def own_sweep(emulator: QuantileEmulator) -> Callable[[], object]:
    """One iteration of every chain that the method runs, which proposes each unknown twice."""
    blocks = [
        (gp.table.target(gp.hyperparameters), HYPERPARAMETER_EFFORT.tries) for gp in emulator.gps
    ]
    blocks.append((ebola_calibration(emulator, challenge_counts()[:20]).target, TRIES))
    chains = [warm_up(target, seed=1, particles=40) for target, _ in blocks]
    pairs = list(zip(blocks, chains, strict=True))
    return lambda: [advance(target, chain, SWEEPS, tries=tries) for (target, tries), chain in pairs]


def sampling_rate(target: TargetDensity) -> list[str]:
    began = time.process_time()
    draws = sample(target, seed=1, draws=AUTOMATIC_DRAWS[0], particles=PARTICLES, tries=TRIES)
    seconds = time.process_time() - began
    least = Convergence.of(draws).ess_bulk.min()
    return [f"{seconds:.1f}", f"{least:,.0f}", f"{least / seconds:,.0f}"]


def main() -> None:
    ensemble, design = ebola_ensemble(), h1n1_design(seed=1)
    fit_quantile = partial(QuantileEmulator.fit, ensemble, EBOLA, rng=np.random.default_rng(0))
    fit_dynamic = partial(h1n1_emulator, design, order=2, style="adaptive")

    papers = fit_quantile(style="paper")
    ours, plain = sweep(papers, structured), sweep(papers, dense)
    np.testing.assert_allclose(ours(), plain(), rtol=1e-8)
    slow = cpu_seconds(plain, repeats=5)
    seconds = {
        "Dense 500 x 500, each of 40 hyperparameters in turn": slow,
        "Kronecker, the same 40 steps": cpu_seconds(ours, repeats=20),
        "Kronecker, in blocks, with θ, α, λy and λδ (Trajecta's sweep)": (
            cpu_seconds(own_sweep(papers), repeats=5) / SWEEPS
        ),
    }
    print_table(
        ["Sweep", "Time (ms)", "Speed-up"],
        [[name, f"{1000 * each:.1f}", f"{slow / each:.1f}x"] for name, each in seconds.items()],
    )

    counts = np.random.default_rng(0).poisson(consultations(H1N1_TRUTH[None])[0])
    observed = ObservedValues.at(np.arange(len(counts)), counts.astype(np.float64))
    evidence = DynamicEvidence(fit_dynamic(), observed, errors=UnknownVariance(counts=True))
    ebola = ebola_calibration(fit_quantile(), challenge_counts()[:20], ensemble).target
    h1n1 = Calibration([Uniform()] * len(H1N1_TRUTH), [evidence]).target
    print_table(
        ["Problem", "Training (s)", "4 chains with warm-up (s)", "Least bulk ESS", "ESS a second"],
        [
            ["Ebola, quantile", f"{cpu_seconds(fit_quantile):.1f}", *sampling_rate(ebola)],
            ["H1N1, dynamic", f"{cpu_seconds(fit_dynamic):.1f}", *sampling_rate(h1n1)],
        ],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

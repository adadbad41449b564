"""Both methods with a stated noise, on an SIR model whose weekly cases are observed.

python -m benchmarks.bayesian.noise
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import softmax

from benchmarks.common import print_table
from trajecta.emulators.calibration import Response, Summaries
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.gp import Array
from trajecta.emulators.links import Link
from trajecta.emulators.quantile import LEVELS
from trajecta.emulators.sampling import warm_up
from trajecta.pipeline import Campaign
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.methods.bayesian.joint import Joint
from trajecta.pipeline.methods.bayesian.method import Bayesian
from trajecta.pipeline.methods.bayesian.predictive import Predictive

WEEKS = np.arange(1.0, 21)
PEOPLE = 20_000
TRUTHS = 20
DISPERSION = 10
REFERENCE_RUNS = 200_000
NOISES = ("poisson", "negative_binomial")


def weekly_cases(x: Array, rng: np.random.Generator | None) -> Array:
    """``(n, weeks)`` at points ``(n, 2)`` of the unit cube. With no ``rng``, the mean field."""
    happen: Any = rng.binomial if rng else np.multiply
    reproduction, days = 1.3 + 0.7 * x[:, 0], 4 + 4 * x[:, 1]
    susceptible, infectious = np.full(len(x), PEOPLE - 20), np.full(len(x), 20)
    left = [susceptible]
    for day in range(1, 7 * len(WEEKS) + 1):
        new = happen(susceptible, -np.expm1(-reproduction / days * infectious / PEOPLE))
        susceptible, infectious = susceptible - new, infectious + new - happen(infectious, 1 / days)
        left += [susceptible] * (day % 7 == 0)
    return -np.diff(np.array(left, dtype=np.float64).T)


def unused(params: Mapping[str, float], seed: int, times: Array) -> dict[str, Array]:
    """A campaign needs a simulator, but here the runs are made in bulk."""
    raise NotImplementedError


def exact_posterior(x: Array, runs: Array, counts: Array, noise: str) -> tuple[Array, Array, float]:
    """Means and sds by importance sampling over whole runs, and the effective number of those."""
    means = runs.clip(min=1e-9)
    if noise == "poisson":
        logs = np.log(means) @ counts - means.sum(axis=1)
    else:
        # Only runs that are anywhere near need the full sum over the dispersion's prior.
        near = np.argsort(np.sum(np.log((means + 5) / (counts + 5)) ** 2, axis=1))[: len(x) // 20]
        x, means = x[near], means[near]
        sizes = stats.lognorm(1.8, scale=20).ppf(np.linspace(0.02, 0.98, 25))
        each = [stats.nbinom.logpmf(counts, k, k / (k + means)).sum(axis=1) for k in sizes]
        logs = np.logaddexp.reduce(each)
    weights = softmax(logs)
    mean = weights @ x
    return mean, np.sqrt(weights @ (x - mean) ** 2), float(1 / (weights @ weights))


def study(name: str, kind: str, noise: str, reference: tuple[Array, Array]) -> list[str]:
    rng = np.random.default_rng(0)
    chance, replicates = (rng, 50) if name == "quantile" else (None, 1)
    design = maximin_latin_hypercube(40, 2, rng)
    runs = weekly_cases(design.repeat(replicates, axis=0), chance).reshape(40, replicates, -1)
    runs = runs.cumsum(axis=2) if kind == "cumulative" else runs
    summaries = Summaries.of(design, list(runs), levels=LEVELS if chance else None)
    truths = rng.uniform(size=(TRUTHS, 2))
    means = weekly_cases(truths, chance)
    if noise == "negative_binomial":
        means = means * rng.gamma(DISPERSION, 1 / DISPERSION, means.shape)
    emulator, covered, missed, shifts, ratios = None, [], 0, [], []
    for seed, (truth, counts) in enumerate(zip(truths, rng.poisson(means), strict=True)):
        seen = {"times": WEEKS.tolist(), "values": counts.tolist(), "kind": "new", "noise": noise}
        campaign = Campaign(
            simulator={"function": unused, "outputs": {"cases": kind}, "times": WEEKS.tolist()},
            parameters={"reproduction": (0, 1), "days": (0, 1)},
            observations={"cases": seen},
            method={"name": name},
        )._study
        method = method_class(name)
        assert issubclass(method, Bayesian)
        family = method.family(campaign.settings.method)
        link = Link("log", 1.0 if chance else 0.5, 0.0)
        response = Response(WEEKS, campaign.outputs["cases"], link)
        emulator = emulator or family.fit(summaries, response, rng)
        viable = Viable(campaign.space)
        joint = Joint(campaign, family, {"cases": [emulator]}, {"cases": summaries}, viable)
        target = joint.calibration.target
        draws = target.values(warm_up(target, seed=seed, particles=150).archive)
        low, high = np.quantile(draws[:, :2], [0.05, 0.95], axis=0)
        covered.append((low <= truth) & (truth <= high))
        missed += bool(list(Predictive(joint, draws[None]).misses()))
        mean, sd, effective = exact_posterior(*reference, counts, noise)
        if effective >= 20:
            shifts.append(np.abs(draws[:, :2].mean(axis=0) - mean) / sd)
            ratios.append(draws[:, :2].std(axis=0) / sd)
    against = [f"{np.median(each):.2f}" if each else "" for each in (shifts, ratios)]
    return [name, kind, noise, f"{np.mean(covered):.0%}", str(missed), str(len(shifts)), *against]


def main() -> None:
    rng, rows = np.random.default_rng(1), []
    x = rng.random((REFERENCE_RUNS, 2))
    for name, chance in ("dynamic", None), ("quantile", rng):
        reference = x, weekly_cases(x, chance)
        rows += [study(name, k, n, reference) for k in ("new", "cumulative") for n in NOISES]
    against = ["With a reference", "Mean's error, in its sds", "Sd over its sd"]
    print_table(["Method", "Output", "Noise", "90% intervals cover", "Misfits", *against], rows)


if __name__ == "__main__":
    main()

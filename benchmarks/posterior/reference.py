"""Exact posteriors, by importance sampling over whole runs of the simulator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import softmax

from benchmarks.posterior.problems import PROBLEMS
from trajecta.emulators.gp import Array
from trajecta.pipeline.methods.posterior.groups import UnitPrior

BANK = {False: 100_000, True: 400_000}
"""Runs from the prior, which all truths share. A vectorised model is about 30 times as fast."""
ROUND = {False: 8_000, True: 200_000}
MOST_ROUNDS, ENOUGH = 4, 500


@dataclass(frozen=True)
class Reference:
    x: Array
    """In the parameters' own units."""
    weights: Array

    @property
    def size(self) -> float:
        return float(1 / (self.weights @ self.weights))


def reference(name: str, number: int, folder: Path) -> Reference:
    """While the bank gives too few effective draws, more runs are drawn about the best so far."""
    file, problem = folder / f"{name} reference {number}.npz", PROBLEMS[name]
    if file.exists():
        return Reference(**np.load(file))
    observed, rng = problem.truth(number)[1], np.random.default_rng([number, 8])
    scores, expected = _bank(name, folder)
    heights = problem.log_likelihood(observed, expected, rng)
    proposals, size = (
        [(len(scores), stats.multivariate_normal(0 * scores[0]))],
        ROUND[problem.vectorised],
    )
    while True:
        # Each run is weighted against the mixture of all the proposals.
        possible = heights > heights.max() - 30
        scores, heights = scores[possible], heights[possible]
        densities = [np.log(count) + each.logpdf(scores) for count, each in proposals]
        logs = heights + densities[0] - np.logaddexp.reduce(densities)
        found = Reference(problem.space.from_unit(_unit(name, scores)), softmax(logs))
        if found.size >= ENOUGH or len(proposals) > MOST_ROUNDS:
            break
        weights = np.minimum(found.weights, np.sort(found.weights)[-min(30, len(logs))])
        shape = np.cov(scores.T, aweights=weights) + 1e-4 * np.eye(scores.shape[1])
        proposal = stats.multivariate_t(np.average(scores, 0, weights), 1.1 * shape, df=8)
        more = proposal.rvs(size, random_state=rng)
        runs = problem.many(_unit(name, more), rng)
        scores = np.vstack([scores, more])
        heights = np.r_[heights, problem.log_likelihood(observed, runs, rng)]
        proposals.append((size, proposal))
    kept = found.weights > 1e-7
    np.savez(file, x=found.x[kept], weights=found.weights[kept] / found.weights[kept].sum())
    return Reference(**np.load(file))


def _unit(name: str, scores: Array) -> Array:
    """Points are kept as their normal scores under the prior."""
    pairs = zip(PROBLEMS[name].space.parameters.values(), stats.norm.cdf(scores).T, strict=True)
    return np.column_stack([UnitPrior(each).quantile(levels) for each, levels in pairs])


@cache
def _bank(name: str, folder: Path) -> tuple[Array, Array]:
    file, problem = folder / f"{name} bank.npz", PROBLEMS[name]
    if not file.exists():
        rng = np.random.default_rng(9)
        scores = rng.standard_normal((BANK[problem.vectorised], len(problem.space)))
        np.savez(file, scores=scores, expected=problem.many(_unit(name, scores), rng))
    with np.load(file) as bank:
        return bank["scores"], bank["expected"]

"""Where to look: points that crowd near the best runs, and some anywhere."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from trajecta.emulators.crn import NEW_SEED, Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.history import Window
from trajecta.emulators.search.surrogates import AdditiveSurrogate

Snap = Callable[[Array], Array]
"""Gives the nearest points of the unit cube that can be run."""

ELITE = 20
UNIFORM_SHARE = 0.2
SHORTEST_STEP, LONGEST_STEP = 0.003, 0.3
UNIFORM_CANDIDATES = 500


@dataclass(frozen=True, eq=False)
class CandidateGenerator:
    """Makes the candidates for one batch of proposals."""

    window: Window
    snap: Snap
    rng: np.random.Generator

    def scatter(self, count: int) -> Runs:
        """Steps of every length from good runs, each keeping its run's seed, and uniform points."""
        rng, runs = self.rng, self.window.runs
        # Near-copies of one run must not crowd out the other seeds.
        elite = np.r_[
            np.argsort(self.window.misfit, kind="stable")[: ELITE // 2],
            self.window.best_of_each_seed[: ELITE // 2],
        ]
        parents = runs[rng.choice(elite, count)]
        steps = self.steps(count, SHORTEST_STEP, LONGEST_STEP)
        # The difference of two good runs points along the ridge that they lie on.
        along = runs.x[rng.choice(elite, count)] - runs.x[rng.choice(elite, count)]
        x = parents.x + steps + along * self.lengths(count, 0.01, 1.0)
        anywhere = rng.random(count) < UNIFORM_SHARE
        x[anywhere] = rng.random(x[anywhere].shape)
        return Runs(self.snap(1 - np.abs(1 - np.abs(x)).clip(max=1)), parents.seeds)

    def uniform(self, seeds: Seeds) -> Runs:
        """The paper's candidates: a Latin hypercube, crossed with ``seeds`` and a new one."""
        seeds = np.append(self.rng.permutation(seeds)[: UNIFORM_CANDIDATES // 10 - 1], NEW_SEED)
        engine = qmc.LatinHypercube(self.window.runs.x.shape[1], rng=self.rng)
        x = self.snap(engine.random(UNIFORM_CANDIDATES // len(seeds)))
        return Runs(np.repeat(x, len(seeds), axis=0), np.tile(seeds, len(x)))

    def refine(self, surrogate: AdditiveSurrogate, runs: Runs) -> Runs:
        """Move every other candidate towards a match, which chance alone seldom finds."""
        moved = runs[::2]
        for _ in range(2):
            penalty = self.lengths(len(moved), 0.01, 0.5) ** -2 * np.ones(runs.x.shape[1])
            moved = self.gauss_newton(surrogate, moved, moved.x, penalty)
        return moved + runs[1::2]

    def gauss_newton(
        self, surrogate: AdditiveSurrogate, runs: Runs, anchors: Array, penalty: Array
    ) -> Runs:
        """A Gauss-Newton step from each run on ``|residuals|² + Σ penalty (x - anchor)²``.

        A coordinate that meets a bound or is rounded is held there while the others make up for it.
        """
        components, gp = surrogate.components, surrogate.gp
        mean, slopes = gp.linearise(runs)
        jacobian, residuals = components.loadings.T @ slopes, components.features(mean)
        residuals += np.einsum("nfd,nd->nf", jacobian, anchors - runs.x)
        pull = -np.einsum("nfd,nf->nd", jacobian, residuals)
        identity = np.eye(runs.x.shape[1])
        curvature = jacobian.transpose(0, 2, 1) @ jacobian + penalty[..., None] * identity
        for _ in range(3):
            free = anchors + np.linalg.solve(curvature, pull[..., None])[..., 0]
            x = self.snap(free.clip(0, 1))
            held = np.abs(x - free) > 1e-9
            if not held.any():
                break
            curvature = np.where(held[..., None], identity, curvature)
            pull = np.where(held, x - anchors, pull)
        return Runs(x, runs.seeds)

    def steps(self, count: int, shortest: float, longest: float) -> Array:
        """In any direction, ``(count, d)``."""
        inputs = self.window.runs.x.shape[1]
        directions = self.rng.standard_normal((count, inputs)) / inputs**0.5
        steps: Array = directions * self.lengths(count, shortest, longest)
        return steps

    def lengths(self, count: int, shortest: float, longest: float) -> Array:
        """Log-uniform, ``(count, 1)``."""
        return np.exp(self.rng.uniform(np.log(shortest), np.log(longest), (count, 1)))

"""A response surface: a GP whose hyperparameters are integrated over.

With ten runs, the likeliest lengthscales and noise are little better than many others, and a GP
that takes them as known is far too sure of itself. Here each posterior draw of them gives one GP,
and the surface is the mixture. The constant mean is integrated out exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from trajecta.emulators.gp import GP, Array, Kernel, Replicates
from trajecta.emulators.sampling import LogNormal, Normal, Prior, TargetDensity, sample
from trajecta.emulators.warping import warp

# The hyperparameters are sampled given at most this many points; predictions use them all.
MOST_POINTS = 200
KEPT = 100


@dataclass(frozen=True, eq=False)
class Component:
    """The GP for one draw of the hyperparameters."""

    gp: GP
    bends: Array
    noise: float
    """The variance between runs at one point."""

    def warp(self, x: Array) -> Array:
        return warp(x, self.bends)


@dataclass(frozen=True, eq=False)
class PredictiveMixture:
    """At each of ``m`` points, an equal mixture of ``k`` normals. Both fields are ``(k, m)``."""

    means: Array
    variances: Array

    @property
    def mean(self) -> Array:
        mean: Array = self.means.mean(axis=0)
        return mean

    @property
    def variance(self) -> Array:
        variance: Array = self.variances.mean(axis=0) + self.means.var(axis=0)
        return variance

    def quantile(self, probability: float) -> Array:
        """By bisection."""
        sds = np.sqrt(self.variances).clip(min=1e-150)
        low, high = (self.means - 9 * sds).min(axis=0), (self.means + 9 * sds).max(axis=0)
        for _ in range(30):
            middle = (low + high) / 2
            short = ndtr((middle - self.means) / sds).mean(axis=0) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        quantile: Array = (low + high) / 2
        return quantile


@dataclass(frozen=True, eq=False)
class Surface:
    """Runs ``y`` (n,) at ``x`` (n, d) in the unit cube, and draws of the hyperparameters."""

    x: Array
    y: Array
    draws: Array
    """``(chains, draws, 2 d + 2)``: lengthscales, bends, the surface's sd and the noise's sd."""

    def components(self, count: int = KEPT) -> Iterator[Component]:
        """GPs for evenly spaced draws, one at a time because each holds an n x n matrix."""
        runs, draws = Replicates.of(self.x), self.draws.reshape(-1, self.draws.shape[-1])
        means = runs.mean(self.y)
        for row in np.linspace(0, len(draws) - 1, min(count, len(draws))).astype(int):
            yield _component(draws[row], runs.points, means, runs.counts.astype(np.float64))

    def predict(self, x: Array) -> tuple[PredictiveMixture, PredictiveMixture]:
        """The posterior at ``x`` (m, d) of the surface, and of one new run."""
        parts = [(*part.gp.predict(part.warp(x)), part.noise) for part in self.components()]
        means, variances, noises = (np.array(field) for field in zip(*parts, strict=True))
        surface = PredictiveMixture(means, variances)
        return surface, replace(surface, variances=variances + noises[:, None])

    def leave_one_out(self) -> PredictiveMixture:
        """The prediction of each distinct point's mean from the other points."""
        errors, variances = np.stack([part.gp.leave_one_out() for part in self.components()], 1)
        return PredictiveMixture(Replicates.of(self.x).mean(self.y) - errors, variances)


def fit_surface(x: Array, y: Array, *, seed: int, chains: int = 2, draws: int = 400) -> Surface:
    """Sample the hyperparameters given runs ``y`` (n,) at ``x`` (n, d), replicates allowed."""
    runs = Replicates.of(x)
    if len(runs.points) < 2:
        raise ValueError(f"Expected runs at two or more points, got {len(runs.points)}.")
    some = slice(None, None, math.ceil(len(runs.points) / MOST_POINTS))
    means, counts = runs.mean(y), runs.counts.astype(np.float64)
    freedom, squares = len(y) - len(means), float(np.sum(runs.deviations(y) ** 2))

    def log_likelihood(draw: Array) -> float:
        part = _component(draw, runs.points[some], means[some], counts[some])
        # The scatter among replicates is independent of their means, and tells only of the noise.
        return part.gp.log_likelihood - (freedom * math.log(part.noise) + squares / part.noise) / 2

    priors = _priors(x.shape[1], _scale(y))
    target = TargetDensity(priors, lambda batch: np.array([log_likelihood(draw) for draw in batch]))
    sampled = sample(target, seed=seed, chains=chains, draws=draws, particles=100, tries=2)
    return Surface(x, y, sampled)


def most_uncertain(
    surfaces: Sequence[Surface], candidates: Array, count: int, *, replicates: int = 1
) -> Array:
    """The candidates of greatest variance, each chosen as if those before it had been run.

    A GP's variance does not depend on what the runs will give, so a batch spreads out. Each
    surface's variance counts relative to that of its own runs.
    """
    covariances, noises, disagreement = [], [], np.zeros(len(candidates))
    for surface in surfaces:
        scale, parts = _scale(surface.y) ** 2, list(surface.components(8))
        joint = [part.gp.predict_jointly(part.warp(candidates)) for part in parts]
        covariances += [covariance / scale for _, covariance in joint]
        noises += [part.noise / scale / replicates for part in parts]
        disagreement += len(parts) * np.var([mean for mean, _ in joint], axis=0) / scale
    remaining, chosen = np.array(covariances), []
    variances = np.diagonal(remaining, axis1=1, axis2=2)  # A view, so it follows the updates.
    # The disagreement between draws is taken to fall in step with the variance within them.
    weights = 1 + disagreement / variances.sum(axis=0).clip(min=1e-300)
    for _ in range(min(count, len(candidates))):
        best = int(np.argmax(weights * variances.sum(axis=0).clip(min=1e-300)))
        gains = remaining[:, best] / np.sqrt(variances[:, best].clip(min=0) + noises)[:, None]
        remaining -= gains[:, :, None] * gains[:, None, :]
        weights[best] = 0
        chosen.append(best)
    return candidates[chosen]


def _scale(y: Array) -> float:
    return float(np.std(y)) or 1e-6 * (1 + abs(float(y[0])))


def _priors(inputs: int, scale: float) -> list[Prior]:
    lengthscale = LogNormal(0.6 * math.sqrt(inputs), 0.9, low=0.02, high=100)
    bend = Normal(0, 2, low=-10, high=10)
    noise = LogNormal(0.3 * scale, 0.9, low=1e-3 * scale)
    return [*[lengthscale] * inputs, *[bend] * inputs, LogNormal(scale, 0.8), noise]


def _component(draw: Array, points: Array, means: Array, counts: Array) -> Component:
    inputs = points.shape[1]
    kernel, bends, noise = Kernel("matern52", draw[:inputs]), draw[inputs:-2], float(draw[-1]) ** 2
    gp = GP.condition(
        kernel, warp(points, bends), means, variance=float(draw[-2]) ** 2, noise=noise / counts
    )
    return Component(gp, bends, noise)

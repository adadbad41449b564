"""Finding the posterior: a population of particles is led there from the prior.

This is sequential Monte Carlo with adaptive tempering. It needs no starting point, and it reaches
narrow ridges and separate modes that a single chain would take long to find.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from trajecta.emulators.gp import Array
from trajecta.emulators.sampling.mixture import Mixture
from trajecta.emulators.sampling.target import TargetDensity, log_prior

SURVIVING_SHARE = 0.5
"""The effective share of the particles that each rise in the likelihood's power leaves."""
MOST_STAGES = 200
MOVES_PER_STAGE = 2
FINAL_ROUNDS = 8


def temper(
    target: TargetDensity, particles: int, rng: np.random.Generator, *, start: Array | None = None
) -> tuple[Array, Array]:
    """Positions ``(n, d)`` spread roughly as the posterior is, and their log likelihoods.

    ``start`` holds draws from the prior, if plain ones would seldom be possible.
    """
    positions = rng.standard_normal((particles, len(target.priors))) if start is None else start
    log_liks = target(positions)
    if not np.isfinite(log_liks).any():
        raise ValueError(f"The likelihood is zero at all of {particles} draws from the prior.")
    power = 0.0
    for _ in range(MOST_STAGES):
        if power >= 1:
            break
        increment = _next_increment(log_liks, 1 - power)
        power = 1.0 if increment == 1 - power else power + increment
        kept = _resample(special.softmax(increment * log_liks), rng)
        positions, log_liks = positions[kept], log_liks[kept]
        mixture = Mixture.fit(positions, rng)
        for _ in range(MOVES_PER_STAGE):
            positions, log_liks = _move(target, positions, log_liks, mixture, power, rng)
    return _pool_final_rounds(target, positions, log_liks, rng)


def differences(archive: Array, count: int, rng: np.random.Generator) -> Array:
    """Symmetric steps ``(count, d)`` between pairs of positions, which point along any ridge."""
    first, second = rng.integers(len(archive), size=(2, count))
    steps: Array = archive[first] - archive[second]
    return steps


def step_scales(size: int, count: int, rng: np.random.Generator) -> Array:
    """Multiples ``(count, 1)`` of `differences`, from the best for a normal to a tenth of that."""
    scales: Array = 2.38 / np.sqrt(2 * size) * 10 ** -(rng.random((count, 1)) ** 2)
    return scales


def _pool_final_rounds(
    target: TargetDensity, positions: Array, log_liks: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Pool several rounds at full power, each with a proposal fitted to all before it."""
    pooled, pooled_liks = positions, log_liks
    for _ in range(FINAL_ROUNDS):
        positions, log_liks = _move(target, positions, log_liks, Mixture.fit(pooled, rng), 1.0, rng)
        pooled, pooled_liks = np.vstack([pooled, positions]), np.r_[pooled_liks, log_liks]
    return pooled[len(positions) :], pooled_liks[len(positions) :]


def _next_increment(log_liks: Array, most: float) -> float:
    possible = log_liks[np.isfinite(log_liks)]
    possible = possible - possible.max()

    def surplus(log_increment: float) -> float:
        weights = np.exp(np.exp(log_increment) * possible)
        return float(weights.sum() ** 2 / (weights @ weights) / len(possible) - SURVIVING_SHARE)

    if surplus(np.log(most)) >= 0:
        return most
    least = np.log(0.1 / -possible.min())
    return float(np.exp(optimize.brentq(surplus, least, np.log(most), xtol=1e-3)))


def _resample(weights: Array, rng: np.random.Generator) -> NDArray[np.intp]:
    """Systematic resampling."""
    edges = np.cumsum(weights)
    grid: Array = edges[-1] * (np.arange(len(edges)) + rng.random()) / len(edges)
    return np.searchsorted(edges, grid)


def _move(
    target: TargetDensity,
    positions: Array,
    log_liks: Array,
    mixture: Mixture,
    power: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """One far and one near Metropolis step for every particle."""
    count, size = positions.shape

    def metropolis(proposed: Array, correction: Array | float) -> tuple[Array, Array]:
        new = target(proposed)
        gain = power * (new - log_liks) + log_prior(proposed) - log_prior(positions)
        taken = gain + correction > -rng.standard_exponential(count)
        return np.where(taken[:, None], proposed, positions), np.where(taken, new, log_liks)

    far = mixture.draw(count, rng)
    positions, log_liks = metropolis(far, mixture.log_density(positions) - mixture.log_density(far))
    steps = step_scales(size, count, rng) * differences(positions, count, rng)
    return metropolis(positions + steps, 0.0)

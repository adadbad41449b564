"""A Markov chain that copes with ridges, and can stop and carry on anywhere.

Each iteration makes two multiple-try Metropolis moves. The *far* move draws from a mixture fitted
to the posterior, so it can cross a ridge from end to end or change mode in one step. The *near*
move steps by differences between past positions (differential evolution), so it still works where
the mixture fits badly. Both are fixed after the warm-up, so the chain is exactly invariant.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp import Array
from trajecta.emulators.sampling.mixture import Mixture
from trajecta.emulators.sampling.target import TargetDensity, log_prior
from trajecta.emulators.sampling.tempering import differences, step_scales, temper


@dataclass(frozen=True, eq=False)
class Chain:
    """All that a chain needs to go on. Its random numbers depend on the seed and the iteration."""

    seed: int
    iteration: int
    position: Array
    """``(d,)``"""
    log_likelihood: float
    archive: Array
    """The warm-up's positions, ``(n, d)``."""
    mixture: Mixture

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {
            "seed": np.array(self.seed, dtype=np.uint64),
            "iteration": np.array(self.iteration),
            "position": self.position,
            "log_likelihood": np.array(self.log_likelihood),
            "archive": self.archive,
            "weights": self.mixture.weights,
            "centres": self.mixture.centres,
            "roots": self.mixture.roots,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Chain:
        return cls(
            int(arrays["seed"]),
            int(arrays["iteration"]),
            arrays["position"],
            float(arrays["log_likelihood"]),
            arrays["archive"],
            Mixture(arrays["weights"], arrays["centres"], arrays["roots"]),
        )


@dataclass(frozen=True, eq=False)
class Draws:
    values: Array
    """The unknowns on their own scales, ``(draws, d)``."""
    log_likelihood: Array
    """``(draws,)``"""
    moved: NDArray[np.bool_]
    """Whether the far and the near move were accepted, ``(draws, 2)``."""

    def __add__(self, later: Draws) -> Draws:
        return Draws(*map(np.concatenate, zip(astuple(self), astuple(later), strict=True)))

    def __getitem__(self, draws: slice) -> Draws:
        return Draws(self.values[draws], self.log_likelihood[draws], self.moved[draws])


def warm_up(target: TargetDensity, *, seed: int, particles: int = 400) -> Chain:
    """Find the posterior and fit the proposals, at a cost of 30 to 80 evaluations per particle."""
    if particles < 4 * len(target.priors):
        raise ValueError(f"Expected at least 4 particles per unknown, got {particles} in all.")
    rng = np.random.default_rng([seed, 0])
    archive, log_liks = temper(target, particles, rng)
    return Chain(seed, 0, archive[-1], float(log_liks[-1]), archive, Mixture.fit(archive, rng))


def advance(
    target: TargetDensity, chain: Chain, draws: int, *, tries: int = 16
) -> tuple[Chain, Draws]:
    """Take more draws. Each calls the likelihood twice, with a batch of ``tries`` points.

    Many tries suit a likelihood that is vectorised; one or two suit a likelihood that loops.
    """
    positions = np.empty((draws, len(chain.position)))
    log_liks = np.empty(draws)
    moved = np.empty((draws, 2), dtype=np.bool_)
    for draw in range(draws):
        rng = np.random.default_rng([chain.seed, chain.iteration + 1])
        far = _far_move(target, chain, tries, rng)
        near = _near_move(target, far, tries, rng)
        moved[draw] = far is not chain, near is not far
        chain = replace(near, iteration=chain.iteration + 1)
        positions[draw], log_liks[draw] = chain.position, chain.log_likelihood
    return chain, Draws(target.values(positions), log_liks, moved)


def sample(
    target: TargetDensity,
    *,
    seed: int,
    chains: int = 4,
    draws: int = 1000,
    particles: int = 400,
    tries: int = 16,
) -> Array:
    """Run independent Markov chains in this process, one after another.

    Args:
        target: The posterior of d unknowns.
        seed: Fixes every draw.
        chains: How many to run.
        draws: Of each chain, after its warm-up.
        particles: Of each warm-up; at least 4 for each unknown.
        tries: Points in each call of the likelihood. One or two suit a likelihood that loops.

    Returns:
        The unknowns on their own scales, ``(chains, draws, d)``.
    """
    seeds = np.random.SeedSequence(seed).generate_state(chains)
    started = (warm_up(target, seed=int(own), particles=particles) for own in seeds)
    return np.stack([advance(target, chain, draws, tries=tries)[1].values for chain in started])


def _far_move(target: TargetDensity, chain: Chain, tries: int, rng: np.random.Generator) -> Chain:
    proposed = chain.mixture.draw(tries, rng)
    both = np.vstack([chain.position, proposed])
    ratios = log_prior(both) - chain.mixture.log_density(both)
    return _choose(chain, proposed, target(proposed), ratios, rng)


def _near_move(target: TargetDensity, chain: Chain, tries: int, rng: np.random.Generator) -> Chain:
    # The tries surround a centre that is one step away. The present position is then one step from
    # the centre too, so it and the tries are exchangeable.
    scale = step_scales(len(chain.position), 1, rng) / np.sqrt(2)
    steps = scale * differences(chain.archive, tries + 1, rng)
    proposed = chain.position + steps[0] + steps[1:]
    ratios = log_prior(np.vstack([chain.position, proposed]))
    return _choose(chain, proposed, target(proposed), ratios, rng)


def _choose(
    chain: Chain,
    proposed: Array,
    log_liks: Array,
    log_ratios: Array,
    rng: np.random.Generator,
) -> Chain:
    """Pick a try by its importance weight, and accept it by Metropolis' rule.

    ``log_ratios`` is the prior over the proposal, at the present position and then at each try.
    """
    log_weights = np.concatenate([[chain.log_likelihood], log_liks]) + log_ratios
    weights = np.exp(log_weights - log_weights.max())
    edges = np.cumsum(weights[1:])
    if edges[-1] == 0:
        return chain
    pick = int(np.searchsorted(edges, (1 - rng.random()) * edges[-1]))
    if rng.random() * (edges[-1] - weights[1 + pick] + weights[0]) >= edges[-1]:
        return chain
    return replace(chain, position=proposed[pick], log_likelihood=float(log_liks[pick]))

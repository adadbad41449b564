"""Candidates on seeds that have been run: Gauss-Newton steps to the x at which each would match."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.emulators.crn import Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.candidates import CandidateGenerator
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.emulators.search.viability import Chances

SPARE_SEEDS = 6
"""Offered beyond the number of runs wanted."""
VARIANTS, KEPT_VARIANTS = 6, 2
"""The points tried for each seed, and how many of the best become candidates."""
WIDER_TOLERANCE = 1.4
"""A seed gets no candidates unless it would be worth a run at this many tolerances."""
USUAL_STEP, LONGEST_SHIFT = 0.03, 0.4
"""A usual move, in seed lengthscales, and the longest random one, in the unit cube."""
WANDER_WEIGHT = 0.025
"""Of the variance that a step adds to a seed's effect, beside the squared misfit that it removes.

A weight of 1 would minimise the expected squared misfit, but stops short of a match. That variance
comes mostly from rare jumps, so full steps match more often.
"""
MISS_DISCOUNT = 0.85
"""The factor on a seed's chance for each follow-up that has missed.

Its effect moves in jumps, not smoothly as the GP has it, so a seed that has stalled just short of a
match is likely to stay there.
"""


@dataclass(frozen=True, eq=False)
class FollowUps:
    """`KEPT_VARIANTS` candidates for each of some seeds, the most promising seed first."""

    runs: Runs
    weights: Array
    """The factor on each one's chance of a match, for failures and for its seed's misses."""
    promise: Array
    """Each seed's best weighted chance, averaged over the posterior."""

    @classmethod
    def none(cls, inputs: int) -> FollowUps:
        return cls(Runs.none(inputs), np.empty(0), np.empty(0))

    def best(self, count: int, *, taken: Seeds) -> FollowUps:
        """Enough for ``count`` runs, on the most promising seeds that are not ``taken``."""
        free = ~np.isin(self.runs.seeds, taken)
        kept = np.flatnonzero(free)[: KEPT_VARIANTS * (count + SPARE_SEEDS)]
        promise = self.promise[free[::KEPT_VARIANTS]][: count + SPARE_SEEDS]
        return FollowUps(self.runs[kept], self.weights[kept], promise)


@dataclass(frozen=True, eq=False)
class FollowUpGenerator:
    surrogate: AdditiveSurrogate
    viability: Chances
    generator: CandidateGenerator

    def candidates(self, count: int, seeds: Seeds, least_chance: float) -> FollowUps:
        """Enough for ``count`` runs, on those of ``seeds`` that may reach ``least_chance``."""
        gp, components = self.surrogate.gp, self.surrogate.components
        window = self.generator.window
        anchors, discount = self._anchors(seeds)
        if not len(anchors):
            return FollowUps.none(anchors.x.shape[1])
        penalty = self._penalty(np.full((len(anchors), 1), USUAL_STEP))
        first = self.generator.gauss_newton(self.surrogate, anchors, anchors.x, penalty)
        mean, variance = gp.predict(first)
        closeness = components.closeness(mean, variance, 1.0)
        priority = closeness + 2 * np.log(self.viability(first.x) * discount)
        shortlist = np.argsort(-priority)[: SPARE_SEEDS + count]
        # Variants are most of a proposal's cost, and seldom gain as much as a wider tolerance does.
        lenient = components.chance(mean[shortlist], variance[shortlist], limit=WIDER_TOLERANCE)
        shortlist = shortlist[lenient * discount[shortlist] > least_chance]
        if not len(shortlist):
            return FollowUps.none(anchors.x.shape[1])
        each = np.repeat(shortlist, VARIANTS)
        variants = self._vary(first[each], anchors.x[each])
        weights = self.viability(variants.x) * discount[each]
        weights[variants.among(window.runs + window.failed)] = 0
        chances = (components.chance(*gp.predict(variants)) * weights).reshape(-1, VARIANTS)
        promise = chances.max(axis=1)
        order = np.argsort(-promise, kind="stable")
        best = np.argsort(-chances[order], kind="stable")[:, :KEPT_VARIANTS]
        kept = (VARIANTS * order[:, None] + best).ravel()
        return FollowUps(variants[kept], weights[kept], promise[order])

    def _anchors(self, seeds: Seeds) -> tuple[Runs, Array]:
        """The best run of each of ``seeds``, and the discount for that seed's misses."""
        window = self.generator.window
        best = window.best_of_each_seed
        best = best[np.isin(window.runs.seeds[best], seeds)]
        anchors = window.runs[best]
        return anchors, MISS_DISCOUNT ** (anchors.same_seed(window.runs).sum(axis=1) - 1)

    def _vary(self, runs: Runs, anchors: Array) -> Runs:
        """Step from each run again, with a random penalty and towards a shifted anchor."""
        generator = self.generator
        penalty = self._penalty(generator.lengths(len(runs), USUAL_STEP / 10, USUAL_STEP * 10))
        penalty *= np.exp(generator.rng.standard_normal(penalty.shape))
        # A seed that falls just short needs fresh luck, which a step along the ridge buys.
        shifts = generator.steps(len(runs), LONGEST_SHIFT / 30, LONGEST_SHIFT)
        starts = Runs(generator.snap((runs.x + shifts).clip(0, 1)), runs.seeds)
        return generator.gauss_newton(self.surrogate, starts, anchors + shifts, penalty)

    def _penalty(self, lengths: Array) -> Array:
        """The cost of a move, from the variance that it adds to the seed's effect.

        That grows with the move's length, in seed lengthscales. This is the quadratic that has the
        same slope at moves of these ``lengths``.
        """
        prior, sizes = self.surrogate.gp.prior, self.surrogate.components.sizes
        rate = sizes**2 @ (prior.seed_variance * (1 - prior.white_share) * prior.exponent)
        penalty: Array = 1 + WANDER_WEIGHT * rate / lengths / prior.seed_kernel.lengthscales**2
        return penalty

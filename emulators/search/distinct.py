"""The most seeds matched per run: probe new seeds, and follow up the ones that x can put right.

One run of a seed shows its effect, and so the x at which it would match and the chance that it
would. A new seed is always to be had, so a follow-up is worth its run only if that chance exceeds
the matches that a run yields on average. Where seeds carry no information an old seed is as good as
a new one, and the search is left with trying its luck at the best x.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from trajecta.emulators.crn import Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.candidates import CandidateGenerator
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.emulators.search.viability import Chances

PROBE_CANDIDATES, PROBES_PER_CANDIDATE_SET = 80, 16
REPEAT_PENALTY = 0.1
"""The share of its chance that a point is docked for each probe it has already been given."""
PROBE_WIDTH = 0.6
"""Of the normal curve that stands in for the ball of matches, in tolerances."""
SHORTLIST, VARIANTS = 6, 12
"""The spare seeds that get a closer look, and the points tried for each."""
WIDER_TOLERANCE = 1.4
"""A seed gets no closer look unless it would be worth a run at this many tolerances."""
USUAL_STEP, LONGEST_SHIFT = 0.03, 0.3
"""A usual move, in seed lengthscales, and the longest random one, in the unit cube."""
SAMPLES, SOFTNESS = 64, 0.01
MARGIN = 1.3
"""By which a follow-up must beat a new seed's luck, since a probe teaches more."""
NEGLIGIBLE_CHANCE = 0.01
MISS_DISCOUNT, NEAR = 0.75, 2.0
"""The factor on a seed's chance for each further miss within `NEAR` times its best misfit.

Its effect moves in rare jumps, not smoothly as the GP has it, so a seed that has stalled just short
of a match is likely to stay there.
"""


@dataclass(frozen=True, eq=False)
class DistinctSeedRule:
    surrogate: AdditiveSurrogate
    viability: Chances
    generator: CandidateGenerator

    def choose(
        self,
        count: int,
        seeds: Seeds,
        others: Iterable[tuple[DistinctSeedRule, Seeds]],
        *,
        usual_yield: float,
        any_match: bool,
    ) -> Runs:
        """Follow-ups and probes. Fewer than ``count`` while a match looks out of reach.

        ``seeds`` may be followed up here, and those of ``others`` in their own windows.
        """
        probes = self.probes(min(count, PROBES_PER_CANDIDATE_SET))
        probe_chance = float(self.chances(probes).mean())
        threshold = max(usual_yield, MARGIN * probe_chance, NEGLIGIBLE_CHANCE)
        follow_ups, chances = self.follow_ups(count, seeds, threshold)
        for rule, its_seeds in others:
            more, their_chances = rule.follow_ups(count, its_seeds, threshold)
            follow_ups, chances = follow_ups + more, np.r_[chances, their_chances]
        best = np.argsort(-chances, kind="stable")[:count]
        worthwhile = follow_ups[best[chances[best] > threshold]]
        spare = count - len(worthwhile)
        if probe_chance < NEGLIGIBLE_CHANCE and not any_match:
            # Half are left to Thompson sampling, so that the search finds how close it can get.
            spare = int(self.generator.rng.binomial(spare, 0.5))
        while len(probes) < spare:
            probes += self.probes(min(spare - len(probes), PROBES_PER_CANDIDATE_SET))
        return worthwhile + probes[:spare]

    def probes(self, count: int) -> Runs:
        """Runs on new seeds, each where a match is likeliest in its own draw of the surface."""
        gp, generator = self.surrogate.gp, self.generator
        x = generator.refine(
            self.surrogate, Runs.on_new_seed(generator.scatter(PROBE_CANDIDATES).x)
        ).x
        surfaces = gp.draw_surface(x, count, generator.rng)
        variances = gp.prior.between_seeds(x)
        closeness = self.surrogate.components.closeness(surfaces, variances, PROBE_WIDTH)
        # Once the surface is well known the draws agree, and would all pick one point.
        worth, chosen = 2 * np.log(self.viability(x)), []
        for draw in closeness:
            chosen.append(best := int(np.argmax(draw + worth)))
            worth[best] -= REPEAT_PENALTY
        return Runs.on_new_seed(x[chosen])

    def follow_ups(self, count: int, seeds: Seeds, threshold: float) -> tuple[Runs, Array]:
        """The best next run, and its chance, of those ``seeds`` that may pass ``threshold``."""
        window = self.generator.window
        anchors, discount = self._anchors(seeds)
        if not len(anchors):
            return anchors, np.empty(0)
        penalty = self._penalty(np.full((len(anchors), 1), USUAL_STEP))
        first = self.generator.gauss_newton(self.surrogate, anchors, anchors.x, penalty)
        mean, variance = self.surrogate.gp.predict(first)
        closeness = self.surrogate.components.closeness(mean, variance, 1.0)
        priority = closeness + 2 * np.log(self.viability(first.x) * discount)
        shortlist = np.argsort(-priority)[: SHORTLIST + count]
        # Variants are most of a proposal's cost, and seldom gain as much as a wider tolerance does.
        lenient = self._within(WIDER_TOLERANCE, mean[shortlist], variance[shortlist])
        shortlist = shortlist[lenient * discount[shortlist] > threshold]
        if not len(shortlist):
            return anchors[:0], np.empty(0)
        each = np.repeat(shortlist, VARIANTS)
        variants = self._vary(first[each], anchors.x[each])
        chances = self.chances(variants) * discount[each]
        chances[variants.among(window.runs + window.failed)] = 0
        best = VARIANTS * np.arange(len(shortlist)) + chances.reshape(-1, VARIANTS).argmax(axis=1)
        return variants[best], chances[best]

    def chances(self, runs: Runs) -> Array:
        """Each run's chance of a match."""
        return self._within(1.0, *self.surrogate.gp.predict(runs)) * self.viability(runs.x)

    def _within(self, limit: float, mean: Array, variance: Array) -> Array:
        """The chance of a misfit under ``limit``, by simulation with a softened edge."""
        misfit = self.surrogate.components.sampled_misfit(mean, variance, _normals(mean.shape[1]))
        chances: Array = 0.5 + 0.5 * np.tanh((limit - misfit) / (2 * SOFTNESS)).mean(axis=1)
        return chances

    def _anchors(self, seeds: Seeds) -> tuple[Runs, Array]:
        """The best run of each of ``seeds``, and the discount for that seed's misses."""
        window = self.generator.window
        best = window.best_of_each_seed
        best = best[np.isin(window.runs.seeds[best], seeds)]
        anchors = window.runs[best]
        near = anchors.same_seed(window.runs) & (window.misfit < NEAR * window.misfit[best, None])
        return anchors, MISS_DISCOUNT ** (near.sum(axis=1) - 1)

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
        """The cost of a move: the variance that it adds to the seed's effect.

        That grows with the move's length, in seed lengthscales. This is the quadratic that has the
        same slope at moves of these ``lengths``.
        """
        prior, sizes = self.surrogate.gp.prior, self.surrogate.components.sizes
        rate = sizes**2 @ (prior.seed_variance * (1 - prior.white_share) * prior.exponent)
        penalty: Array = 1 + rate / lengths / prior.seed_kernel.lengthscales**2
        return penalty


@cache
def _normals(columns: int) -> Array:
    """Evenly spread standard normals ``(SAMPLES, columns)``, the same for every candidate."""
    normals: Array = ndtri(qmc.Sobol(columns, rng=0).random(SAMPLES))
    return normals

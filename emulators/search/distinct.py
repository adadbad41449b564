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
CROWDING = 0.1
"""The share of its chance that a point is docked for each probe it has already been given."""
PROBE_WIDTH = 0.6
"""Of the normal curve that stands in for the ball of matches, in tolerances."""
SHORTLIST, VARIANTS = 6, 12
"""The spare seeds that get a closer look, and the points tried for each."""
LENIENCE = 1.4
"""A seed gets no closer look unless it would be worth a run at this many tolerances."""
STRIDE, SIDESTEP = 0.03, 0.3
"""A usual move, in seed lengthscales, and the longest random one, in the unit cube."""
SAMPLES, SOFTNESS = 64, 0.01
MARGIN = 1.3
"""By which a follow-up must beat a new seed's luck, since a probe teaches more."""
HOPELESS = 0.01
PATIENCE, NEAR = 0.75, 2.0
"""A seed's chance shrinks by `PATIENCE` with each further miss within `NEAR` times its best misfit.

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
        by_luck = float(self.chances(probes).mean())
        bar = max(usual_yield, MARGIN * by_luck, HOPELESS)
        follow_ups, chances = self.follow_ups(count, seeds, bar)
        for prospector, its_seeds in others:
            more, their_chances = prospector.follow_ups(count, its_seeds, bar)
            follow_ups, chances = follow_ups + more, np.r_[chances, their_chances]
        best = np.argsort(-chances, kind="stable")[:count]
        worthwhile = follow_ups[best[chances[best] > bar]]
        spare = count - len(worthwhile)
        if by_luck < HOPELESS and not any_match:
            # Half are left to Thompson sampling, so that the search finds how close it can get.
            spare = int(self.generator.rng.binomial(spare, 0.5))
        while len(probes) < spare:
            probes += self.probes(min(spare - len(probes), PROBES_PER_CANDIDATE_SET))
        return worthwhile + probes[:spare]

    def probes(self, count: int) -> Runs:
        """Runs on new seeds, each where a match is likeliest in its own draw of the surface."""
        gp, generator = self.surrogate.gp, self.generator
        x = generator.sharpen(
            self.surrogate, Runs.on_new_seed(generator.scatter(PROBE_CANDIDATES).x)
        ).x
        surfaces = gp.draw_surface(x, count, generator.rng)
        variances = gp.prior.between_seeds(x)
        closeness = self.surrogate.components.closeness(surfaces, variances, PROBE_WIDTH)
        # Once the surface is well known the draws agree, and would all pick one point.
        worth, chosen = 2 * np.log(self.viability(x)), []
        for draw in closeness:
            chosen.append(best := int(np.argmax(draw + worth)))
            worth[best] -= CROWDING
        return Runs.on_new_seed(x[chosen])

    def follow_ups(self, count: int, seeds: Seeds, bar: float) -> tuple[Runs, Array]:
        """The best next run of those ``seeds`` whose chance may pass ``bar``, and its chance."""
        window = self.generator.window
        anchors, patience = self._anchors(seeds)
        if not len(anchors):
            return anchors, np.empty(0)
        strides = np.full((len(anchors), 1), STRIDE)
        first = self.generator.steer(self.surrogate, anchors, anchors.x, self._stiffness(strides))
        mean, variance = self.surrogate.gp.predict(first)
        closeness = self.surrogate.components.closeness(mean, variance, 1.0)
        promise = closeness + 2 * np.log(self.viability(first.x) * patience)
        shortlist = np.argsort(-promise)[: SHORTLIST + count]
        # Variants are most of a proposal's cost, and seldom gain as much as a wider tolerance does.
        hopes = self._within(LENIENCE, mean[shortlist], variance[shortlist]) * patience[shortlist]
        shortlist = shortlist[hopes > bar]
        if not len(shortlist):
            return anchors[:0], np.empty(0)
        each = np.repeat(shortlist, VARIANTS)
        variants = self._vary(first[each], anchors.x[each])
        chances = self.chances(variants) * patience[each]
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
        """The best run of each of ``seeds``, and the patience left for that seed."""
        window = self.generator.window
        best = window.best_of_each_seed
        best = best[np.isin(window.runs.seeds[best], seeds)]
        anchors = window.runs[best]
        near = anchors.same_seed(window.runs) & (window.misfit < NEAR * window.misfit[best, None])
        return anchors, PATIENCE ** (near.sum(axis=1) - 1)

    def _vary(self, runs: Runs, anchors: Array) -> Runs:
        """Steer each run again, with a random stiffness and towards a shifted anchor."""
        generator = self.generator
        stiffness = self._stiffness(generator.lengths(len(runs), STRIDE / 10, STRIDE * 10))
        stiffness *= np.exp(generator.rng.standard_normal(stiffness.shape))
        # A seed that falls just short needs fresh luck, which a step along the ridge buys.
        sidesteps = generator.steps(len(runs), SIDESTEP / 30, SIDESTEP)
        starts = Runs(generator.snap((runs.x + sidesteps).clip(0, 1)), runs.seeds)
        return generator.steer(self.surrogate, starts, anchors + sidesteps, stiffness)

    def _stiffness(self, strides: Array) -> Array:
        """The price of a move: the variance that it adds to the seed's effect.

        That grows with the move's length, in seed lengthscales. This is the quadratic that has the
        same slope at a length of ``strides``.
        """
        prior, sizes = self.surrogate.gp.prior, self.surrogate.components.sizes
        rate = sizes**2 @ (prior.seed_variance * (1 - prior.white_share) * prior.forgetting)
        stiffness: Array = 1 + rate / strides / prior.seed_kernel.lengthscales**2
        return stiffness


@cache
def _normals(columns: int) -> Array:
    """Evenly spread standard normals ``(SAMPLES, columns)``, the same for every candidate."""
    normals: Array = ndtri(qmc.Sobol(columns, rng=0).random(SAMPLES))
    return normals

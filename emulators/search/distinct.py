"""The most seeds matched per run: probe new seeds, and follow up the ones that x can put right.

One run of a seed shows its effect, and so the x at which it would match and the chance that it
would. A new seed is always to be had, so a follow-up is worth its run only if that chance is about
as great as the matches that a run yields on average. Where seeds carry no information no follow-up
is, and every run is a probe at the best x.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import qmc

from trajecta.emulators.crn import Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.candidates import Scout
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.emulators.search.viability import Chances

PROBE_CANDIDATES = 80
SHORTLIST = 6
VARIANTS = 12
SAMPLES = 64
WIDTH = 0.6
SOFTNESS = 0.01
SIDESTEP = 0.3
STRIDE = 0.03
PATIENCE, NEAR = 0.75, 2.0
"""A seed's chance shrinks by `PATIENCE` with each further miss within `NEAR` times its best misfit.

Its effect moves in rare jumps, not smoothly as the GP has it, so a seed that has stalled just short
of a match is likely to stay there.
"""


@dataclass(frozen=True, eq=False)
class Prospector:
    surrogate: AdditiveSurrogate
    viability: Chances
    scout: Scout

    def probes(self, count: int) -> tuple[Runs, float]:
        """Runs on new seeds, and their average chance of a match.

        Each is where a new seed is likeliest to match in its own draw of the surface.
        """
        gp, scout = self.surrogate.gp, self.scout
        x = scout.sharpen(self.surrogate, Runs.on_new_seed(scout.scatter(PROBE_CANDIDATES).x)).x
        surfaces = gp.draw_surface(x, count, scout.rng)
        closeness = self.surrogate.components.closeness(surfaces, gp.prior.between_seeds(x), WIDTH)
        probes = Runs.on_new_seed(x[np.argmax(closeness + 2 * np.log(self.viability(x)), axis=1)])
        return probes, float(self.chances(probes).mean())

    def follow_ups(self, count: int, closed: Seeds) -> tuple[Runs, Array]:
        """The best next run of up to ``count`` seeds that are not closed, and each one's chance."""
        scout, window = self.scout, self.scout.window
        best = window.best_of_each_seed()
        best = best[~np.isin(window.runs.seeds[best], closed)]
        anchors = window.runs[best]
        if not len(anchors):
            return anchors, np.empty(0)
        strides = np.full((len(anchors), 1), STRIDE)
        first = scout.steer(self.surrogate, anchors, anchors.x, self._stiffness(strides))
        closeness = self.surrogate.components.closeness(*self.surrogate.gp.predict(first), 1.0)
        near = anchors.same_seed(window.runs) & (window.misfit < NEAR * window.misfit[best, None])
        patience = PATIENCE ** (near.sum(axis=1) - 1)
        promise = closeness + 2 * np.log(self.viability(first.x) * patience)
        shortlist = np.argsort(-promise)[: SHORTLIST + count]
        each = np.repeat(shortlist, VARIANTS)
        stiffness = self._stiffness(scout.lengths(len(each), STRIDE / 10, STRIDE * 10))
        stiffness *= np.exp(scout.rng.standard_normal(stiffness.shape))
        # A seed that falls just short needs fresh luck, which a step along the ridge buys.
        sidesteps = scout.steps(len(each), SIDESTEP / 30, SIDESTEP)
        starts = Runs(scout.snap((first.x[each] + sidesteps).clip(0, 1)), first.seeds[each])
        variants = scout.steer(self.surrogate, starts, anchors.x[each] + sidesteps, stiffness)
        chances = self.chances(variants) * patience[each]
        chances[variants.among(window.runs + window.failed)] = 0
        best = VARIANTS * np.arange(len(shortlist)) + chances.reshape(-1, VARIANTS).argmax(axis=1)
        best = best[np.argsort(-chances[best], kind="stable")[:count]]
        return variants[best], chances[best]

    def chances(self, runs: Runs) -> Array:
        """Each run's chance of a match, by simulation with a softened edge."""
        mean, variance = self.surrogate.gp.predict(runs)
        scores = mean + np.sqrt(variance) * _normals(mean.shape[1])[:, None]
        misfit = self.surrogate.components.misfits(scores).max(axis=2)
        chances: Array = expit((1 - misfit) / SOFTNESS).mean(axis=0) * self.viability(runs.x)
        return chances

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

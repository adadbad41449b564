"""Thompson sampling for the most seeds matched per run.

Each job has a joint posterior draw of its own, of the surface and of the effect that each seed had
in its runs so far. The job is the candidate (x, seed) whose expected reward under that draw is
highest. What no run so far can reveal is averaged over and not drawn: were it drawn, the best of
many candidates would be the luckiest, and the luck would be gone when it ran.

On a seed that has been run, the reward is a match. A new seed is always to be had, and brings its
follow-ups with it, so it is valued at the matches that a run yields on average. Where seeds carry
no information an old seed is no better than a new one, and the search tries its luck at the best x.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from trajecta.emulators.crn import NEW_SEED, Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.candidates import CandidateGenerator
from trajecta.emulators.search.follow_ups import FollowUpGenerator, FollowUps
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.emulators.search.viability import Chances

DRAW_SCALE = 0.5
"""Tempers the draws. At the posterior's full width, a search of 200 runs explores too much."""
PROBE_CANDIDATES, JOBS_PER_CANDIDATE_SET = 40, 32
REPEAT_PENALTY = 0.1
"""Taken from the log of a point's reward for each probe that it has already been given."""
PROBE_WIDTH = 0.6
"""Of the normal curve that stands in for the ball of matches, in tolerances."""
NEGLIGIBLE_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class DistinctSeedSampler:
    """Chooses jobs from the posterior given one window."""

    surrogate: AdditiveSurrogate
    viability: Chances
    generator: CandidateGenerator
    usual_yield: float
    """The matches per run that a new seed leads to."""

    def choose(
        self,
        count: int,
        seeds: Seeds,
        others: Iterable[tuple[DistinctSeedSampler, Seeds]],
        *,
        any_match: bool,
    ) -> Runs:
        """Up to ``count`` jobs: fewer only while a match looks out of reach.

        ``seeds`` may be followed up here, and those of ``others`` in their own windows. Each of the
        others chooses as many jobs as it has seeds among the ``count`` most promising.
        """
        windows = [(self, seeds), *others]
        offers = [sampler._follow_ups(count, its_seeds) for sampler, its_seeds in windows]
        owners = np.repeat(np.arange(len(offers)), [len(each.promise) for each in offers])
        promise = np.concatenate([each.promise for each in offers])
        best = np.argsort(-promise, kind="stable")[:count]
        shares = np.bincount(owners[best[promise[best] > self._least_worth]], minlength=len(offers))
        shares[0] += count - shares.sum()
        chosen = self.generator.window.runs[:0]
        for (sampler, _), offer, share in zip(windows, offers, shares.tolist(), strict=True):
            chosen += sampler._jobs(share, offer, any_match=any_match)
        return chosen

    def sample(self, count: int, probes: Array, follow_ups: FollowUps) -> tuple[Runs, Array]:
        """The best candidate in each of ``count`` draws, no old seed twice.

        Args:
            count: How many jobs.
            probes: The points ``(n, d)`` at which a new seed may be run.
            follow_ups: The other candidates.

        Returns:
            The jobs, and in each draw the chance that the best probe matches outright.
        """
        gp, components = self.surrogate.gp, self.surrogate.components
        candidates, new = Runs.on_new_seed(probes) + follow_ups.runs, len(probes)
        draws, variance = gp.draw_expected(candidates, count, self.generator.rng, scale=DRAW_SCALE)
        # A probe's chance is often too small to simulate, so closeness ranks the probes.
        viability = self.viability(probes)
        closeness = components.closeness(draws[:, :new], variance[:new], PROBE_WIDTH)
        closeness += 2 * np.log(viability)
        likeliest = closeness.argmax(axis=1)
        luck = components.chance(draws[np.arange(count), likeliest], variance[likeliest])
        luck *= viability[likeliest]
        rewards = np.empty((count, len(candidates)))
        if len(follow_ups.runs):
            chances = components.chance(draws[:, new:], variance[new:])
            rewards[:, new:] = chances * follow_ups.weights
        chosen = np.empty(count, np.intp)
        for job, worth in enumerate(luck.clip(min=self._least_worth)):
            rewards[job, :new] = worth * np.exp(closeness[job] - closeness[job].max())
            chosen[job] = best = rewards[job].argmax()
            if best < new:
                # Once the surface is well known the draws agree, and would all pick one point.
                closeness[:, best] -= REPEAT_PENALTY
            else:
                rewards[:, candidates.seeds == candidates.seeds[best]] = 0
        return candidates[chosen], luck

    @property
    def _least_worth(self) -> float:
        """Of a new seed at its best point."""
        return max(self.usual_yield, NEGLIGIBLE_CHANCE)

    def _follow_ups(self, count: int, seeds: Seeds) -> FollowUps:
        generator = FollowUpGenerator(self.surrogate, self.viability, self.generator)
        return generator.candidates(count, seeds, self._least_worth)

    def _jobs(self, count: int, follow_ups: FollowUps, *, any_match: bool) -> Runs:
        """`sample` in groups, each with candidates of its own, which bounds the cost of a draw."""
        generator, chosen = self.generator, follow_ups.runs[:0]
        for start in range(0, count, JOBS_PER_CANDIDATE_SET):
            wanted = min(count - start, JOBS_PER_CANDIDATE_SET)
            scattered = Runs.on_new_seed(generator.scatter(PROBE_CANDIDATES).x)
            probes = generator.refine(self.surrogate, scattered).x
            jobs, luck = self.sample(wanted, probes, follow_ups.best(wanted, taken=chosen.seeds))
            if not any_match and luck.mean() < NEGLIGIBLE_CHANCE:
                # Half the probes give way to the closest goal, to find how close a run can get.
                jobs = jobs[(jobs.seeds != NEW_SEED) | (generator.rng.random(wanted) < 0.5)]
            chosen += jobs
        return chosen

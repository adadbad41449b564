"""The search as an ask and tell object."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from trajecta.emulators.crn import NEW_SEED, Runs, Seeds
from trajecta.emulators.gp import Array
from trajecta.emulators.search.candidates import CandidateGenerator, Snap
from trajecta.emulators.search.distinct import DistinctSeedSampler
from trajecta.emulators.search.history import (
    FEWEST_RUNS,
    WINDOW,
    ObservedSeries,
    RunHistory,
    Window,
)
from trajecta.emulators.search.refits import Fitted, Refits
from trajecta.emulators.search.surrogates import (
    AdditiveSurrogate,
    Emulator,
    Fit,
    SeedBlindSurrogate,
    Surrogate,
    TrajectorySurrogate,
)
from trajecta.emulators.search.thompson import thompson
from trajecta.emulators.search.viability import Chances

Goal = Literal["distinct", "closest"]

CANDIDATES = 160
DRAWS_PER_CANDIDATE_SET = 16
NEW_SEED_SHARE = 0.15
RECENT = 60
"""The fewest runs over which the matches per run are reckoned."""
REVISITS = 4
"""For each of a search's last runs, the earlier runs whose seeds are looked at again."""

INITIAL_RUNS_PER_INPUT = 10
"""The usual size of a design for a GP. More uniform points would add little to a first fit."""
FEWEST_INPUTS = 4
"""Fewer are reckoned as this many: a few more uniform runs cost less than an idle workstation."""
PENDING_PER_DONE = 2
"""Runs under way for each one done, so that the width triples with each run-length."""
LARGEST_BATCH = 64
"""By which the cost of conditioning the emulator is a small part of a proposal's."""
BATCH_SHARE = 1 / 8


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """The paper's algorithm is ``goal="closest", emulator="crngp", candidates="uniform"``."""

    goal: Goal = "distinct"
    emulator: Emulator = "additive"
    candidates: Literal["adaptive", "uniform"] = "adaptive"
    parts: int = 2
    axis: int | None = None
    """With `parts`, the local CRNGP's partition: of this input, or of time."""

    @property
    def shares_design_seeds(self) -> bool:
        """Whether the design should run every point on the same seeds, as the paper's does."""
        return self.emulator in ("crngp", "local")

    def fit(self, window: Window) -> Fit:
        match self.emulator:
            case "additive":
                return AdditiveSurrogate.fit(window)
            case "crngp":
                return TrajectorySurrogate.fit(window)
            case "local":
                return TrajectorySurrogate.fit_in_parts(window, parts=self.parts, axis=self.axis)
            case "hetgp":
                return SeedBlindSurrogate.fit(window)


class Search:
    """Proposes (x, seed) pairs in the unit cube, given the runs told so far.

    Args:
        targets: The series that a run must all match.
        inputs: d, the number of parameters.
        strategy: The goal and the emulator. By default, the most distinct seeds matched.
        snap: From points ``(n, d)`` to the nearest that can be run, as for whole numbers.
        background: Where hyperparameters are refitted while proposals use the last ones. Without
            it, proposals depend only on the runs told, their order, and the arguments of `ask`.
    """

    def __init__(
        self,
        targets: Sequence[ObservedSeries],
        inputs: int,
        strategy: Strategy | None = None,
        *,
        snap: Snap = np.asarray,
        background: Executor | None = None,
    ) -> None:
        self.history = RunHistory(targets, inputs)
        self.strategy = strategy or Strategy()
        self._snap = snap
        self._refits = Refits(self.history, self.window, self.strategy.fit, background)
        self._spare = Runs.none(inputs)

    @property
    def ready(self) -> bool:
        """Whether enough runs are done for an emulator. Until then, proposals are uniform."""
        return len(self.history.done()) >= FEWEST_RUNS

    def tell(self, runs: Runs, simulated: Sequence[Array]) -> None:
        """Record finished runs.

        Args:
            runs: Their points, and the seeds that they were given.
            simulated: For each target an array ``(runs, times)``, with NaN for a run that failed.
        """
        self.history.add(runs, simulated)

    def ask(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        pending: Runs | None = None,
        last: bool = False,
    ) -> Runs:
        """Propose the next runs.

        Args:
            count: How many.
            rng: The source of the search's random choices.
            pending: The runs under way.
            last: Whether there will be no later runs to follow these up.

        Returns:
            ``count`` runs, none told or pending. Give each `NEW_SEED` an unused seed of its own.
        """
        history, strategy = self.history, self.strategy
        pending = history.runs[:0] if pending is None else pending
        if not self.ready:
            return Runs.on_new_seed(self._snap(rng.random((count, history.runs.x.shape[1]))))
        window, fitted = self.window(), self._refits.current()
        surrogate, viability = fitted.surrogate(window), fitted.viability.condition(window)
        generator = CandidateGenerator(window, self._snap, rng)
        chosen = history.runs[:0]
        if (
            strategy.goal == "distinct"
            and strategy.candidates == "adaptive"
            and isinstance(surrogate, AdditiveSurrogate)
        ):
            # Probes and their follow-ups come in waves as long as the runs under way are many.
            recent = max(RECENT, 2 * (len(pending) + count))
            usual_yield = 0.0 if last else history.recent_yield(recent)
            waiting = self._waiting(count, pending, rng, last=last)
            chosen = DistinctSeedSampler(surrogate, viability, generator, usual_yield).choose(
                count,
                self._open(window.whole_seeds, pending),
                self._further_windows(window, fitted, waiting, usual_yield, rng),
                any_match=bool(history.distinct_matches),
            )
        while len(chosen) < count:
            closed = np.setdiff1d(
                window.runs.seeds, self._open(window.runs.seeds, pending + chosen)
            )
            wanted = min(count - len(chosen), DRAWS_PER_CANDIDATE_SET)
            chosen += self._sample(
                surrogate, viability, generator, wanted, closed, pending + chosen
            )
        return chosen

    def fill(
        self, free: int, rng: np.random.Generator, *, pending: Runs, room: int, budget: int
    ) -> Runs:
        """Propose runs for idle workers.

        Runs may be chosen ahead and kept, so unlike `ask` this depends on the calls before it.

        Args:
            free: How many workers are idle.
            rng: The source of the search's random choices.
            pending: The runs under way.
            room: How much of the budget is neither done nor pending.
            budget: The most runs of the whole search.

        Returns:
            Up to ``free`` runs: as many as the runs done can guide, which may be none.
        """
        done, spare = len(self.history.done()), self._spare
        most = _most_pending(done, inputs=pending.x.shape[1], budget=budget)
        count = max(min(free, room, most - len(pending)), 0)
        if count > len(spare):
            width = count + len(pending)
            batch = max(count - len(spare), _least_batch(done, width=width, room=room))
            spare += self.ask(batch, rng, pending=pending + spare, last=room <= width)
        self._spare = spare[count:]
        return spare[:count]

    def surrogate(self) -> Surrogate:
        """Returns the emulator, fitted afresh to the runs so far."""
        window = self.window()
        return self.strategy.fit(window)(window)

    def window(self, upto: int | None = None) -> Window:
        """Returns the runs that the emulator sees, out of the first ``upto`` or by default all."""
        if self.strategy.goal == "closest":
            return self.history.window(upto)
        # With many workers, a seed's probe is far behind by the time that its follow-up is told.
        return self.history.window(upto, seeds=self.history.latest_seeds(WINDOW, upto))

    def _open(self, seeds: Seeds, pending: Runs) -> Seeds:
        """Those of ``seeds`` that may be run again now."""
        closed = self.history.have_failed_twice(seeds)
        if self.strategy.goal == "distinct":
            closed |= self.history.have_matched(seeds) | np.isin(seeds, pending.seeds)
        return seeds[~closed]

    def _waiting(self, count: int, pending: Runs, rng: np.random.Generator, *, last: bool) -> Seeds:
        """Open seeds that deserve a look even if the window has no room for them.

        They are those whose runs have freed the workers. At the end, when a probe can no longer be
        followed up, seeds that were passed over may also be better than a new one.
        """
        history = self.history
        seeds = history.latest_seeds(count + count // 2)
        if last:
            earlier = history.runs.seeds[rng.integers(len(history), size=REVISITS * count)]
            seeds = np.union1d(seeds, earlier)
        return self._open(seeds, pending)

    def _further_windows(
        self,
        window: Window,
        fitted: Fitted,
        seeds: Seeds,
        usual_yield: float,
        rng: np.random.Generator,
    ) -> Iterator[tuple[DistinctSeedSampler, Seeds]]:
        """Further windows, each with its share of the ``seeds`` that ``window`` lacks."""
        if len(self.history.done()) <= WINDOW:
            return
        seeds = seeds[~np.isin(seeds, window.whole_seeds)]
        while len(seeds):
            window = self.history.window(seeds=seeds)
            surrogate = cast(AdditiveSurrogate, fitted.surrogate(window))
            viability, here = fitted.viability.condition(window), np.isin(seeds, window.whole_seeds)
            generator = CandidateGenerator(window, self._snap, rng)
            yield DistinctSeedSampler(surrogate, viability, generator, usual_yield), seeds[here]
            seeds = seeds[~here]

    def _sample(
        self,
        surrogate: Surrogate,
        viability: Chances,
        generator: CandidateGenerator,
        count: int,
        closed: Seeds,
        pending: Runs,
    ) -> Runs:
        if isinstance(surrogate, SeedBlindSurrogate):
            closed = generator.window.runs.seeds
        candidates = self._candidates(surrogate, generator, closed)
        candidates = candidates[~candidates.among(self.history.runs + pending)]
        return thompson(
            surrogate,
            candidates,
            count,
            generator.rng,
            viability=viability(candidates.x),
            seen=self.history.misfits[self.history.done()],
            pending=pending,
            one_per_seed=self.strategy.goal == "distinct",
        )

    def _candidates(
        self, surrogate: Surrogate, generator: CandidateGenerator, closed: Seeds
    ) -> Runs:
        if self.strategy.candidates == "uniform":
            return generator.uniform(np.setdiff1d(generator.window.runs.seeds, closed))
        near = generator.scatter(CANDIDATES)
        new = np.isin(near.seeds, closed) | (np.arange(CANDIDATES) < NEW_SEED_SHARE * CANDIDATES)
        near = Runs(near.x, np.where(new, NEW_SEED, near.seeds))
        if isinstance(surrogate, SeedBlindSurrogate):
            # A point already run may be chosen again, which makes a replicate.
            return near + Runs.on_new_seed(generator.window.runs.x[-CANDIDATES // 4 :])
        return (
            generator.refine(surrogate, near) if isinstance(surrogate, AdditiveSurrogate) else near
        )


def usual_design(inputs: int, budget: int) -> tuple[int, int]:
    """The points and replicates of the first stage. It is small: the search explores as it goes."""
    return max(min(inputs + 3, budget // 6), 1), min(2, budget)


def _most_pending(done: int, *, inputs: int, budget: int) -> int:
    """The most runs to have under way, however many workers are free.

    It limits the runs under way and not those handed out, so a run that fails is replaced at once
    and one that straggles holds up only its own place.
    """
    initial = INITIAL_RUNS_PER_INPUT * max(inputs, FEWEST_INPUTS)
    initial = min(initial, max(budget // 3, FEWEST_RUNS))
    return initial if done < FEWEST_RUNS else max(initial, PENDING_PER_DONE * done)


def _least_batch(done: int, *, width: int, room: int) -> int:
    """How many runs to choose at once, even if fewer workers are free.

    The spare ones miss the results that come while they wait. So they are no more than the
    ``width`` that is missed anyway, and few beside the runs done and the ``room`` that is left.
    """
    if done < WINDOW:
        return 1
    return min(LARGEST_BATCH, width, int(BATCH_SHARE * min(done, room)))

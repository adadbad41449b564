"""From fair runs to draws of the unknowns, each with a curve that could lie behind the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtr, softmax

from trajecta.emulators.gp import Array
from trajecta.emulators.posterior.emulator import CurveEmulator
from trajecta.emulators.posterior.likelihood import StandIn, StandIns, Term
from trajecta.emulators.posterior.runs import FEWEST_FAIR_RUNS, FairRuns
from trajecta.emulators.sampling import Prior, TargetDensity
from trajecta.emulators.sampling.tempering import temper

PARTICLES, PILOT_PARTICLES = 300, 150
MOST_WIDENINGS = 5
VALUES_AT_ONCE = 100_000
MOST_AT_ONCE = 300_000
TRIES, SLOW_TRIES = 8, 2
"""The curves that are tried for each state."""
LEAST_CORRECTION = -3.0
"""For one value. A curve's likeliest course may be impossible where others near it are not."""


class NoPosteriorError(ValueError):
    """The runs cannot give a posterior. The message says why, as it reads after "since"."""


@dataclass(frozen=True, eq=False)
class Question:
    """What a posterior is of. Its D unknowns lie in the unit cube, and the first d are a run's x.

    Args:
        terms: The likelihood of each series.
        priors: One for each unknown.
        usual: A typical value of each unknown, ``(D,)``.
        allowed: From unknowns ``(k, D)`` to which of them the prior is confined to.
    """

    terms: Sequence[Term]
    priors: Sequence[Prior]
    usual: Array
    allowed: Callable[[Array], NDArray[np.bool_]] | None = None

    @cached_property
    def stand_ins(self) -> StandIns:
        """The terms' scales and normal stand-ins."""
        return StandIns([StandIn.of(term, self.usual) for term in self.terms])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Returns ``count`` draws of the unknowns from the prior, made with ``rng``."""
        return self._at(self.scores(count, rng))

    def scores(self, count: int, rng: np.random.Generator) -> Array:
        """Returns the normal scores of ``count`` draws with ``rng``, however little is allowed."""
        found = np.empty((0, len(self.priors)))
        for size in np.minimum(count * 4 ** np.arange(8), MOST_AT_ONCE):
            more = rng.standard_normal((size, len(self.priors)))
            found = np.vstack([found, more[self.allowed(self._at(more))] if self.allowed else more])
            if len(found) >= count:
                break
        if len(found) < min(count, 2 * len(self.priors) + 2):
            raise NoPosteriorError("the priors put next to nothing on the values that are allowed")
        return found[np.arange(count) % len(found)]

    def _at(self, scores: Array) -> Array:
        pairs = zip(self.priors, ndtr(scores).T, strict=True)
        return np.column_stack([prior.quantile(levels) for prior, levels in pairs])


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """Equally weighted draws.

    Attributes:
        unknowns: ``(chains, draws, D)``.
        expected: For each term, ``(chains, draws, n)``.
        log_likelihood: Of each value given those, in the same shapes.
        states: The sampler's own, ``(chains * draws, D + 1)``, which end with the seed's luck.
        efficiency: The effective share of the importance weights; 0 if none was above zero.
    """

    unknowns: Array
    expected: Sequence[Array]
    log_likelihood: Sequence[Array]
    states: Array
    efficiency: float


@dataclass(frozen=True, eq=False)
class Blurred:
    """Curves that are normal about ``mean`` (k, n), seen through the stand-in's normal noise."""

    mean: Array
    sizes: Array
    """Of the scatter, ``(k,)``."""
    emulator: CurveEmulator
    centres: Array
    variances: Array

    def squares(self) -> Array:
        """The data's squared Mahalanobis distance from the mean, ``(k,)``."""
        return np.asarray(np.sum((self.centres - self.mean) * self._pull, axis=1))

    def likeliest(self) -> Array:
        """The mean curves given the data, ``(k, n)``."""
        return self.centres - self.variances * self._pull

    def log_overlap(self) -> Array:
        """The log of the stand-in's mean over the curves, where its height is 1."""
        diagonal, inner = self._parts
        volume = np.log(diagonal / self.variances).sum(axis=1) + np.linalg.slogdet(inner)[1]
        return np.asarray(-0.5 * (self.squares() + volume))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Curves ``(count, k, n)`` given the data: each is drawn freely, and then pulled in."""
        factors, shape = self.emulator.factors, (count, *self.mean.shape)
        scatter = rng.standard_normal((*shape[:2], factors.shape[1])) @ factors.T
        scatter += np.sqrt(self.emulator.diagonal) * rng.standard_normal(shape)
        seen = self.centres + np.sqrt(self.variances) * rng.standard_normal(shape)
        gaps = seen - self.mean - self.sizes[:, None] * scatter
        return np.asarray(seen - self.variances * self._solve(gaps))

    @cached_property
    def _pull(self) -> Array:
        return np.asarray(self._solve((self.centres - self.mean)[None])[0])

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        factors, squares = self.emulator.factors, self.sizes[:, None] ** 2
        diagonal = self.variances + squares * self.emulator.diagonal
        rank = factors.shape[1]
        pairs = (factors[:, :, None] * factors[:, None]).reshape(len(factors), -1)
        return diagonal, np.eye(rank) + (squares / diagonal @ pairs).reshape(-1, rank, rank)

    def _solve(self, gaps: Array) -> Array:
        """By Woodbury's identity, for ``gaps`` (count, k, n)."""
        (diagonal, inner), factors = self._parts, self.emulator.factors
        loads = np.linalg.solve(inner, (gaps / diagonal @ factors).transpose(1, 2, 0))
        explained = self.sizes[:, None] ** 2 * (loads.transpose(2, 0, 1) @ factors.T)
        return np.asarray((gaps - explained) / diagonal)


@dataclass(frozen=True, eq=False)
class Inference:
    """A question, with the emulator that answers it. Make one with `fit`."""

    question: Question
    stand_ins: StandIns
    inputs: list[int]
    emulator: CurveEmulator

    @classmethod
    def fit(cls, question: Question, runs: FairRuns) -> Inference:
        """Returns the inference for a ``question``, or raises if the ``runs`` are too few."""
        spreads = {term.spread for term in question.terms}
        inputs = [column for column in range(runs.x.shape[1]) if column not in spreads]
        done, stand_ins = runs.x[runs.done][:, inputs], question.stand_ins
        if not inputs:
            raise NoPosteriorError("no parameter bears on the runs")
        if len(done) < FEWEST_FAIR_RUNS:
            raise NoPosteriorError(
                f"it takes {FEWEST_FAIR_RUNS} runs on new seeds, and there are {len(done)}"
            )
        if len(np.unique(done, axis=0)) < len(inputs) + 2 or not np.ptp(done, axis=0).all():
            raise NoPosteriorError("the runs lie at too few values of the parameters")
        return cls(question, stand_ins, inputs, CurveEmulator.fit(runs, stand_ins, inputs))

    def explore(self, rng: np.random.Generator, particles: int = PILOT_PARTICLES) -> Array:
        """Returns states ``(8 * particles, D + 1)`` under the stand-in, drawn with ``rng``."""
        target = TargetDensity([*self.question.priors, self.emulator.luck], self.log_density)
        start = np.column_stack([self.question.scores(particles, rng), rng.normal(size=particles)])
        positions = temper(target, particles, rng, start=start)[0]
        # Each particle's own states in a row, so that autocorrelation shows how well it moved.
        in_turn = positions.reshape(-1, particles, positions.shape[1]).swapaxes(0, 1)
        return target.values(in_turn.reshape(positions.shape))

    def sample(
        self, rng: np.random.Generator, chains: int = 4, draws: int = 1000
    ) -> PosteriorDraws:
        """Returns so many ``draws`` from each of so many independent ``chains``, using ``rng``."""
        tuned, parts = self._tuned(rng), []
        for _ in range(chains):
            states = tuned.explore(rng, PARTICLES)
            curves, log_weights, _ = tuned._weighted(states, rng)
            weights, efficiency = _normalised(logsumexp(log_weights, axis=0))
            kept = np.searchsorted(weights.cumsum(), (np.arange(draws) + rng.random()) / draws)
            kept = kept.clip(max=len(states) - 1)
            parts.append((states[kept], curves[kept], efficiency))
        states, curves = (np.vstack([part[k] for part in parts]) for k in range(2))
        unknowns, expected = states[:, :-1], self.stand_ins.expected(curves)
        pairs = zip(self.question.terms, expected, strict=True)
        pointwise = [term.log_likelihood(each, unknowns) for term, each in pairs]
        return PosteriorDraws(
            unknowns.reshape(chains, draws, -1),
            [each.reshape(chains, draws, -1) for each in expected],
            [each.reshape(chains, draws, -1) for each in pointwise],
            states,
            min(part[2] for part in parts),
        )

    def log_density(self, states: Array) -> Array:
        """Returns the stand-in's log likelihood ``(k,)`` at ``states`` (k, D + 1)."""
        blurred, _, peaks = self.blurred(states)
        density = peaks.sum(axis=1) + blurred.log_overlap() + self._correction(blurred, states)
        for each in self.emulator.reach:
            density += each.log_chance(states[:, self.inputs])
        if self.question.allowed is not None:
            density[~self.question.allowed(states[:, :-1])] = -np.inf
        return np.asarray(density)

    def blurred(self, states: Array) -> tuple[Blurred, Array, Array]:
        """Returns the curves at ``states`` (k, D + 1), their leads, and the stand-in's height."""
        x = states[:, self.inputs]
        mean, sd, doubt = self.emulator.lead_at(x)
        lead = mean + sd * np.sqrt(1 + doubt) * states[:, -1]
        curves, size, doubt = self.emulator.given_lead(x, lead)
        centres, variances, peaks = self.stand_ins.normal(states[:, :-1])
        sizes = size * np.sqrt(1 + doubt)
        return Blurred(curves, sizes, self.emulator, centres, variances), lead, peaks

    def _correction(self, blurred: Blurred, states: Array) -> Array:
        """The true likelihood over the stand-in at the likeliest curve, as in Laplace's method.

        Where the noise outweighs the scatter, that leaves nothing for importance weights to do.
        """
        curves, total = blurred.likeliest(), np.zeros(len(states))
        for stand_in, columns in zip(self.stand_ins.each, self.stand_ins.columns, strict=True):
            if stand_in.term.pointwise and not stand_in.term.slow:
                ratios = stand_in.log_ratios(curves[:, columns], states[:, :-1])
                total += ratios.clip(min=LEAST_CORRECTION).sum(axis=1)
        return total

    def _weighted(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Try some curves at each state, in blocks that bound the memory.

        Gives one curve ``(k, n)`` picked by weight, the log of the true likelihood over the
        sampler's ``(tries, k)``, and each term's squared length ``(terms, tries, k)``.
        """
        size = max(VALUES_AT_ONCE // len(self.emulator.axis), 1)
        blocks = [self._tried(states[k : k + size], rng) for k in range(0, len(states), size)]
        curves, log_weights, lengths = zip(*blocks, strict=True)
        return np.vstack(curves), np.hstack(log_weights), np.concatenate(lengths, axis=2)

    def _tried(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        blurred, slow = self.blurred(states)[0], any(term.slow for term in self.question.terms)
        curves = blurred.draw(SLOW_TRIES if slow else TRIES, rng)
        log_weights = np.tile(-self._correction(blurred, states), (len(curves), 1))
        for tried, weights in zip(curves, log_weights, strict=True):
            for stand_in, columns in zip(self.stand_ins.each, self.stand_ins.columns, strict=True):
                weights += stand_in.log_ratios(tried[:, columns], states[:, :-1]).sum(axis=1)
        picked = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=0)
        lengths = [np.sum(curves[..., each] ** 2, axis=2) for each in self.stand_ins.columns]
        return curves[picked, np.arange(len(states))], log_weights, np.array(lengths)

    def _tuned(self, rng: np.random.Generator) -> Inference:
        """A total's stand-in is widened until its curves lie as far off as the true ones do."""
        tuned = self
        if all(term.pointwise for term in self.question.terms):
            return self
        for _ in range(MOST_WIDENINGS):
            _, log_weights, lengths = tuned._weighted(tuned.explore(rng)[::2], rng)
            weights, efficiency = _normalised(log_weights.ravel())
            factors = []
            for stand_in, squares in zip(self.stand_ins.each, lengths, strict=True):
                ratio = (weights @ squares.ravel() / squares.mean()) ** 1.5 if efficiency else 0.2
                factors.append(1.0 if stand_in.term.pointwise else float(np.clip(ratio, 0.2, 4)))
            pairs = zip(tuned.stand_ins.each, factors, strict=True)
            tuned = replace(
                tuned, stand_ins=StandIns([stand_in.widened(factor) for stand_in, factor in pairs])
            )
            if efficiency > 0.15 and np.abs(np.log(factors)).max() < 0.7:
                break
        # If no curve is possible, a narrow stand-in would only feign precision.
        return tuned if efficiency else self


def _normalised(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, and their effective share. If all are zero they are taken as equal."""
    if not np.isfinite(log_weights).any():
        return np.full(len(log_weights), 1 / len(log_weights)), 0.0
    weights = softmax(log_weights)
    return weights, float(1 / (weights @ weights) / len(weights))

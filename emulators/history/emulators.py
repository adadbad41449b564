"""The emulators of all outputs, and the choice among deterministic, variance and multistate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from trajecta.emulators.designs import sobol
from trajecta.emulators.gp import Array, Replicates
from trajecta.emulators.history.bayes_linear import BayesLinear
from trajecta.emulators.history.modes import Modes, find_modes
from trajecta.emulators.history.moments import FEWEST_POINTS, Moments, fit_moments, fit_share
from trajecta.emulators.links import Belief

Kind = Literal["deterministic", "variance", "multistate"]
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""`map`, or something like it that runs in parallel."""

Interval = tuple[Array, Array, Array]
"""A value and the ends of its 90% interval."""

IDENTICAL = "replicates are identical"
"""The reason given when the simulator proves deterministic, so replicates would be wasted."""

_EDGE = float(ndtri(0.95))


class UnsuitableRuns(ValueError):
    """The runs cannot support the emulator asked for. The message says what they lack."""


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """Finished runs, as history matching sees them."""

    x: Array
    """``(n, d)``, in the unit cube. Replicates are rows that are equal."""
    y: Array
    """``(n, outputs)``: the values to emulate."""
    traits: Array
    """``(n, any)``: the values that tell a run's mode, which may be more than are emulated."""

    @classmethod
    def of(cls, x: Array, y: Array, traits: Array | None = None) -> TrainingRuns:
        """Sorts the runs, so that not even rounding error depends on their order."""
        traits = y if traits is None else traits
        order = np.lexsort(np.hstack([x, y, traits]).T[::-1])
        return cls(x[order], y[order], traits[order])

    def where(self, kept: NDArray[np.bool_]) -> TrainingRuns:
        return TrainingRuns(self.x[kept], self.y[kept], self.traits[kept])

    @property
    def points(self) -> int:
        return len(np.unique(self.x, axis=0))


@dataclass(frozen=True, eq=False)
class Choice:
    """A kind of emulator, and why it was taken."""

    kind: Kind
    reason: str
    modes: Modes | None = None

    def divide(self, runs: TrainingRuns) -> list[TrainingRuns]:
        """The runs in each mode, the low one first. With one mode, all of them."""
        if self.modes is None:
            return [runs]
        high = self.modes.high(runs.x, runs.traits)
        return [runs.where(~high), runs.where(high)]


def choose_emulator(runs: TrainingRuns, kind: Kind | None = None) -> Choice:
    """The kind that the runs call for, or ``kind`` if they can support it."""
    if runs.points < FEWEST_POINTS:
        raise UnsuitableRuns(
            f"an emulator needs runs at {FEWEST_POINTS} or more points, not {runs.points}"
        )
    if kind == "deterministic":
        return Choice(kind, "as asked")
    if lack := _lack_of_variation(runs):
        if kind is not None:
            raise UnsuitableRuns(f"a {kind} emulator needs replicates that differ, but {lack}")
        return Choice("deterministic", lack)
    if kind == "variance":
        return Choice(kind, "as asked")
    modes = find_modes(runs.x, runs.traits)
    reason = "as asked" if kind else "replicates fall into two modes"
    multistate = Choice("multistate", reason, modes)
    if modes is not None and min(mode.points for mode in multistate.divide(runs)) >= FEWEST_POINTS:
        if kind is not None or modes.evident:
            return multistate
    elif kind is not None:
        return Choice(
            "variance", f"not multistate, as no second mode is seen at {FEWEST_POINTS} points"
        )
    return Choice("variance", "replicates differ, and show no clear second mode")


def _lack_of_variation(runs: TrainingRuns) -> str:
    replicates = Replicates.of(runs.x)
    replicated = int(np.sum(replicates.counts > 1))
    if replicated < FEWEST_POINTS:
        return f"{f'only {replicated}' if replicated else 'none'} of the points had replicates"
    spread = np.sqrt(np.nanmax(replicates.variance(runs.y), axis=0))
    return "" if np.any(spread > 1e-12 * np.abs(runs.y).max(axis=0)) else IDENTICAL


@dataclass(frozen=True, eq=False)
class Emulators:
    """Every output's mean and variance in each mode, and the share of runs in the high mode."""

    choice: Choice
    moments: Sequence[Sequence[Moments]]
    """By mode, then by output."""
    share: BayesLinear | None
    rising: NDArray[np.bool_]
    """Per output, whether it is greater in the high mode. Susceptibles, for one, are not."""

    def statistics(self, x: Array, output: int) -> dict[str, Interval]:
        """``mean`` and ``variance`` over all runs at ``x``; with two modes, those of each too.

        Here ``high`` is the mode in which this output is greater.
        """
        beliefs = [(mode[output].mean(x), mode[output].spread(x)) for mode in self.moments]
        if self.share is None:
            return {"mean": _interval(beliefs[0][0]), "variance": _interval(beliefs[0][1])}
        share = self.share(x)
        if not self.rising[output]:
            share, beliefs = Belief(share.link, -share.centre, share.sd), beliefs[::-1]
        (low_mean, low_variance), (high_mean, high_variance) = beliefs
        low = _interval(low_mean)
        # Where the high mode never occurs its mean is an extrapolation, which must not dip under.
        value, least, most = np.maximum(_interval(high_mean), low[0])
        return _mixture(share, low_mean, high_mean, low_variance, high_variance) | {
            "high_share": _interval(share),
            "low_mean": low,
            "high_mean": (value, least, most),
            "low_variance": _interval(low_variance),
            "high_variance": _interval(high_variance),
        }


def fit_emulators(
    runs: TrainingRuns, choice: Choice, training: Sequence[TrainingRuns], *, mapper: Mapper = map
) -> Emulators:
    """Fit each mode to its ``training`` runs, and the share to all ``runs``."""
    outputs = runs.y.shape[1]
    stochastic = choice.kind != "deterministic"
    jobs = [(mode.x, column, stochastic) for mode in training for column in mode.y.T]
    fitted = list(mapper(_fit_one, jobs))
    moments = [fitted[start : start + outputs] for start in range(0, len(fitted), outputs)]
    if choice.modes is None:
        return Emulators(choice, moments, None, np.ones(outputs, dtype=bool))
    high = choice.modes.high(runs.x, runs.traits)
    within = Replicates.of(runs.x).deviations(runs.y)
    return Emulators(choice, moments, fit_share(runs.x, high), within[high].sum(axis=0) >= 0)


def _fit_one(job: tuple[Array, Array, bool]) -> Moments:
    x, y, stochastic = job
    return fit_moments(x, y, stochastic=stochastic)


def _interval(belief: Belief) -> Interval:
    return belief.value, belief.at(-_EDGE), belief.at(_EDGE)


def _mixture(*beliefs: Belief) -> dict[str, Interval]:
    """The mean and variance over both modes, with intervals by quasi-Monte Carlo."""
    deviates = ndtri(sobol(256, len(beliefs), np.random.default_rng(0)))
    deviates[0] = 0  # The first draw is then each belief's own value.
    share, low, high, low_variance, high_variance = (
        belief.at(column[:, None]) for belief, column in zip(beliefs, deviates.T, strict=True)
    )
    high = np.maximum(high, low[0])
    within = share * high_variance + (1 - share) * low_variance
    draws = {
        "mean": share * high + (1 - share) * low,
        "variance": within + share * (1 - share) * (high - low) ** 2,
    }
    intervals = {}
    for name, values in draws.items():
        least, most = np.quantile(values, [0.05, 0.95], axis=0)
        intervals[name] = (values[0], np.minimum(least, values[0]), np.maximum(most, values[0]))
    return intervals

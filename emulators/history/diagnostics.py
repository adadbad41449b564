"""The three checks of an emulator against runs that it has not seen, and what follows a failure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom

from trajecta.emulators.gp import Array, Replicates
from trajecta.emulators.history.bayes_linear import BayesLinear
from trajecta.emulators.history.implausibility import LEAST_SD, OutputTarget
from trajecta.emulators.history.moments import (
    FEWEST_POINTS,
    Moments,
    PointStatistics,
    sample_means,
    sample_variances,
)
from trajecta.emulators.links import Belief

WIDENINGS = (1.0, 1.25, 1.5, 2.0, 3.0, 4.0)
# By Pukelsheim's three-sigma rule, no unimodal distribution has more than this beyond 3 sd.
TAIL = 0.05


@dataclass(frozen=True, eq=False)
class Validation:
    """An emulator's beliefs beside the simulator's values, at each of ``n`` held-out points."""

    simulated: PointStatistics
    belief: Belief
    target: OutputTarget | None = None
    spread: Array | None = None
    """The variance between runs at each point; needed with a target."""
    cutoff: float = 3.0

    @cached_property
    def sd(self) -> Array:
        """Of the difference between the two: the emulator's uncertainty and sampling error."""
        rounding = 1e-9 * np.abs(self.simulated.values) + LEAST_SD
        return np.sqrt(self.belief.variance + self.simulated.noise + rounding**2)

    @cached_property
    def errors(self) -> Array:
        """The standardised errors."""
        return (self.simulated.values - self.belief.value) / self.sd

    @cached_property
    def implausibilities(self) -> tuple[Array, Array]:
        """By the emulator, and the most that the runs' own allows. NaN with no target."""
        if self.target is None or self.spread is None:
            return np.full_like(self.sd, np.nan), np.full_like(self.sd, np.nan)
        # Two standard errors keep sampling error alone from tipping a point over the cutoff.
        distance = self.target.distance(self.simulated.values) + 2 * np.sqrt(self.simulated.noise)
        tolerance = np.sqrt(self.target.tolerance(self.simulated.values, self.spread))
        emulated = self.target.implausibility(self.belief, self.spread)
        return emulated, distance.clip(min=0) / np.maximum(tolerance, LEAST_SD)

    @property
    def failures(self) -> dict[str, NDArray[np.bool_]]:
        """The points that each diagnostic flags."""
        emulated, simulated = self.implausibilities
        # An error does no harm where the emulator rules a point out and the runs soundly agree.
        matters = ~((emulated > self.cutoff) & (simulated > 2 * self.cutoff))
        return {
            "comparison": matters & (np.abs(self.errors) > 3),
            "classification": (emulated > self.cutoff) & (simulated <= self.cutoff),
            "standardised_error": matters & (np.abs(self.errors) > 2),
        }

    @property
    def failed(self) -> list[str]:
        """The diagnostics that flag more points than a sound emulator would have."""
        points = len(self.errors)
        allowed = {
            "comparison": TAIL * points,
            "classification": 0,
            "standardised_error": binom.isf(0.05, points, TAIL),
        }
        return [name for name, flags in self.failures.items() if flags.sum() > allowed[name]]


@dataclass(frozen=True, eq=False)
class Assessment:
    """What became of one emulator."""

    check: Validation | None
    """Of the emulator as fitted, or None if there were too few points for one."""
    widening: float
    set_aside: bool


def assess(check: Validation | None) -> Assessment:
    """Widen an emulator by the least that passes every diagnostic, or else set it aside."""
    if check is None:
        return Assessment(None, WIDENINGS[-1], set_aside=True)
    for widening in WIDENINGS:
        if not replace(check, belief=check.belief.widened(widening)).failed:
            return Assessment(check, widening, set_aside=False)
    return Assessment(check, WIDENINGS[-1], set_aside=True)


def check_mean(
    moments: Moments, x: Array, y: Array, *, target: OutputTarget | None, cutoff: float
) -> Validation | None:
    """Check against runs ``y`` at ``x``: a validation set, or the emulator's own training runs."""
    if len(np.unique(x, axis=0)) < FEWEST_POINTS:
        return None
    means = sample_means(x, y, moments.variance)
    belief = _held_out(moments.mean, means.points)
    return Validation(means, belief, target, moments.spread(means.points).mean, cutoff)


def check_variance(emulator: BayesLinear, x: Array, y: Array) -> Validation | None:
    points, variances, freedom = sample_variances(x, y)
    if len(points) < FEWEST_POINTS:
        return None
    belief = _held_out(emulator, points)
    noise = (belief.mean**2 + belief.variance) * 2 / freedom
    return Validation(PointStatistics(points, variances, noise), belief)


def check_share(emulator: BayesLinear, x: Array, high: NDArray[np.bool_]) -> Validation:
    runs = Replicates.of(x)
    belief = _held_out(emulator, runs.points)
    # Half a run in each mode keeps one stray run from counting as many standard errors.
    share = (runs.counts * belief.mean + 0.5) / (runs.counts + 1)
    shares = runs.mean(high.astype(np.float64))
    return Validation(
        PointStatistics(runs.points, shares, share * (1 - share) / runs.counts), belief
    )


def _held_out(emulator: BayesLinear, points: Array) -> Belief:
    return emulator.leave_one_out() if emulator.trained_on(points) else emulator(points)

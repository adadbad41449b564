"""The Bayes linear emulator of one quantity.

``g(f(x)) = h(x)'β + u(x_A) + w(x)``: a regression surface, a residual process in the active inputs
``x_A``, and a nugget for whatever the others do. The adjusted expectation and variance are those of
universal kriging, so the GP core computes them. See Vernon, Goldstein and Bower, Galaxy formation:
a Bayesian uncertainty analysis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp import GP, Array, Kernel, maximise
from trajecta.emulators.history.regression import Regression, select_regression
from trajecta.emulators.links import Belief, Link
from trajecta.emulators.warping import warp, warp_slope

# Normal priors as (mean, sd). Lengthscales are relative to the training points' span, in three
# inputs, and the nugget and the residual's variance to the variance of the data.
LOG_LENGTHSCALE = (np.log(1.2), 0.8)
LOG_RESIDUAL = (np.log(0.3), 2.0)
LOG_NUGGET = (np.log(1e-3), 3.0)
BEND = (0.0, 2.0)

# The hyperparameters are fitted to at most this many points; the adjustment uses them all.
MOST_POINTS = 300

# The log prior odds against each regression term, which was picked as the best of many.
TERM_PENALTY = 2.0

# An input outside the regression is inactive if the log likelihood gains this much without it.
INACTIVE_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class BayesLinear:
    """An emulator adjusted by its training data."""

    link: Link
    regression: Regression
    active: NDArray[np.intp]
    bends: Array
    """How each active input is warped before the residual process sees it."""
    gp: GP
    nugget: float
    x: Array
    linked: Array
    """The training values on the link's scale."""
    noise: Array
    """Their sampling variances on that scale."""
    evidence: float = np.nan
    """The log probability of the training values, for comparing one emulator with another."""
    unit: Callable[[Array], Array] | None = None
    """A known function of the inputs, if the training values are multiples of it."""
    widening: float = 1.0
    """The factor on every sd, which is above 1 if the diagnostics called for it."""

    def __call__(self, x: Array) -> Belief:
        """The adjusted belief at ``x`` (m, d)."""
        inputs = warp(x[:, self.active], self.bends)
        centre, variance = self.gp.predict(inputs, basis=self.regression.basis(x))
        return self._belief(x, centre, variance + self.nugget)

    def trained_on(self, points: Array) -> bool:
        return np.array_equal(points, self.x)

    def leave_one_out(self) -> Belief:
        """The belief at each training point, adjusted by the other points alone."""
        errors, variance = self.gp.leave_one_out()
        variance = np.maximum(variance - self.noise, self.nugget)
        return self._belief(self.x, self.linked - errors, variance)

    def adjusted_by(self, linked: Array, noise: Array) -> BayesLinear:
        """The same prior, adjusted by other values at the same points."""
        gp = GP.condition(
            self.gp.kernel,
            self.gp.x,
            linked,
            variance=self.gp.variance,
            noise=noise + self.nugget,
            basis=self.regression.basis(self.x),
        )
        return replace(self, gp=gp, linked=linked, noise=noise)

    def _belief(self, x: Array, centre: Array, variance: Array) -> Belief:
        unit = 1.0 if self.unit is None else self.unit(x)
        return Belief(self.link, centre, self.widening * np.sqrt(variance), unit)


@dataclass(frozen=True, eq=False)
class _TrainingData:
    """Training values on a link's scale, and the prior for the residual's variance."""

    x: Array
    linked: Array
    noise: Array
    link: Link
    log_residual: tuple[float, float] = LOG_RESIDUAL


def fit_bayes_linear(x: Array, y: Array, noise: Array, *, links: Sequence[Link]) -> BayesLinear:
    """Emulate ``y`` (n,), seen with error variances ``noise`` (n,), on the likeliest of ``links``.

    ``x`` (n, d) is in the unit cube.
    """
    fits = []
    for link in links:
        slope = link.slope(y)
        data = _TrainingData(x, link(y), noise * slope**2, link)
        # Stepwise selection takes residuals for independent, and so finds terms in what is only
        # smooth variation. Its surface must also beat a constant with the residual process there.
        stepwise = select_regression(x, data.linked, data.noise, order=2)
        for surface in [stepwise, Regression.constant(x)] if stepwise.inputs else [stepwise]:
            emulator = _fit(data, surface, np.arange(x.shape[1]))
            fits.append((emulator.evidence + float(np.log(slope).sum()), data, emulator))
    return _without_inactive_inputs(*max(fits, key=lambda fit: fit[0])[1:])


def fit_linked(
    x: Array,
    linked: Array,
    noise: Array,
    *,
    link: Link,
    order: int,
    log_residual: tuple[float, float] = LOG_RESIDUAL,
) -> BayesLinear:
    """Emulate values that are on the link's scale already, with a regression of order 0, 1 or 2."""
    data = _TrainingData(x, linked, noise, link, log_residual)
    surface = select_regression(x, linked, noise, order=order) if order else Regression.constant(x)
    return _without_inactive_inputs(data, _fit(data, surface, np.arange(x.shape[1])))


def _without_inactive_inputs(data: _TrainingData, emulator: BayesLinear) -> BayesLinear:
    def gain_without(index: int) -> float:
        lengthscales = emulator.gp.kernel.lengthscales.copy()
        lengthscales[index] = np.inf
        reduced = replace(emulator.gp, kernel=Kernel(emulator.gp.kernel.family, lengthscales))
        adjusted = replace(emulator, gp=reduced).adjusted_by(emulator.linked, emulator.noise)
        return adjusted.gp.log_likelihood - emulator.gp.log_likelihood

    used = emulator.regression.inputs
    active = [i for i in emulator.active if i in used or gain_without(i) < INACTIVE_GAIN]
    if len(active) in (0, len(emulator.active)):
        return emulator
    return _fit(data, emulator.regression, np.array(active))


def _fit(data: _TrainingData, regression: Regression, active: NDArray[np.intp]) -> BayesLinear:
    """The most probable hyperparameters for one surface."""
    x, linked, noise, link = data.x, data.linked, data.noise, data.link
    inputs, basis, count = x[:, active], regression.basis(x), len(active)
    # Values that are all the same leave only rounding error to be unsure of.
    scale = float(np.var(linked) + np.median(noise)) or 1e-12 * (1 + float(linked[0]) ** 2)
    spans = 2 * regression.half_span[active] * np.sqrt(count / 3)
    priors = [*[LOG_LENGTHSCALE] * count, *[BEND] * count, data.log_residual, LOG_NUGGET]
    middle, width = np.array(priors).T

    def build(point: Array, rows: slice) -> BayesLinear:
        kernel = Kernel("matern52", spans * np.exp(point[:count]))
        bends, (variance, nugget) = point[count:-2], scale * np.exp(point[-2:])
        gp = GP.condition(
            kernel,
            warp(inputs[rows], bends),
            linked[rows],
            variance=variance,
            noise=noise[rows] + nugget,
            basis=basis[rows],
        )
        return BayesLinear(link, regression, active, bends, gp, float(nugget), x, linked, noise)

    def objective(point: Array) -> tuple[float, Array]:
        emulator, deviates = build(point, some), (point - middle) / width
        lengthscales, variance, noises = emulator.gp.gradient()
        bends = emulator.gp.input_gradient() * warp_slope(inputs[some], emulator.bends)
        nugget = emulator.nugget * noises.sum()
        gradient = np.concatenate([lengthscales, bends.sum(axis=0), [variance, nugget]])
        return emulator.gp.log_likelihood - deviates @ deviates / 2, gradient - deviates / width

    some = slice(None, None, math.ceil(len(x) / MOST_POINTS))
    low, high = middle - 5 * width, middle + 4 * width
    best = maximise(objective, [middle], low=low, high=high, tolerance=1e-5)
    emulator, deviates = build(best, slice(None)), (best - middle) / width
    # The restricted likelihood has a flat prior on β. Surfaces of different sizes, and on different
    # scales, can be compared only under a proper one: here, as wide as the data.
    penalty = basis.shape[1] * (np.log(2 * np.pi * scale) / 2 + TERM_PENALTY)
    return replace(
        emulator, evidence=emulator.gp.log_likelihood - deviates @ deviates / 2 - penalty
    )

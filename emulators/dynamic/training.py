"""The first stage: learning the DLM-GP from the simulator's runs alone.

    y_t(x) = Σj φ_tj y_(t-j)(x) + h(x)'λ_t + ε_t(x),    ε_t ~ GP(0, v_t c(x, x'))

``h`` holds 1 and the inputs, warped as the kernel warps them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from trajecta.emulators.calibration import InputKernel, Response, Style, Summaries
from trajecta.emulators.calibration.kernel import LengthscalePrior
from trajecta.emulators.dynamic.filter import LEAST_VARIANCE, Discounts, Filtered, with_ridge
from trajecta.emulators.gp import Array, Cholesky, maximise
from trajecta.emulators.sampling import TargetDensity

DISCOUNTS = (0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95, 0.99)
DIRECTIONS = 3
LOG_NUGGET_RANGE = (-16.0, 4.0)


def fewest_points(inputs: int, order: int) -> int:
    """Each time's regression must leave residuals from which to learn the correlation."""
    return order + inputs + 4


@dataclass(frozen=True, eq=False)
class Specification:
    """What the filter takes as given."""

    kernel: InputKernel
    nugget: float
    order: int
    """p"""
    discounts: Discounts

    def with_draw(self, lengthscales: Array) -> Specification:
        """With β replaced by a draw from `Trajectories.target`."""
        return replace(self, kernel=replace(self.kernel, lengthscales=lengthscales))


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The training runs on the link's scale."""

    x: Array
    """The design in the unit cube, ``(n, d)``."""
    y: Array
    """The mean of each point's runs, ``(n, times)``."""
    counts: Array
    """Runs at each point, ``(n,)``."""
    scatter: Array
    """The covariance of one run about its point's mean, ``(times, times)``. 0 if deterministic."""

    @classmethod
    def of(cls, summaries: Summaries, response: Response) -> Trajectories:
        y = response.link(summaries.curves[:, 0])
        pairs = zip(summaries.runs, y, strict=True)
        offsets = np.vstack([response.link(runs) - mean for runs, mean in pairs])
        scatter = offsets.T @ offsets / max(len(offsets) - len(y), 1)
        return cls(summaries.x, y, summaries.counts, scatter)

    @cached_property
    def centre(self) -> Array:
        centre: Array = self.y.mean(axis=0)
        return centre

    @cached_property
    def spread(self) -> float:
        return float(np.std(self.y - self.centre)) or 1.0

    @cached_property
    def standardised(self) -> Array:
        """``(n, times)``. Uncentred, early lags would be collinear with the intercept."""
        return (self.y - self.centre) / self.spread

    def factor(self, kernel: InputKernel, nugget: float) -> Cholesky:
        """Of Σ. The mean of fewer runs is noisier."""
        return Cholesky.of(kernel(self.x) + np.diag(nugget * self.counts.mean() / self.counts))

    def specify(
        self, *, order: int, style: Style, discounts: Discounts | None = None
    ) -> Specification:
        """β at its posterior mode, and the discount factors that predict best unless given."""
        points, inputs = self.x.shape
        if points < fewest_points(inputs, order):
            raise ValueError(
                f"Expected at least {fewest_points(inputs, order)} points, got {points}."
            )
        if not self.standardised.any():
            raise ValueError("Expected runs that differ, got the same curve at every point.")
        kernel, nugget = self._fit_correlation(style, order)
        if discounts is None:
            _, regressors, values = self._whitened(kernel, nugget, order)
            discounts = _best_discounts(regressors[order:], values[order:])
        return Specification(kernel, nugget, order, discounts)

    def target(self, fitted: Specification) -> TargetDensity:
        """The posterior of the lengthscales, with Φ and v integrated out by the filter."""

        def log_likelihood(draws: Array) -> Array:
            return np.array([self.log_likelihood(fitted.with_draw(each)) for each in draws])

        return TargetDensity([LengthscalePrior()] * self.x.shape[1], log_likelihood)

    def log_likelihood(self, specification: Specification) -> float:
        factor, stretches = self._filter(specification)
        discount = specification.discounts.variance
        white = sum(float(each.log_predictive(discount).sum()) for each in stretches)
        return white - 0.5 * len(self.centre) * factor.log_determinant

    def log_posterior(self, like: InputKernel, lags: int, vector: Array) -> tuple[float, Array]:
        """Of a kernel's vector and then the log nugget, per time, with its gradient.

        Each time has its own least-squares regression, which is the filter without memory.
        """
        kernel, nugget = like.at(vector[:-1]), float(np.exp(vector[-1]))
        factor, regressors, values = self._whitened(kernel, nugget, lags)
        # A time at which all runs agree says nothing about the correlation.
        varies = self.standardised.var(axis=0) > LEAST_VARIANCE
        regressors, values = regressors[varies], values[varies]
        times, points = values.shape
        transposed = regressors.transpose(0, 2, 1)
        cross_products = transposed @ values[..., None]
        coefficients = np.linalg.solve(with_ridge(transposed @ regressors), cross_products)
        residuals = values - (regressors @ coefficients)[..., 0]
        sds = np.sqrt(np.mean(residuals**2, axis=1) + LEAST_VARIANCE)
        scaled = factor.lower @ (residuals.T / sds)
        density, slope = kernel.log_prior()
        density -= points * np.log(sds).sum() + times * factor.log_determinant / 2
        sensitivity = factor.sensitivity(scaled)
        through_warped = factor.solve(scaled) @ (coefficients[:, lags + 1 :, 0] / sds[:, None])
        slope = slope + kernel.gradient(self.x, sensitivity, through_warped=through_warped)
        in_nugget = nugget * self.counts.mean() * np.sum(sensitivity.diagonal() / self.counts)
        return density / times, np.r_[slope, in_nugget] / times

    def sample(
        self, specification: Specification, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Paths of (φ, λ) ``(draws, times, p + 1 + d)`` and v ``(draws, times)``, standardised."""
        discount, order = specification.discounts.variance, specification.order
        paths = [each.sample(discount, draws, rng) for each in self._filter(specification)[1]]
        coefficients, variances = (
            np.concatenate(part, axis=1) for part in zip(*paths, strict=True)
        )
        # A lag that never varies, such as one before the first time, has no coefficient.
        varies = lagged(self.standardised.T, order).std(axis=1) > 1e-9
        coefficients[..., :order] *= varies
        return coefficients, variances

    def unstandardise(self, coefficients: Array, variances: Array) -> tuple[Array, Array]:
        """Paths from `sample` in the paper's terms: of ``y`` itself, on the link's scale."""
        order = coefficients.shape[-1] - 1 - self.x.shape[1]
        lags, trend = coefficients[..., :order], self.spread * coefficients[..., order:]
        past = lagged(self.centre[:, None], order)[:, 0]
        trend[..., 0] += self.centre - np.sum(lags * past, axis=-1)
        return np.concatenate([lags, trend], axis=-1), self.spread**2 * variances

    def _filter(self, specification: Specification) -> tuple[Cholesky, list[Filtered]]:
        """Each of the first p times lacks some lags, so it has a regression of its own."""
        order, discount = specification.order, specification.discounts.coefficients
        factor, *tables = self._whitened(specification.kernel, specification.nugget, order)
        edges = np.arange(1, min(order + 1, self.y.shape[1]))
        stretches = zip(*(np.split(table, edges) for table in tables), strict=True)
        return factor, [Filtered.of(each, values, discount=discount) for each, values in stretches]

    def _whitened(
        self, kernel: InputKernel, nugget: float, order: int
    ) -> tuple[Cholesky, Array, Array]:
        """Σ's factor, then the regressors ``(times, n, k)`` and values ``(times, n)`` under it."""
        factor = self.factor(kernel, nugget)
        values, basis = factor.whiten(self.standardised).T, factor.whiten(trend(kernel, self.x))
        repeated = np.broadcast_to(basis, (len(values), *basis.shape))
        return factor, np.concatenate([lagged(values, order), repeated], axis=2), values

    def _fit_correlation(self, style: Style, order: int) -> tuple[InputKernel, float]:
        # An adaptive kernel is fitted to the curves themselves. What lags leave unexplained are
        # differences in time, and it would bend to suit those at the curves' expense.
        lags, found = order if style == "paper" else 0, []
        for start in InputKernel.starts(style, self.x, self.standardised, directions=DIRECTIONS):
            low, high = (np.r_[a, b] for a, b in zip(start.bounds(), LOG_NUGGET_RANGE, strict=True))
            objective = partial(self.log_posterior, start, lags)
            best = maximise(
                objective, [np.r_[start.vector, -6]], low=low, high=high, tolerance=1e-6
            )
            found.append((objective(best)[0], start.at(best[:-1]), float(np.exp(best[-1]))))
        return max(found, key=lambda each: each[0])[1:]


def trend(kernel: InputKernel, x: Array) -> Array:
    """h(x), ``(n, 1 + d)``."""
    return np.concatenate([np.ones((len(x), 1)), kernel.warped(x)], axis=1)


def lagged(values: Array, order: int) -> Array:
    """From ``(times, n)`` to ``(times, n, order)``, nearest lag first, 0 before the first time."""
    lags = np.zeros((*values.shape, order))
    for lag in range(1, order + 1):
        lags[lag:, :, lag - 1] = values[:-lag]
    return lags


def _best_discounts(regressors: Array, values: Array) -> Discounts:
    if len(values) < 2:
        return Discounts(DISCOUNTS[0], DISCOUNTS[0])
    scores = {}
    for coefficients in DISCOUNTS:
        filtered = Filtered.of(regressors, values, discount=coefficients)
        for variance in DISCOUNTS:
            scores[Discounts(coefficients, variance)] = filtered.log_predictive(variance).sum()
    return max(scores, key=scores.__getitem__)

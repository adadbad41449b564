"""The common-random-number GP over (x, seed, time).

It is that of Fadikar et al., Trajectory-oriented optimization of stochastic epidemiological models.
All runs share one time grid, so the covariance is K(x, seed) ⊗ K(t) and is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from trajecta.emulators.crn.runs import Runs
from trajecta.emulators.gp import Array, Cholesky, Kernel, Kronecker, maximise


@dataclass(frozen=True, eq=False)
class SeparablePrior:
    """The covariance ``variance * (k(x, x') k_s(r, r') k(t, t') + nugget δ)``, equation 2.

    ``k_s`` is 1 within a seed and ``rho`` between seeds.
    """

    kernel: Kernel
    time_kernel: Kernel
    rho: float
    nugget: float
    variance: float = 1.0

    def between_runs(self, a: Runs, b: Runs) -> Array:
        return self.kernel(a.x, b.x) * np.where(a.same_seed(b), 1.0, self.rho)

    def between_times(self, a: Array, b: Array) -> Array:
        return self.time_kernel(a[:, None], b[:, None])


@dataclass(frozen=True, eq=False)
class CRNGP:
    """Trajectories as a function of (x, seed), conditioned on some runs."""

    prior: SeparablePrior
    runs: Runs
    times: Array
    trend: Array
    """The prior mean at each of `times`."""
    residuals: Array
    factor: Kronecker
    """Of the data's covariance over the prior's variance."""

    @classmethod
    def condition(
        cls,
        prior: SeparablePrior,
        runs: Runs,
        times: Array,
        y: Array,
        *,
        trend: Array | None = None,
    ) -> CRNGP:
        """Condition on ``y`` (runs, times). The ``trend`` is by default its mean at each time."""
        if y.shape != (len(runs), len(times)):
            raise ValueError(f"Expected y of shape {(len(runs), len(times))}, got {y.shape}.")
        trend = y.mean(axis=0) if trend is None else trend
        factor = Kronecker.of(
            prior.between_runs(runs, runs), prior.between_times(times, times), noise=prior.nugget
        )
        return cls(prior, runs, times, trend, y - trend, factor)

    @property
    def log_likelihood(self) -> float:
        variance = self.prior.variance
        standard = self.factor.log_likelihood(self.residuals / np.sqrt(variance))
        return standard - 0.5 * self.residuals.size * float(np.log(variance))

    def gradient(self) -> Array:
        """Of `log_likelihood`: in the log lengthscales of x and time, logit ρ and log nugget."""
        prior, runs = self.prior, self.runs
        by_run, by_time, by_nugget = self.factor.sensitivity(
            self.residuals / np.sqrt(prior.variance)
        )
        same = runs.same_seed(runs)
        by_rho = np.sum(by_run * prior.kernel(runs.x), where=~same)
        gradient: Array = np.r_[
            prior.kernel.gradient(runs.x, by_run * np.where(same, 1.0, prior.rho)),
            prior.time_kernel.gradient(self.times[:, None], by_time),
            by_rho * prior.rho * (1 - prior.rho),
            by_nugget * prior.nugget,
        ]
        return gradient

    def with_best_variance(self) -> CRNGP:
        """The same with the variance of greatest likelihood, which has a closed form."""
        variance = float(np.mean(self.factor.rotate(self.residuals) ** 2 / self.factor.spectrum))
        return replace(self, prior=replace(self.prior, variance=max(variance, 1e-12)))

    def predict(self, runs: Runs, times: Array) -> tuple[Array, Array]:
        """The posterior mean and variance, each ``(runs, times)``, without the nugget."""
        by_run = self.prior.between_runs(runs, self.runs)
        by_time = self.prior.between_times(self.times, times)
        mean = by_run @ self.factor.solve(self.residuals) @ by_time
        explained = (
            (by_run @ self.factor.row_vectors) ** 2
            @ (1 / self.factor.spectrum)
            @ (self.factor.column_vectors.T @ by_time) ** 2
        )
        return self._trend(times) + mean, self.prior.variance * (1 - explained).clip(min=0)

    def draw(self, runs: Runs, times: Array, count: int, rng: np.random.Generator) -> Array:
        """Joint posterior draws ``(count, runs, times)``, without the nugget.

        A draw from the prior is corrected by kriging its misfit to the data (Matheron's rule). The
        prior is a Kronecker product, as the posterior is not, so one factor serves every time.
        """
        prior, known = self.prior, len(self.runs)
        every_run = self.runs + runs
        every_time, place = np.unique(np.r_[self.times, times], return_inverse=True)
        old, new = place[: len(self.times)], place[len(self.times) :]
        by_run = prior.between_runs(every_run, every_run)
        by_time = prior.between_times(every_time, every_time)
        white = np.sqrt(prior.variance) * rng.standard_normal((count, len(by_run), len(by_time)))
        free = Cholesky.of(by_run).lower @ white @ Cholesky.of(by_time).lower.T
        noise = rng.normal(0, np.sqrt(prior.variance * prior.nugget), (count, known, len(old)))
        weights = self.factor.solve(self.residuals - free[:, :known, old] - noise)
        correction = by_run[known:, :known] @ weights @ by_time[np.ix_(old, new)]
        draws: Array = self._trend(times) + free[:, known:, new] + correction
        return draws

    def _trend(self, times: Array) -> Array:
        return np.interp(times, self.times, self.trend)


def fit_separable(runs: Runs, times: Array, y: Array) -> SeparablePrior:
    """The hyperparameters of greatest likelihood for ``y`` (runs, times). Times must rise."""
    inputs = runs.x.shape[1]
    span = float(np.ptp(times)) or 1.0

    def build(point: Array) -> CRNGP:
        prior = SeparablePrior(
            Kernel("gaussian", np.exp(point[:inputs])),
            Kernel("gaussian", span * np.exp(point[inputs : inputs + 1])),
            rho=float(expit(point[-2])),
            nugget=float(np.exp(point[-1])),
        )
        return CRNGP.condition(prior, runs, times, y).with_best_variance()

    def objective(point: Array) -> tuple[float, Array]:
        gp = build(point)
        # Per observation, so that the first step of L-BFGS-B is of a sensible length.
        return gp.log_likelihood / y.size, gp.gradient() / y.size

    def pack(lengthscale: float, time_lengthscale: float, odds: float, nugget: float) -> Array:
        values = [*[lengthscale] * inputs, time_lengthscale, odds, nugget]
        return np.log(np.array(values, dtype=np.float64))

    best = maximise(
        objective,
        [pack(0.7, 0.5, 4.0, 1e-2)],
        low=pack(0.03, 0.005, 1e-3, 1e-7),
        high=pack(20.0, 20.0, 1e4, 1e2),
        tolerance=1e-5,
    )
    return build(best).prior

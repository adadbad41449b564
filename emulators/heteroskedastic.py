"""A GP whose noise varies with x, fitted to replicated runs. It ignores seeds.

The likelihood is that of Binois, Gramacy and Ludkovski, Practical heteroskedastic Gaussian process
modeling for large simulation experiments: exact for all the runs, at the cost of the distinct
points. Their latent noise has a value per point. Here it is a GP on a few knots, so it stays smooth
where points have one run each.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from trajecta.emulators.gp import GP, Array, Cholesky, Kernel, Replicates, maximise
from trajecta.emulators.gp.linalg import LOG_2PI

KNOTS = 24
LEVEL_SD, SLOPE_SD, SMOOTH_SD = 4.0, 2.0, 1.0
"""The prior sds of the log noise's constant, linear and smooth parts."""


@dataclass(frozen=True, eq=False)
class HetPrior:
    kernel: Kernel
    variance: float
    noise_scale: float
    noise_weights: Array

    def noise(self, x: Array) -> Array:
        """The variance ``(n,)`` between runs at each point of ``x`` (n, d)."""
        return self.noise_scale * np.exp(_noise_basis(x) @ self.noise_weights)

    def condition(self, x: Array, y: Array) -> GP:
        """The GP of the mean, given runs ``y`` (n,) at ``x`` (n, d), in which points may repeat."""
        groups = Replicates.of(x)
        noise = self.noise(groups.points) / groups.counts
        return GP.condition(
            self.kernel, groups.points, groups.mean(y), variance=self.variance, noise=noise
        )


@dataclass(frozen=True, eq=False)
class HetLikelihood:
    """The restricted likelihood of replicated runs, from each point's mean and sum of squares."""

    groups: Replicates
    means: Array
    squares: Array
    basis: Array

    @classmethod
    def of(cls, x: Array, y: Array) -> HetLikelihood:
        groups = Replicates.of(x)
        squares = groups.counts * groups.mean(groups.deviations(y) ** 2)
        return cls(groups, groups.mean(y), squares, _noise_basis(groups.points))

    def __call__(self, prior: HetPrior) -> tuple[float, Array]:
        """Its log, and the gradient in log lengthscales, log variance and the noise weights."""
        points, counts = self.groups.points, self.groups.counts
        noise = prior.noise_scale * np.exp(self.basis @ prior.noise_weights)
        gp = GP.condition(
            prior.kernel, points, self.means, variance=prior.variance, noise=noise / counts
        )
        within = self.squares / noise + (counts - 1) * (np.log(noise) + LOG_2PI) + np.log(counts)
        by_lengthscale, by_variance, by_noise = gp.gradient()
        by_log_noise = by_noise * noise / counts + 0.5 * (self.squares / noise - counts + 1)
        gradient = np.r_[by_lengthscale, by_variance, by_log_noise @ self.basis]
        return gp.log_likelihood - 0.5 * float(within.sum()), gradient


def fit_heteroskedastic(x: Array, y: Array) -> HetPrior:
    """The most probable hyperparameters for runs ``y`` (n,) at ``x`` (n, d) in the unit cube."""
    inputs, scale = x.shape[1], float(np.var(y)) or 1.0
    likelihood = HetLikelihood.of(x, y)
    basis, counts = likelihood.basis, likelihood.groups.counts
    # Steps in units of the weights' posterior sd, as the expected information has it.
    precision = Cholesky.of(np.eye(basis.shape[1]) + 0.5 * basis.T * counts @ basis)
    steps = precision.whiten(np.eye(basis.shape[1])).T
    expected = np.r_[np.full(inputs, np.log(0.5 * np.sqrt(inputs))), 0.0]

    def build(point: Array) -> HetPrior:
        logs = expected + point[: inputs + 1]
        kernel = Kernel("matern52", np.exp(logs[:-1]))
        weights = steps @ point[inputs + 1 :]
        return HetPrior(kernel, scale * float(np.exp(logs[-1])), 0.1 * scale, weights)

    def objective(point: Array) -> tuple[float, Array]:
        prior = build(point)
        value, gradient = likelihood(prior)
        white = np.r_[point[: inputs + 1] / 2, prior.noise_weights]
        by_kernel = gradient[: inputs + 1] - white[: inputs + 1] / 2
        by_noise = (gradient[inputs + 1 :] - prior.noise_weights) @ steps
        return value - 0.5 * float(white @ white), np.r_[by_kernel, by_noise]

    limit = np.r_[np.full(inputs + 1, 6.0), 4 / np.diag(steps)]
    return build(
        maximise(objective, [0 * limit], low=-limit, high=limit, iterations=40, tolerance=1e-4)
    )


def _noise_basis(x: Array) -> Array:
    """Features of ``x`` whose weights in the log noise are independent standard normals."""
    inputs = x.shape[1]
    knots = qmc.Halton(inputs, scramble=False).random(KNOTS + 1)[1:]
    kernel = Kernel("matern52", np.full(inputs, 0.3 * np.sqrt(inputs)))
    smooth = Cholesky.of(kernel(knots)).whiten(kernel(knots, x)).T
    return np.column_stack([np.full(len(x), LEVEL_SD), SLOPE_SD * (x - 0.5), SMOOTH_SD * smooth])

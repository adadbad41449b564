"""A CRNGP in which the surface that seeds share and each seed's own effect have their own kernels.

    y(x, seed) = surface(x) + spread(x) * (effect(x, seed) + white noise)

The separable CRNGP gives both one kernel, yet they could hardly differ more. The surface is smooth
and nearly linear. A seed's effect is mostly an offset, which wanders like Brownian motion as x
moves and single events flip. So the surface has a linear trend and a Matérn 5/2 kernel, and the
effect an exponential one. The white noise is what a seed forgets at any change of x.

The columns of y are independent, as principal components are. They share their lengthscales.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas
from scipy.special import expit

from trajecta.emulators.crn.runs import Runs
from trajecta.emulators.gp import Array, Cholesky, Kernel, maximise

INTERCEPT_VARIANCE = 25.0
JITTER = 1e-6


@dataclass(frozen=True, eq=False)
class AdditivePrior:
    """Hyperparameters for columns of about unit size. Arrays are ``(columns,)`` unless noted."""

    surface_kernel: Kernel
    seed_kernel: Kernel
    spread_slopes: Array
    """Of the log standard deviation between seeds, ``(d,)``."""
    centre: Array
    """The point ``(d,)`` at which `seed_variance` holds."""
    slope_variance: Array
    surface_variance: Array
    seed_variance: Array
    """Between seeds at one x, the white noise included."""
    white_share: Array
    exponent: Array
    """The power to which each column raises `seed_kernel`."""

    def spread(self, x: Array) -> Array:
        """The standard deviation between seeds ``(n,)``, relative to that at the centre."""
        return np.exp((x - self.centre) @ self.spread_slopes)

    def between_seeds(self, x: Array) -> Array:
        """The variance between seeds, ``(n, columns)``."""
        return np.outer(self.spread(x) ** 2, self.seed_variance)

    def memory(self, correlation: Array) -> Array:
        """The correlation ``(n, columns)`` of a seed's effects, given `seed_kernel`'s ``(n,)``."""
        return (1 - self.white_share) * correlation[:, None] ** self.exponent


@dataclass(frozen=True, eq=False)
class _Covariances:
    """The prior covariance between two sets of runs, in the pieces that the columns share."""

    prior: AdditivePrior
    linear: Array
    smooth: Array
    pairs: tuple[NDArray[np.intp], ...]
    """The entries whose runs have one seed. They are few."""
    correlation: Array
    effects: Array
    """The covariance of the seed's effect at those entries, ``(pairs, columns)``."""

    @classmethod
    def between(
        cls, prior: AdditivePrior, a: Runs, b: Runs, *, seeded: bool = True
    ) -> _Covariances:
        pairs, correlation, effects = _seed_effects(prior, a, b, seeded=seeded)
        linear = (a.x - prior.centre) @ (b.x - prior.centre).T
        return cls(prior, linear, prior.surface_kernel(a.x, b.x), pairs, correlation, effects)

    def __iter__(self) -> Iterator[Array]:
        for column, effects in enumerate(self.effects.T):
            matrix = self.prior.surface_variance[column] * self.smooth
            matrix += self.prior.slope_variance[column] * self.linear
            matrix += INTERCEPT_VARIANCE
            matrix[self.pairs] += effects
            yield matrix


def _seed_effects(
    prior: AdditivePrior, a: Runs, b: Runs, *, seeded: bool = True
) -> tuple[tuple[NDArray[np.intp], ...], Array, Array]:
    """The pairs of runs that have one seed, `seed_kernel` there, and their effects' covariance."""
    pairs = np.divmod(np.flatnonzero(a.same_seed(b) if seeded else []), len(b))
    left, right = a.x[pairs[0]], b.x[pairs[1]]
    correlation = prior.seed_kernel(np.zeros((1, a.x.shape[1])), left - right)[0].clip(min=1e-100)
    spreads = prior.spread(left) * prior.spread(right)
    return pairs, correlation, spreads[:, None] * prior.seed_variance * prior.memory(correlation)


@dataclass(frozen=True, eq=False)
class AdditiveCRNGP:
    prior: AdditivePrior
    runs: Runs
    y: Array
    factors: tuple[Cholesky, ...]
    _covariances: _Covariances

    @classmethod
    def condition(
        cls, prior: AdditivePrior, runs: Runs, y: Array, *, noise: Array | float = 0.0
    ) -> AdditiveCRNGP:
        """Condition on ``y`` (runs, columns). ``noise`` is a further variance for each value."""
        expected = (len(runs), len(prior.seed_variance))
        if y.shape != expected:
            raise ValueError(f"Expected y of shape {expected}, got {y.shape}.")
        covariances = _Covariances.between(prior, runs, runs)
        diagonals = prior.between_seeds(runs.x) * prior.white_share + noise + JITTER
        factors = []
        for matrix, diagonal in zip(covariances, diagonals.T, strict=True):
            matrix.flat[:: len(runs) + 1] += diagonal
            factors.append(Cholesky.of(matrix))
        return cls(prior, runs, y, tuple(factors), covariances)

    @property
    def log_likelihood(self) -> float:
        return sum(f.log_likelihood(y) for f, y in zip(self.factors, self.y.T, strict=True))

    def gradient(self) -> Array:
        """Of `log_likelihood`, in the order of the prior's fields, `centre` left out.

        It is in `spread_slopes` themselves, the logit of `white_share` and the logs of the rest.
        """
        prior, pieces, x = self.prior, self._covariances, self.runs.x
        by_smooth = np.zeros_like(pieces.smooth)
        by_effect, by_white = np.empty_like(pieces.effects), np.empty_like(self.y)
        by_variances = np.empty((2, len(self.factors)))
        for column, factor in enumerate(self.factors):
            sensitivity = factor.sensitivity(self.y[:, column])
            by_smooth += prior.surface_variance[column] * sensitivity
            by_variances[0, column] = np.vdot(sensitivity, pieces.linear)
            by_variances[1, column] = np.vdot(sensitivity, pieces.smooth)
            by_effect[:, column] = sensitivity[pieces.pairs]
            by_white[:, column] = np.diag(sensitivity)
        by_effect *= pieces.effects
        by_white *= prior.between_seeds(x) * prior.white_share
        by_correlation = np.zeros_like(pieces.smooth)
        by_correlation[pieces.pairs] = by_effect @ prior.exponent / pieces.correlation
        by_spread = by_white.sum(axis=1) + np.bincount(pieces.pairs[0], by_effect.sum(axis=1))
        effect, white = by_effect.sum(axis=0), by_white.sum(axis=0)
        gradient: Array = np.r_[
            prior.surface_kernel.gradient(x, by_smooth),
            prior.seed_kernel.gradient(x, by_correlation),
            2 * by_spread @ (x - prior.centre),
            by_variances[0] * prior.slope_variance,
            by_variances[1] * prior.surface_variance,
            effect + white,
            white * (1 - prior.white_share) - effect * prior.white_share,
            np.log(pieces.correlation) @ by_effect * prior.exponent,
        ]
        return gradient

    def mean(self, runs: Runs) -> Array:
        """The posterior mean ``(runs, columns)``. On a new seed it is the surface."""
        return self.linearise(runs)[0]

    def slopes(self, x: Array) -> Array:
        """The Jacobian of the surface's posterior mean, ``(points, columns, d)``."""
        return self.linearise(Runs.on_new_seed(x))[1]

    def linearise(self, runs: Runs) -> tuple[Array, Array]:
        """`mean` and `slopes` together."""
        prior, weights = self.prior, self._weights
        trend = (weights * prior.slope_variance).T @ (self.runs.x - prior.centre)
        mean, slopes = prior.surface_kernel.linearise(
            runs.x, self.runs.x, weights * prior.surface_variance
        )
        mean += INTERCEPT_VARIANCE * weights.sum(axis=0) + (runs.x - prior.centre) @ trend.T
        pairs, _, effects = _seed_effects(prior, runs, self.runs)
        np.add.at(mean, pairs[0], effects * weights[pairs[1]])
        return mean, trend + slopes

    def predict(self, runs: Runs) -> tuple[Array, Array]:
        """The mean and variance of what these runs would give, each ``(runs, columns)``."""
        prior = self.prior
        leverage = np.sum((runs.x - prior.centre) ** 2, axis=1)
        variance = prior.between_seeds(runs.x) + np.outer(leverage, prior.slope_variance)
        variance += prior.surface_variance + INTERCEPT_VARIANCE
        mean = np.empty_like(variance)
        for column, (centre, explained) in enumerate(self._project(runs)):
            mean[:, column] = centre
            variance[:, column] -= np.einsum("ij,ij->j", explained, explained)
        return mean, variance.clip(min=0)

    def draw(self, runs: Runs, count: int, rng: np.random.Generator) -> Array:
        """Joint draws ``(count, runs, columns)``, without the white noise."""
        return self._draw(runs, _Covariances.between(self.prior, runs, runs), count, rng)

    def draw_expected(
        self, runs: Runs, count: int, rng: np.random.Generator, *, scale: float = 1.0
    ) -> tuple[Array, Array]:
        """Joint draws of the surface and of each seed's effect at the runs that it has had.

        A draw's deviation from the posterior mean is multiplied by ``scale``.

        Returns:
            What ``runs`` are expected to give under each draw, ``(count, runs, columns)``, and
            their variance about that, ``(runs, columns)``. No run so far says anything about the
            latter: it is the white noise and the change in a seed's effect on the way to a new x,
            or the whole effect of a new seed.
        """
        old = np.flatnonzero(np.isin(runs.seeds, self.runs.seeds))
        carried = self._carried_effects(runs[old])
        variance = self.prior.between_seeds(runs.x)
        variance[old] -= np.einsum("kii->ik", carried)
        own = list(_Covariances.between(self.prior, runs, runs, seeded=False))
        block = np.ix_(old, old)
        for covariance, effects in zip(own, carried, strict=True):
            covariance[block] += effects
        return self._draw(runs, own, count, rng, scale), variance.clip(min=0)

    def _carried_effects(self, runs: Runs) -> Array:
        """The prior covariance ``(columns, n, n)`` of the effects that seeds' past runs imply."""
        past = self.runs[np.isin(self.runs.seeds, runs.seeds)]
        both = past + runs
        pairs, _, effects = _seed_effects(self.prior, past, both)
        covariance = np.zeros((len(self.factors), len(past), len(both)))
        covariance[:, pairs[0], pairs[1]] = effects.T
        among, cross = covariance[..., : len(past)], covariance[..., len(past) :]
        carried: Array = cross.mT @ np.linalg.solve(among + JITTER * np.eye(len(past)), cross)
        return carried

    @cached_property
    def _weights(self) -> Array:
        return np.column_stack([f.solve(y) for f, y in zip(self.factors, self.y.T, strict=True)])

    @cached_property
    def _whiteners(self) -> list[Array]:
        """A product with one takes well under half as long as a solve with its factor."""
        return [factor.whitener() for factor in self.factors]

    def _project(self, runs: Runs) -> Iterator[tuple[Array, Array]]:
        """For each column, the posterior mean and the whitened covariance with the data."""
        crosses = _Covariances.between(self.prior, runs, self.runs)
        for cross, whitener, weights in zip(crosses, self._whiteners, self._weights.T, strict=True):
            mean = cross @ weights
            yield mean, blas.dtrmm(1.0, whitener, cross.T, lower=True, overwrite_b=True)

    def _draw(
        self,
        runs: Runs,
        own: Iterable[Array],
        count: int,
        rng: np.random.Generator,
        scale: float = 1.0,
    ) -> Array:
        draws = []
        for covariance, (mean, explained) in zip(own, self._project(runs), strict=True):
            covariance -= explained.T @ explained
            covariance.flat[:: len(runs) + 1] += JITTER
            white = scale * rng.standard_normal((count, len(runs)))
            draws.append(mean + white @ Cholesky.of(covariance).lower.T)
        return np.stack(draws, axis=-1)


def fit_additive(runs: Runs, y: Array, *, noise: Array | float = 0.0) -> AdditivePrior:
    """The most probable hyperparameters for ``y`` (runs, columns), centred and of about unit size.

    The hyperprior expects seeds to carry information. A search therefore tries a seed a second
    time, which is the only way to learn whether they do.
    """
    inputs, columns = runs.x.shape[1], y.shape[1]
    centre = runs.x.mean(axis=0)
    expected, root = _hyperprior(inputs, columns)

    def build(white: Array) -> AdditivePrior:
        point = expected + root @ white
        surface, seed, spread = point[: 3 * inputs].reshape(3, inputs)
        slope, smooth, between, odds, exponent = point[3 * inputs :].reshape(5, columns)
        return AdditivePrior(
            surface_kernel=Kernel("matern52", np.exp(surface)),
            seed_kernel=Kernel("matern12", np.exp(seed)),
            spread_slopes=spread,
            centre=centre,
            slope_variance=np.exp(slope),
            surface_variance=np.exp(smooth),
            seed_variance=np.exp(between),
            white_share=expit(odds),
            exponent=np.exp(exponent),
        )

    # The likelihood is far more curved in some hyperparameters than in others. Steps in units of
    # the rough posterior sd halve the iterations.
    curvature = np.repeat([0.1, 0.02, 0.2], inputs), np.repeat([0, 0.03, 0.3, 0.02, 0.03], columns)
    information = len(runs) * np.concatenate(curvature)
    steps = np.linalg.inv(Cholesky.of(np.eye(len(root)) + root.T * information @ root).lower).T

    def objective(point: Array) -> tuple[float, Array]:
        white = steps @ point
        gp = AdditiveCRNGP.condition(build(white), runs, y, noise=noise)
        return gp.log_likelihood - 0.5 * float(white @ white), (
            gp.gradient() @ root - white
        ) @ steps

    limit = 8 / np.diag(steps)
    best = maximise(objective, [0 * limit], low=-limit, high=limit, iterations=30, tolerance=1e-4)
    return build(steps @ best)


def _hyperprior(inputs: int, columns: int) -> tuple[Array, Array]:
    """The mean and covariance factor of a normal prior, in the coordinates of the gradient."""
    # Each group's size, mean, the sd that its members share, and the sd of each about that.
    groups = [
        (inputs, np.log(0.7 * np.sqrt(inputs)), 0.5, 0.7),  # surface lengthscales
        (inputs, np.log(2.0), 1.0, 0.8),  # seed lengthscales
        (inputs, 0.0, 0.0, 0.4),  # spread slopes
        (columns, np.log(4.0), 1.0, 1.5),  # slope variance
        (columns, np.log(0.5), 1.0, 1.5),  # surface variance
        (columns, np.log(0.2), 1.5, 1.5),  # seed variance
        (columns, -3.0, 2.0, 1.0),  # log odds of the white share
        (columns, 0.0, 0.0, 0.7),  # exponent
    ]
    sizes, means, shared, own = (np.array(column) for column in zip(*groups, strict=True))
    group = np.repeat(np.arange(len(groups)), sizes)
    covariance = (group[:, None] == group) * shared[group] ** 2 + np.diag(own[group] ** 2)
    return means[group], Cholesky.of(covariance).lower

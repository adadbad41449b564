"""Whole trajectories at a new input (the paper's equations 11 and 12, carried through time)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trajecta.emulators.calibration import Response, Style, Summaries
from trajecta.emulators.dynamic.filter import Discounts
from trajecta.emulators.dynamic.training import Specification, Trajectories, lagged, trend
from trajecta.emulators.gp import Array, Cholesky

ORDER = 2
"""The paper's single lag predicts as well, but treats the emulator's smooth errors as rough."""
PATHS = 400


@dataclass(frozen=True, eq=False)
class DynamicEmulator:
    """The trajectory at x is normal, with covariance ``uncertainty(x) * root @ root.T``."""

    response: Response
    data: Trajectories
    specification: Specification
    coefficients: Array
    """The posterior mean of (φ, λ) for the standardised runs, ``(times, p + 1 + d)``."""
    variances: Array
    """That of v, ``(times,)``."""

    @classmethod
    def fit(
        cls,
        summaries: Summaries,
        response: Response,
        *,
        rng: np.random.Generator,
        order: int = ORDER,
        style: Style = "adaptive",
        discounts: Discounts | None = None,
    ) -> DynamicEmulator:
        """``summaries`` holds the means. β is plugged in at its mode."""
        data = Trajectories.of(summaries, response)
        specification = data.specify(order=order, style=style, discounts=discounts)
        return cls.of(response, data, specification, rng)

    @classmethod
    def of(
        cls,
        response: Response,
        data: Trajectories,
        specification: Specification,
        rng: np.random.Generator,
    ) -> DynamicEmulator:
        coefficients, variances = data.sample(specification, PATHS, rng)
        return cls(response, data, specification, coefficients.mean(axis=0), variances.mean(axis=0))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean curve ``(k, times)`` on the link's scale, and the uncertainty ``(k,)``.

        The uncertainty is ``1 - r'Σ⁻¹r``, with the nugget and what is unknown of λ added.
        """
        kernel = self.specification.kernel
        features, to_mean, to_explained, to_unknown = self._predictor
        correlations = kernel.on_features(kernel.features(x), features)
        both = np.concatenate([trend(kernel, x), correlations], axis=1)
        explained = np.sum((correlations @ to_explained) ** 2, axis=1)
        unknown = np.sum((both @ to_unknown) ** 2, axis=1)
        uncertainty = (1 - explained).clip(min=0) + unknown + self.specification.nugget
        return self.data.centre + both @ to_mean, uncertainty

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and variance ``(k, 1, times)`` on the link's scale."""
        mean, uncertainty = self.predict(x)
        return mean[:, None], uncertainty[:, None, None] * np.sum(self.root**2, axis=1)

    @cached_property
    def root(self) -> Array:
        """What a unit shock at each time does to every time, ``(times, times)``."""
        return self.data.spread * self._propagate(np.diag(np.sqrt(self.variances)))

    def _propagate(self, shocks: Array) -> Array:
        """Run the autoregression over shocks ``(times, m)``."""
        order, paths = self.specification.order, shocks.copy()
        for time in range(1, len(paths)):
            past = paths[max(time - order, 0) : time][::-1]
            paths[time] += self.coefficients[time, : len(past)] @ past
        return paths

    @cached_property
    def _predictor(self) -> tuple[Array, Array, Array, Array]:
        """The recursion is linear in h(x) and r(x), so it is run here, once for all x."""
        data, kernel, order = self.data, self.specification.kernel, self.specification.order
        factor, basis = data.factor(kernel, self.specification.nugget), trend(kernel, data.x)
        lags, slopes = np.split(self.coefficients, [order], axis=1)
        values = data.standardised.T
        residuals = values - (lagged(values, order) @ lags[..., None])[..., 0] - slopes @ basis.T
        to_mean = data.spread * self._propagate(np.hstack([slopes, factor.solve(residuals.T).T])).T
        solved = factor.solve(basis)
        unexplained = np.hstack([np.eye(basis.shape[1]), -solved.T])
        to_unknown = Cholesky.of(basis.T @ solved).whiten(unexplained).T
        return kernel.features(data.x), to_mean, factor.whitener().T, to_unknown

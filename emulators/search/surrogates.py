"""The emulators of a search, each fitted to one window and then conditioned on later ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from trajecta.emulators.crn import (
    CRNGP,
    AdditiveCRNGP,
    LocalCRNGP,
    Runs,
    fit_additive,
    fit_local,
    fit_separable,
)
from trajecta.emulators.gp import GP, Array, Cholesky
from trajecta.emulators.heteroskedastic import fit_heteroskedastic
from trajecta.emulators.search.components import Components
from trajecta.emulators.search.history import Window

Emulator = Literal["additive", "crngp", "local", "hetgp"]


class Surrogate(Protocol):
    def misfits(self, runs: Runs, count: int, rng: np.random.Generator) -> Array:
        """Joint posterior draws ``(count, runs, targets)``."""

    @property
    def rho(self) -> list[float]:
        """The correlation between seeds at one x: one for each GP that has it."""


Fit = Callable[[Window], Surrogate]
"""Hyperparameters, as the function that conditions them on a window."""


@dataclass(frozen=True, eq=False)
class AdditiveSurrogate:
    """One additive CRNGP over the components of all targets."""

    components: Components
    gp: AdditiveCRNGP

    @classmethod
    def fit(cls, window: Window) -> Callable[[Window], AdditiveSurrogate]:
        components = Components.of(window)
        scores, noise = components.scores(window)
        prior = fit_additive(window.runs, scores, noise=noise)

        def condition(window: Window) -> AdditiveSurrogate:
            scores, noise = components.scores(window)
            return cls(components, AdditiveCRNGP.condition(prior, window.runs, scores, noise=noise))

        return condition

    def misfits(self, runs: Runs, count: int, rng: np.random.Generator) -> Array:
        return self.components.misfits(self.gp.draw(runs, count, rng))

    @property
    def rho(self) -> list[float]:
        """As in the separable CRNGP: the shared part of the variance, the white noise left out."""
        prior, weights = self.gp.prior, self.components.sizes**2
        # Each input is uniform on the unit interval, with variance 1/12.
        slopes = self.gp.slopes(self.gp.runs.x)
        shared = weights @ np.mean(np.sum(slopes**2, axis=2), axis=0) / 12
        own = weights @ (prior.seed_variance * (1 - prior.white_share))
        return [float(shared / (shared + own))]

    @property
    def seed_sd(self) -> float:
        """How far one seed's run typically lies from the surface, in tolerances."""
        return float(np.sqrt(self.components.sizes**2 @ self.gp.prior.seed_variance))

    def memory(self, step: float) -> float:
        """The correlation of a seed's effect across a move of ``step`` in the unit cube."""
        prior = self.gp.prior
        moves = step * np.eye(len(prior.centre))
        by_score = prior.memory(prior.seed_kernel(moves, 0 * moves[:1])[:, 0]).mean(axis=0)
        return float(np.average(by_score, weights=self.components.sizes**2 * prior.seed_variance))


@dataclass(frozen=True, eq=False)
class TrajectorySurrogate:
    """The paper's: a CRNGP or a local CRNGP over (x, seed, time) for each target."""

    gps: Sequence[CRNGP | LocalCRNGP]
    times: Sequence[Array]

    @classmethod
    def fit(cls, window: Window) -> Fit:
        priors = [fit_separable(*data) for data in _trajectories(window)]

        def condition(window: Window) -> TrajectorySurrogate:
            pairs = zip(priors, _trajectories(window), strict=True)
            return cls([CRNGP.condition(prior, *data) for prior, data in pairs], window.times)

        return condition

    @classmethod
    def fit_in_parts(cls, window: Window, *, parts: int, axis: int | None) -> Fit:
        priors = [fit_local(*data, parts=parts, axis=axis) for data in _trajectories(window)]

        def condition(window: Window) -> TrajectorySurrogate:
            pairs = zip(priors, _trajectories(window), strict=True)
            return cls([LocalCRNGP.condition(prior, *data) for prior, data in pairs], window.times)

        return condition

    def misfits(self, runs: Runs, count: int, rng: np.random.Generator) -> Array:
        draws = (gp.draw(runs, t, count, rng) for gp, t in zip(self.gps, self.times, strict=True))
        return np.stack([np.linalg.norm(each, axis=2) for each in draws], axis=2)

    @property
    def rho(self) -> list[float]:
        parts = [gp.parts if isinstance(gp, LocalCRNGP) else [gp] for gp in self.gps]
        return [part.prior.rho for each in parts for part in each]


@dataclass(frozen=True, eq=False)
class SeedBlindSurrogate:
    """A heteroskedastic GP for each component. Its draws are of the mean over seeds."""

    components: Components
    gps: Sequence[GP]

    @classmethod
    def fit(cls, window: Window) -> Fit:
        components = Components.of(window)

        def columns(window: Window) -> Array:
            return (components.scores(window)[0] * _shrinkage(window)).T

        priors = [fit_heteroskedastic(window.runs.x, column) for column in columns(window)]

        def condition(window: Window) -> SeedBlindSurrogate:
            pairs = zip(priors, columns(window), strict=True)
            return cls(components, [prior.condition(window.runs.x, y) for prior, y in pairs])

        return condition

    def misfits(self, runs: Runs, count: int, rng: np.random.Generator) -> Array:
        draws = []
        for gp in self.gps:
            mean, covariance = gp.predict_jointly(runs.x)
            root = Cholesky.of(covariance + 1e-8 * gp.variance * np.eye(len(runs))).lower
            draws.append(mean + rng.standard_normal((count, len(runs))) @ root.T)
        return self.components.misfits(np.stack(draws, axis=2))

    @property
    def rho(self) -> list[float]:
        return []


def _shrinkage(window: Window) -> Array:
    """A factor ``(runs, 1)`` that shrinks remote runs, for GPs with no noise for each run."""
    beyond = window.remoteness.clip(min=1)[:, None]
    factor: Array = (1 + np.log(beyond)) / beyond
    return factor


def _trajectories(window: Window) -> list[tuple[Runs, Array, Array]]:
    pairs = zip(window.times, window.residuals, strict=True)
    return [(window.runs, times, residuals * _shrinkage(window)) for times, residuals in pairs]

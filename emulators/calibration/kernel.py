"""The correlation between two settings of a simulator's inputs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from trajecta.emulators.gp import Array, Family, Kernel
from trajecta.emulators.warping import saturate, saturate_slope, warp, warp_slope

Style = Literal["adaptive", "paper"]
Bend = Literal["none", "log", "exponential"]

BEND_SD = 5.0
POINTS_PER_LOADING = 10
"""A direction is fitted only if the design has this many points for each of its loadings."""


class LengthscalePrior:
    """The papers' prior: the correlation at half an input's range is Beta(1, 0.1).

    With a Gaussian kernel that correlation is ``ρ = exp(-β / 4)``, where ``β = 1 / (2 ℓ²)``. Most
    of the mass is near 1, which says that most inputs matter little.
    """

    def quantile(self, probability: Array) -> Array:
        # Through the odds against ρ, which stay exact in both tails.
        log_rest = 10 * np.log1p(-probability)
        quarter_beta = np.log1p(np.exp(log_rest) / -np.expm1(log_rest))
        lengthscales: Array = 1 / np.sqrt(8 * quarter_beta)
        return lengthscales

    @staticmethod
    def log_density(log_lengthscales: Array) -> tuple[float, Array]:
        """Of the logs, summed and up to a constant, with its gradient."""
        quarter_beta = np.exp(-2 * log_lengthscales) / 8
        rest = -np.expm1(-quarter_beta)
        density = np.log(quarter_beta) - quarter_beta - 0.9 * np.log(rest)
        slope = 1 - quarter_beta - 0.9 * quarter_beta * (1 - rest) / rest
        return float(density.sum()), -2 * slope


@dataclass(frozen=True, eq=False)
class InputKernel:
    """The papers' Gaussian kernel, or a Matérn kernel that adapts to an epidemic model's inputs.

    Such models change fastest at one end of an input's range (one initial case is not like three,
    but eighteen are like twenty), so each input is *warped*. They also change fastest along
    combinations of inputs, such as the reproduction number, so distance along a few fitted
    *directions* is added to the distance along the axes.
    """

    bend: Bend
    lengthscales: Array
    """``(d,)``"""
    bends: Array
    """``(d,)``, or empty when the inputs are not warped."""
    directions: Array
    """``(j, d)``. The longer a direction, the faster the correlation falls along it."""

    @classmethod
    def starts(cls, style: Style, x: Array, y: Array, *, directions: int) -> list[InputKernel]:
        """The optimiser's starting kernels: one for each way to warp the inputs ``x`` (n, d).

        The directions start as those along which ``y`` (n, m) changes most in a linear fit.
        """
        points, inputs = x.shape
        if style == "paper":
            return [cls("none", np.full(inputs, 0.7), np.empty(0), np.empty((0, inputs)))]
        count = min(directions, inputs - 1, points // (POINTS_PER_LOADING * inputs))
        slopes = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(axis=0))[0]
        leading = np.linalg.svd(slopes)[0].T[:count]
        bends: tuple[Bend, ...] = ("log", "exponential")
        return [cls(bend, np.ones(inputs), np.zeros(inputs), leading) for bend in bends]

    @property
    def family(self) -> Family:
        return "gaussian" if self.bend == "none" else "matern52"

    def __call__(self, a: Array, b: Array | None = None) -> Array:
        """Correlations ``(n, m)`` between points of the unit cube."""
        return self.on_features(self.features(a), None if b is None else self.features(b))

    @cached_property
    def on_features(self) -> Kernel:
        return Kernel(self.family, np.append(self.lengthscales, [1.0] * len(self.directions)))

    def features(self, x: Array) -> Array:
        """The warped inputs and then their projections on the directions, ``(n, d + j)``."""
        warped = self.warped(x)
        if not len(self.directions):
            return warped
        return np.concatenate([warped, warped @ self.directions.T], axis=1)

    def warped(self, x: Array) -> Array:
        if self.bend == "none":
            return x
        return warp(x, self.bends) if self.bend == "log" else saturate(x, self.bends)

    @property
    def vector(self) -> Array:
        """The hyperparameters as an optimiser sees them."""
        return np.concatenate([np.log(self.lengthscales), self.bends, self.directions.ravel()])

    def at(self, vector: Array) -> InputKernel:
        inputs = len(self.lengthscales)
        logs, bends, loadings = np.split(vector, [inputs, inputs + len(self.bends)])
        return replace(
            self, lengthscales=np.exp(logs), bends=bends, directions=loadings.reshape(-1, inputs)
        )

    def bounds(self) -> tuple[Array, Array]:
        sizes = [len(self.lengthscales), len(self.bends), self.directions.size]
        return np.repeat([-4.0, -20, -20], sizes), np.repeat([6.0, 20, 20], sizes)

    def log_prior(self) -> tuple[float, Array]:
        """Of `vector`, with its gradient."""
        density, slope = LengthscalePrior.log_density(np.log(self.lengthscales))
        loadings = self.directions.ravel()
        squares = float(self.bends @ self.bends / BEND_SD**2 + loadings @ loadings)
        return density - squares / 2, np.concatenate([slope, -self.bends / BEND_SD**2, -loadings])

    def gradient(
        self, x: Array, sensitivity: Array, *, through_warped: Array | float = 0.0
    ) -> Array:
        """Of ``sum(sensitivity * self(x)) + sum(through_warped * self.warped(x))`` in `vector`."""
        inputs, features = x.shape[1], self.features(x)
        pull = self.on_features.input_gradient(features, sensitivity)
        warped, on_axes, on_directions = features[:, :inputs], pull[:, :inputs], pull[:, inputs:]
        lengthscales: Array = -np.sum(on_axes * warped, axis=0)
        if self.bend == "none":
            return lengthscales
        slope = (warp_slope if self.bend == "log" else saturate_slope)(x, self.bends)
        bends = np.sum((on_axes + on_directions @ self.directions + through_warped) * slope, axis=0)
        return np.concatenate([lengthscales, bends, (on_directions.T @ warped).ravel()])

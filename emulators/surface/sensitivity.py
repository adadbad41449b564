"""Sobol indices and main effects of a response surface, for inputs uniform over the unit cube.

They are computed on whole surfaces drawn from the posterior, not on its mean. The mean is smoother
than any surface that the runs allow, and would hide how little ten runs can say.

Over a part of the cube the inputs depend on one another. The indices keep their definitions,
Var E[f | x_i] and E Var[f | the others] over Var f, but the first may then exceed the second.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from trajecta.emulators.designs import sobol
from trajecta.emulators.gp import GP, Array, Cholesky
from trajecta.emulators.surface.posterior import Component, Surface

ANCHORS = 128
BASE_POINTS = 512
EFFECT_POINTS = 64
BINS = 32
PAIRS = 2048
MOST_TRIES = 300


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One row for each posterior draw of the surface."""

    first_order: Array
    """``(draws, d)``: the share of the surface's variance that each input explains alone."""
    total: Array
    """``(draws, d)``: the share in which each input has any part."""
    levels: Array
    """``(levels,)``, or ``(d, levels)`` if each input has its own."""
    main_effects: Array
    """``(draws, d, levels)``: the mean over the other inputs, with one held at each level."""


@dataclass(frozen=True, eq=False)
class Part:
    """A part of the unit cube: ``points`` (n, d) spread uniformly over it, and the test of it."""

    points: Array
    holds: Callable[[Array], NDArray[np.bool_]]

    @cached_property
    def bins(self) -> NDArray[np.intp]:
        """``(d, BINS, n // BINS)``: rows of `points`, in the order of each input."""
        count = len(self.points) // BINS * BINS
        return np.argsort(self.points[:count], axis=0).T.reshape(-1, BINS, count // BINS)

    @property
    def levels(self) -> Array:
        """``(d, BINS)``: each input's mean in each of its bins."""
        return np.array(
            [x[rows].mean(axis=1) for x, rows in zip(self.points.T, self.bins, strict=True)]
        )

    def redrawn(self, x: Array, index: int, rng: np.random.Generator) -> Array:
        """Each point with one input drawn afresh, among the values that the others leave it.

        Where they leave it hardly any it stays, as it might as well.
        """
        x, rows, span = x.copy(), np.arange(len(x)), self.points[:, index]
        for _ in range(MOST_TRIES):
            trial = x[rows]
            trial[:, index] = rng.uniform(span.min(), span.max(), len(rows))
            good = self.holds(trial)
            x[rows[good]], rows = trial[good], rows[~good]
            if not len(rows):
                break
        return x


def analyse(
    surface: Surface, rng: np.random.Generator, *, draws: int = 60, within: Part | None = None
) -> Sensitivity:
    inputs, levels = surface.x.shape[1], np.linspace(0, 1, 21)
    if within is not None:
        base = within.points[:PAIRS]
        partners = [within.redrawn(base, index, rng) for index in range(inputs)]
    rows = []
    for component in surface.components(draws):
        path = _draw_path(component, rng)
        if within is None:
            first, total = sobol_indices(path, inputs, rng)
            rows.append((first, total, _main_effects(path, inputs, levels, rng)))
        else:
            rows.append(_dependent_indices(path, within, partners, rng))
    first, total, effects = (np.array(field) for field in zip(*rows, strict=True))
    return Sensitivity(first, total, levels if within is None else within.levels, effects)


def sobol_indices(
    function: Callable[[Array], Array], inputs: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """First-order and total indices ``(d,)`` by SciPy's estimator, kept within their bounds."""
    if inputs == 1:  # SciPy's estimator fails on one input, which in any case explains everything.
        return np.ones(1), np.ones(1)
    a, b = np.hsplit(sobol(BASE_POINTS, 2 * inputs, rng), 2)
    mixed = [function(np.where(np.arange(inputs) == index, b, a)) for index in range(inputs)]
    values = {"f_A": function(a)[None], "f_B": function(b)[None], "f_AB": np.array(mixed)[:, None]}
    indices = stats.sobol_indices(func=values, n=BASE_POINTS)
    total = indices.total_order.clip(0, 1)
    return indices.first_order.clip(0, total), total


def _dependent_indices(
    function: Callable[[Array], Array], part: Part, partners: list[Array], rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """First-order indices from means in bins, total ones by Jansen's pairs, and those means."""
    values = function(part.points)
    binned, variance = values[part.bins], values.var() or np.inf
    effects = binned.mean(axis=2)
    sampling = binned.var(axis=2, ddof=1).mean(axis=1) / binned.shape[2]
    # Every surface has the same pairs. Resampling them puts their own error into the intervals.
    rows = rng.integers(len(partners[0]), size=len(partners[0]))
    halves = np.array([np.mean((function(x[rows]) - values[rows]) ** 2) / 2 for x in partners])
    first, total = (np.array([effects.var(axis=1) - sampling, halves]) / variance).clip(0, 1)
    return first, total, effects


def _draw_path(part: Component, rng: np.random.Generator) -> Callable[[Array], Array]:
    """The posterior mean, plus one draw of its error at some anchors, interpolated between them."""
    anchors = part.warp(sobol(ANCHORS, len(part.bends), rng))
    covariance = part.gp.predict_jointly(anchors)[1]
    factor = Cholesky.of(covariance + 1e-9 * part.gp.variance * np.eye(ANCHORS))
    errors = factor.lower @ rng.normal(size=ANCHORS)
    between = GP.condition(part.gp.kernel, anchors, errors, variance=1.0, noise=1e-8)

    def path(x: Array) -> Array:
        warped = part.warp(x)
        return part.gp.mean(warped) + between.mean(warped)

    return path


def _main_effects(
    function: Callable[[Array], Array], inputs: int, levels: Array, rng: np.random.Generator
) -> Array:
    others, effects = sobol(EFFECT_POINTS, inputs, rng), []
    for index in range(inputs):
        points = np.tile(others, (len(levels), 1))
        points[:, index] = np.repeat(levels, EFFECT_POINTS)
        effects.append(function(points).reshape(len(levels), -1).mean(axis=1))
    return np.array(effects)

"""Sobol indices and main effects of a response surface, for inputs uniform over the unit cube.

They are computed on whole surfaces drawn from the posterior, not on its mean. The mean is smoother
than any surface that the runs allow, and would hide how little ten runs can say.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from trajecta.emulators.designs import sobol
from trajecta.emulators.gp import GP, Array, Cholesky
from trajecta.emulators.surface.posterior import Component, Surface

ANCHORS = 128
BASE_POINTS = 512
EFFECT_POINTS = 64


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One row for each posterior draw of the surface."""

    first_order: Array
    """``(draws, d)``: the share of the surface's variance that each input explains alone."""
    total: Array
    """``(draws, d)``: the share in which each input has any part."""
    levels: Array
    main_effects: Array
    """``(draws, d, levels)``: the mean over the other inputs, with one held at each level."""


def analyse(surface: Surface, rng: np.random.Generator, *, draws: int = 60) -> Sensitivity:
    inputs, levels = surface.x.shape[1], np.linspace(0, 1, 21)
    rows = []
    for part in surface.components(draws):
        path = _draw_path(part, rng)
        first, total = sobol_indices(path, inputs, rng)
        rows.append((first, total, _main_effects(path, inputs, levels, rng)))
    first, total, effects = (np.array(field) for field in zip(*rows, strict=True))
    return Sensitivity(first, total, levels, effects)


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

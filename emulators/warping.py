"""A warp of each input, for outputs that change faster at one end of its range than the other.

Rates whose range reaches down to zero usually act this way, and a stationary kernel can follow
them only by being too rough everywhere else.
"""

from __future__ import annotations

import numpy as np

from trajecta.emulators.gp import Array

# The formulas are 0 / 0 at a bend of zero, where they tend to the identity.
SMALLEST_BEND = 1e-4


def warp(x: Array, bends: Array) -> Array:
    """``log(1 + (exp(b) - 1) x) / b``, which maps [0, 1] to itself, for ``x`` (n, d), ``b`` (d,).

    A positive bend stretches the low end, as a log scale would, and a negative one the high end.
    Outside [0, 1] the inputs keep their own spacing.
    """
    bends, within = _away_from_zero(bends), x.clip(0, 1)
    warped: Array = np.log1p(np.expm1(bends) * within) / bends + (x - within)
    return warped


def warp_slope(x: Array, bends: Array) -> Array:
    """The derivative ``(n, d)`` of `warp` in each input's bend."""
    bends, within = _away_from_zero(bends), x.clip(0, 1)
    growth = within * np.exp(bends) / (1 + np.expm1(bends) * within)
    slope: Array = (growth - warp(within, bends)) / bends
    return slope


def saturate(x: Array, bends: Array) -> Array:
    """``(1 - exp(-b x)) / (1 - exp(-b))``: like `warp`, but it levels off at the other end."""
    bends, within = _away_from_zero(bends), x.clip(0, 1)
    warped: Array = np.expm1(-bends * within) / np.expm1(-bends) + (x - within)
    return warped


def saturate_slope(x: Array, bends: Array) -> Array:
    bends, within = _away_from_zero(bends), x.clip(0, 1)
    rise = saturate(within, bends) * np.exp(-bends) - within * np.exp(-bends * within)
    slope: Array = rise / np.expm1(-bends)
    return slope


def _away_from_zero(bends: Array) -> Array:
    return np.where(np.abs(bends) < SMALLEST_BEND, SMALLEST_BEND, bends)

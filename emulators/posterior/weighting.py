"""Comparing samples, and weighting one so that it stands for another."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from trajecta.emulators.gp import Array

LEVELS = (np.arange(200) + 0.5) / 200
SLACK = 0.3
"""The sd, in the target's own, by which one point's worth of a moment may be missed."""


def marginal_error(
    sample: Array, target: Array, weights: Array | None = None, target_weights: Array | None = None
) -> float:
    """How far one sample's margins lie from another's.

    Args:
        sample: ``(n, d)``.
        target: ``(m, d)``.
        weights: Of the sample, ``(n,)``.
        target_weights: ``(m,)``.

    Returns:
        The Wasserstein-1 distance over the target's sd, averaged over the d columns.
    """
    ours, theirs = (
        np.quantile(points, LEVELS, axis=0, weights=w, method="inverted_cdf")
        for points, w in ((sample, weights), (target, target_weights))
    )
    sd = theirs.std(axis=0)
    gaps = np.abs(ours - theirs).mean(axis=0)
    return float(np.mean(gaps / np.where(sd > 0, sd, 1)))


def balancing_weights(points: Array, target: Array) -> Array:
    """Weights that make some points stand for a sample, by Hainmueller's entropy balancing.

    Args:
        points: ``(n, d)``.
        target: ``(m, d)``.

    Returns:
        The most even weights ``(n,)``, summing to 1, that nearly give its means and spreads.
    """
    centre, sd = target.mean(axis=0), target.std(axis=0) + 1e-12

    def moments(x: Array) -> Array:
        scores = ((x - centre) / sd).clip(-4, 4)
        return np.column_stack([scores, scores**2 / 2])

    gaps = moments(points) - moments(target).mean(axis=0)
    penalty, tilt = SLACK**2 * np.sqrt(gaps.shape[1] / len(points)), np.zeros(gaps.shape[1])
    for _ in range(30):
        weights: Array = softmax(gaps @ tilt)
        miss = weights @ gaps
        curvature = (gaps.T * weights) @ gaps - np.outer(miss, miss) + penalty * np.eye(len(tilt))
        step = np.linalg.solve(curvature, miss + penalty * tilt)
        tilt -= step / max(1.0, float(np.abs(gaps @ step).max()) / 2)
    return weights

"""The spread of a series' noise, from how rough the data is. No run has a say in it.

A spread that was fitted to a run would excuse that run's misfit, and then every run would match.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, softmax

from trajecta.pipeline.observations.noise import Array, Family

MOST_VALUES = 100
LEVEL = 0.75
"""The posterior quantile that is taken, on the wide side, since a few values say little."""


def spread_prior(family: Family, values: Array) -> tuple[float, float]:
    """The median and the sd of the log of an estimated spread's log-normal prior."""
    if family == "normal":
        return 0.1 * float(np.sqrt(np.mean(values**2)) or 1), 1.5
    return (20.0, 1.8) if family == "negative_binomial" else (0.2, 0.9)


def spread_by_roughness(family: Family, times: Array, values: Array) -> float:
    """The data, or its log, is taken as a Matérn 5/2 curve of unknown smoothness plus the noise."""
    median, sd = spread_prior(family, values)
    times, values = times[-MOST_VALUES:], values[-MOST_VALUES:]
    # In order of rising noise.
    scores = np.linspace(-3.5, 3.5, 29) * (-1 if family == "negative_binomial" else 1)
    spreads = median * np.exp(sd * scores)
    if family == "negative_binomial":
        curve, variances = np.log(values + 0.5), 1 / (values + 0.5) + 1 / spreads[:, None]
    else:
        curve = values if family == "normal" else np.log(values)
        variances = np.outer(spreads**2, np.ones(len(values)))
    evidence = np.zeros(len(spreads))
    if len(values) > 3:
        evidence = np.logaddexp.reduce(_log_evidence(times, curve - curve.mean(), variances))
    weights = softmax(evidence + np.log(ndtr(scores + 0.125) - ndtr(scores - 0.125)))
    place = np.interp(LEVEL, weights.cumsum() - weights / 2, np.log(spreads))
    return float(f"{np.exp(place):.3g}")


def _log_evidence(times: Array, curve: Array, variances: Array) -> Array:
    """``(lengthscales, spreads)``, up to a constant."""
    gaps, rows = np.abs(times[:, None] - times), []
    for length in np.geomspace(4 * np.median(np.diff(times)), 4 * np.ptp(times), 7):
        far = np.sqrt(5) * gaps / length
        smooth = 4 * curve.var() * (1 + far + far**2 / 3) * np.exp(-far)
        covariances = smooth + (variances[:, None] + 1e-9 * curve.var()) * np.eye(len(times))
        solved = np.linalg.solve(covariances, curve[:, None])[..., 0]
        rows.append(-0.5 * (solved @ curve + np.linalg.slogdet(covariances)[1]))
    return np.array(rows)

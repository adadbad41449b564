"""Emulators of the mean and the variance of an output, and of the share of runs in a mode.

Each is trained on one summary of the replicates at each point, and allows for that summary's
sampling error, so a point with 10 replicates counts for less than one with 100.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln, polygamma

from trajecta.emulators.gp import Array, Replicates
from trajecta.emulators.history.bayes_linear import BayesLinear, fit_bayes_linear, fit_linked
from trajecta.emulators.links import Belief, Link, candidate_links

FEWEST_POINTS = 5
"""With fewer, leaving one out says nothing of how far an emulator can be trusted."""
ROOT_ODDS = 1.0
"""Log prior odds for a variance's square root, which magnifies errors less than its log does."""


@dataclass(frozen=True, eq=False)
class PointStatistics:
    """One statistic of the replicates at each of ``n`` points."""

    points: Array
    values: Array
    noise: Array
    """The sampling variance of each value."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean of one output in one mode, and its variance from run to run."""

    mean: BayesLinear
    variance: BayesLinear | float
    """A number if it is not emulated. With no replicates that is 0, and the nugget holds noise."""

    def spread(self, x: Array) -> Belief:
        """The variance from run to run at ``x``."""
        return _spread(self.variance, x)


def fit_moments(x: Array, y: Array, *, stochastic: bool) -> Moments:
    """Emulate runs ``y`` (n,) at ``x`` (n, d). The variance comes first, and weights the means.

    Unless ``stochastic``, one pooled variance serves for the whole space.
    """
    variance = _fit_variance(x, y, pooled=not stochastic)
    means = sample_means(x, y, variance)
    links = candidate_links(means.values) if y.min() >= 0 else [Link("identity")]
    mean = fit_bayes_linear(means.points, means.values, means.noise, links=links)
    if isinstance(variance, BayesLinear) and means.values.min() > 0:
        variance = _refit_variance(x, y, variance, mean)
    return Moments(mean, variance)


def sample_means(x: Array, y: Array, variance: BayesLinear | float) -> PointStatistics:
    """The mean at each point, with the error that the variance implies."""
    runs = Replicates.of(x)
    spread = _spread(variance, runs.points).mean
    # Where the emulator smooths over a point of high variance, that point's own runs know better.
    spread = np.maximum(spread, (spread + np.nan_to_num(runs.variance(y))) / 2)
    return PointStatistics(runs.points, runs.mean(y), spread / runs.counts)


def sample_variances(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The points with replicates, their sample variances, and those variances' degrees of freedom.

    With ``r`` replicates of kurtosis κ, ``Var[s²] / V² = 2 / (r - 1) + (κ - 3) / r``. The degrees
    of freedom are those of the chi-squared distribution that has the same relative error.
    """
    runs = Replicates.of(x)
    replicated = runs.counts > 1
    counts, variances = runs.counts[replicated], runs.variance(y)[replicated]
    fourth = runs.mean(runs.deviations(y) ** 4)[replicated]
    excess = _excess_kurtosis(counts, variances, fourth)
    return runs.points[replicated], variances, 2 / (2 / (counts - 1) + excess / counts)


def fit_share(x: Array, high: NDArray[np.bool_]) -> BayesLinear:
    """Emulate the chance that a run is labelled ``high``, on the logit scale.

    The binomial counts enter by penalised quasi-likelihood: the working values of iteratively
    reweighted least squares stand in for data. So a point whose runs all fall in one mode says only
    that the logit is far out, not where.
    """
    runs = Replicates.of(x)
    shares, counts = runs.mean(high.astype(np.float64)), runs.counts

    def working(logits: Array) -> tuple[Array, Array]:
        fitted = expit(logits).clip(1e-4, 1 - 1e-4)
        information = fitted * (1 - fitted)
        return logits + (shares - fitted) / information, 1 / (counts * information)

    link = Link("logit")
    logits = link((counts * shares + 0.5) / (counts + 1))
    for _ in range(2):
        emulator = fit_linked(runs.points, *working(logits), link=link, order=0)
        for _ in range(8):
            # Full Newton steps can overshoot where the counts are all or nothing.
            logits += (emulator(runs.points).centre - logits).clip(-1, 1)
            emulator = emulator.adjusted_by(*working(logits))
    return emulator


def _spread(variance: BayesLinear | float, x: Array) -> Belief:
    if isinstance(variance, BayesLinear):
        return variance(x)
    return Belief(Link("identity"), np.full(len(x), variance), np.zeros(len(x)))


def _fit_variance(x: Array, y: Array, *, pooled: bool) -> BayesLinear | float:
    points, variances, freedom = sample_variances(x, y)
    if not _varying(variances, y).any():
        return 0.0
    if pooled or len(points) < FEWEST_POINTS:
        return float(np.average(variances, weights=freedom))
    return _fit_log(points, _above_zero(variances, y), freedom)


def _refit_variance(x: Array, y: Array, plain: BayesLinear, mean: BayesLinear) -> BayesLinear:
    """Try the variance as a multiple of the mean, which for counts often leaves less to learn."""
    points, variances, freedom = sample_variances(x, y)
    unit = partial(_at_least, mean, float(mean.link.inverse(mean.linked).min()) / 2)
    ratios = _above_zero(variances, y) / unit(points)
    on_log = _fit_log(points, ratios, freedom)
    on_root = _fit_root(points, ratios, freedom, expected=on_log(points).value)
    # The others' evidence is a density of the logs, so this one takes a Jacobian.
    for_root = on_root.evidence + np.log(on_root.linked / 2).sum() + ROOT_ODDS
    fits = [
        (plain.evidence, plain),
        (on_log.evidence, replace(on_log, unit=unit)),
        (for_root, replace(on_root, unit=unit)),
    ]
    return max(fits, key=lambda fit: fit[0])[1]


def _fit_log(points: Array, variances: Array, freedom: Array) -> BayesLinear:
    """Allowing for the bias and the variance of the log of a chi-squared variable."""
    half = freedom / 2
    unbiased = np.log(variances) - digamma(half) + np.log(half)
    return _fit_smooth(points, unbiased, polygamma(1, half), Link("log"))


def _fit_root(points: Array, variances: Array, freedom: Array, *, expected: Array) -> BayesLinear:
    """Likewise for its square root, whose error grows with the ``expected`` variance."""
    half = freedom / 2
    bias = np.exp(gammaln(half + 0.5) - gammaln(half)) / np.sqrt(half)
    link = Link("sqrt", floor=float(expected.min()) / 4)
    return _fit_smooth(points, link(variances) / bias, expected * (bias**-2 - 1), link)


def _fit_smooth(points: Array, linked: Array, noise: Array, link: Link) -> BayesLinear:
    """Most of the scatter in sample variances is sampling error, so expect a small residual."""
    return fit_linked(points, linked, noise, link=link, order=1, log_residual=(np.log(0.03), 2.0))


def _varying(variances: Array, y: Array) -> NDArray[np.bool_]:
    """Identical replicates of a non-integer differ from their mean by rounding error alone."""
    return np.asarray(variances > (1e-12 * np.abs(y).max()) ** 2)


def _above_zero(variances: Array, y: Array) -> Array:
    """Counts that are all alike show that the variance is small, not that it is zero."""
    return np.asarray(np.maximum(variances, variances[_varying(variances, y)].min() / 2))


def _at_least(mean: BayesLinear, least: float, x: Array) -> Array:
    return np.maximum(mean(x).value, least)


def _excess_kurtosis(counts: NDArray[np.intp], variances: Array, fourth: Array) -> float:
    """One figure for all points, weighted by replicates, and never below a normal's."""
    usable = (counts > 3) & (variances > 0)
    if not usable.any():
        return 0.0
    r = counts[usable]
    biased = fourth[usable] / (variances[usable] * (r - 1) / r) ** 2 - 3
    excess = ((r + 1) * biased + 6) * (r - 1) / ((r - 2) * (r - 3))
    # One stray run among identical ones gives a kurtosis near r, which would speak for all points.
    return max(float(np.average(excess.clip(max=10), weights=r - 3)), 0.0)

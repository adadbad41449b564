"""Making runs that lie near the data into a forecast that starts from it.

Runs know nothing of the ways in which the model is wrong, and without a stated noise they fill the
tolerance evenly, however precise the data is. So, for the log amounts in blocks of time, we take

    data = run + discrepancy + noise,

where the run has the mean and covariance of the forecast's own runs, the discrepancy is a Matérn
process and the noise is white. Each run is moved by an ensemble Kalman update on the last blocks of
data. Its size of discrepancy is drawn from that size's posterior, so a model that has tracked the
data is hardly widened, and one that has strayed is widened by as much as it strayed.

The noise is the series' own, or else is drawn with the discrepancy. With its own, the calibration
has used the data already, so runs are drawn in only where they vary by more than a posterior could.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, softmax, stdtrit

from trajecta.emulators.gp import Kernel
from trajecta.pipeline.core.runs import Array, RunIds
from trajecta.pipeline.forecast.starts import effective_count
from trajecta.pipeline.observations.amounts import amounts, flows, from_flows, recent_blocks
from trajecta.pipeline.observations.series import Kind, Series, period_edges

Mask = NDArray[np.bool_]

PAST_BLOCKS = 8
MOST_FUTURE_BLOCKS = 60
FOLDS = 10
SURELY_ALIVE = 10
FEWEST_PASTS = 4
ALLOWANCE = 1.05
"""For unweighted matches, which gather where they come easiest, and so vary too little."""
# The prior is uniform on this grid. Sizes are standard deviations on the log scale.
DISCREPANCY_SIZES = np.geomspace(0.003, 1.5, 14)
MEMORIES = (2.0, 4.0, 8.0, 16.0)
"""The discrepancy's lengthscales, in blocks."""
NOISE_SIZES = np.geomspace(0.001, 0.5, 8)
COUNTING_NOISE = (0.01, 0.1, 1.0)
"""As multiples of a Poisson count's variance."""


@dataclass(frozen=True, eq=False)
class Adjustment:
    factors: Array
    """``(samples, times)``. They multiply each step's count, or the level."""
    discrepancy: float
    """The posterior median of the discrepancy's size."""
    ceiling: float = np.inf

    def apply(self, values: Array, kind: Kind) -> Array:
        """Scale ``(..., samples, times)``. Scenarios share a sample's factors, so stay paired."""
        scaled = from_flows(flows(values, kind) * self.factors, kind).clip(max=self.ceiling)
        if (values != np.round(values)).any():
            return scaled
        # Rounding the running total loses nothing, where rounding each small count would.
        return flows(scaled.cumsum(-1).round(), "cumulative") if kind == "new" else scaled.round()


def has_died_out(series: Series, runs: Array, params: Mapping[str, Array], period: float) -> Mask:
    """Which runs are over before the last block, in which the data has much. No factor helps."""
    last = recent_blocks(series, period, 1)
    empty = ((last.simulated(runs, params) == 0) & (last.values >= SURELY_ALIVE)).any(axis=1)
    later = flows(runs, series.output_kind)[:, series.run_times > series.times[-1]]
    over: Mask = empty & ~later.any(axis=1)
    return over


def adjust(
    series: Series,
    runs: Array,
    params: Mapping[str, Array],
    pasts: RunIds,
    *,
    period: float,
    rng: np.random.Generator,
    allowance: float = 1.0,
) -> Adjustment | None:
    """The adjustment of ``runs`` (samples, len(series.run_times)), or None if logs do not suit.

    ``pasts`` numbers the samples that share a history, and ``params`` is as for `Series.simulated`.
    """
    times, kind, end = series.run_times, series.output_kind, float(series.times[-1])
    past = recent_blocks(series, period, PAST_BLOCKS)
    if not len(past.times) or (past.values < 0).any() or (flows(runs, kind) < 0).any():
        return None
    count = min(int(np.ceil((times[-1] - end) / period - 1e-9)), MOST_FUTURE_BLOCKS)
    edges = np.linspace(end, times[-1], count + 1)
    starts, ends = np.append(past.starts, edges[:-1]), np.append(past.times, edges[1:])
    centres = ends if kind == "level" else (starts + ends) / 2
    known = len(past.times)
    length = max(float(np.median(np.diff(centres[:known]))) if known > 1 else 0.0, period)

    # One more than a count, and the like for a series of rates.
    offset = min(1.0, 0.01 * float(past.values.max())) if (past.values % 1).any() else 1.0
    states = np.log(amounts(runs, times, kind, starts, ends).clip(min=0) + offset)
    observed, simulated = (
        np.log(past.values + offset),
        np.log(past.simulated(runs, params) + offset),
    )
    if series.noise:
        noises = _stated_noise(series, past, runs, params, offset)[None]
        if series.noise.family != "lognormal":  # The log of a noisy value is low on average.
            observed += noises[0].clip(max=1) / 2
    else:
        noises = guessed_noises(offset / (past.values + offset))
    shifts, size = kalman_shifts(
        observed,
        simulated,
        states,
        pasts,
        places=centres / length,
        noises=noises,
        conditioned=series.noise is not None,
        rng=rng,
    )
    ahead = (states + shifts)[:, known:]
    wider = allowance * widening(effective_count(np.bincount(pasts)))
    shifts[:, known:] += (wider - 1) * (ahead - np.median(ahead, axis=0))
    moments = times if kind == "level" else (period_edges(times, kind)[:-1] + times) / 2
    # History fades back to the run's own. A level carries on from where it is, but future counts
    # have no share in the chance of the last ones.
    first = known - 1 if kind == "level" else known
    before = np.pad(shifts[:, :known], ((0, 0), (1, 0)))
    factors = np.exp(
        np.where(
            times <= end,
            _interpolated(before, np.append(centres[0] - length, centres[:known]), moments),
            _interpolated(shifts[:, first:], centres[first:], moments),
        )
    )
    if series.kind == "cumulative":  # The total so far is known, whatever the noise in its parts.
        totals = series.simulated(from_flows(flows(runs, kind) * factors, kind), params)[:, -1:]
        ratios = np.divide(series.values[-1], totals, out=np.ones_like(totals), where=totals > 0)
        factors[:, times <= end] *= ratios
    share = series.noise and series.noise.family == "binomial" and runs.max() <= 1
    return Adjustment(factors, size, 1.0 if share else np.inf)


def widening(pasts: float) -> float:
    """By how much to spread the future, which rests on only so many distinct pasts.

    It is the ratio of Student's 90% prediction interval to the normal one.
    """
    count = max(pasts, FEWEST_PASTS)
    return float(np.sqrt(1 + 1 / count) * stdtrit(count - 1, 0.95) / ndtri(0.95))


def guessed_noises(counting: Array) -> Array:
    """Variances ``(guesses, blocks)`` of the log data, given those of Poisson noise."""
    guesses = itertools.product(NOISE_SIZES, COUNTING_NOISE)
    return np.array([size**2 + multiple * counting for size, multiple in guesses])


def _stated_noise(
    series: Series, blocks: Series, runs: Array, params: Mapping[str, Array], offset: float
) -> Array:
    """The variance of each block's log, midway between the data and the runs."""
    assert series.noise is not None
    noise = series.noise
    means = (series.simulated(runs, params).mean(axis=0) + series.values) / 2
    if noise.unknown in params:
        noise = replace(noise, spread=np.full(len(means), np.median(params[noise.unknown])))
    if series.kind == "level":
        inside = series.times == blocks.times[:, None]
    else:
        inside = (series.starts >= blocks.starts[:, None]) & (series.times <= blocks.times[:, None])
    variances = inside @ noise.variance(means[None])[0] / (inside @ means + offset) ** 2
    if noise.family == "lognormal":
        variances = np.log(0.5 + np.sqrt(0.25 + variances))
    return np.asarray(variances + NOISE_SIZES[0] ** 2)


def kalman_shifts(
    observed: Array,
    simulated: Array,
    states: Array,
    pasts: RunIds,
    *,
    places: Array,
    noises: Array,
    conditioned: bool = False,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """What to add to ``states`` (samples, blocks), and the discrepancy's median size.

    ``observed`` (known,) and ``simulated`` (samples, known) are of the first blocks, ``places`` are
    all blocks' times, and each row of ``noises`` is as likely to be the data's variances. If the
    runs are ``conditioned``, they were chosen in view of this data and of its one row.
    """
    known = len(observed)
    choices = itertools.product(DISCREPANCY_SIZES, range(len(MEMORIES)), range(len(noises)))
    grid = np.array(list(choices))
    size, memory = grid[:, 0], grid[:, 1].astype(np.intp)
    noise = noises[grid[:, 2].astype(np.intp)]

    def with_past(values: Array, rows: Mask) -> Array:
        """The covariance of some runs' ``values`` with their past, less what has been used."""
        past, among = simulated[rows], pasts[rows]
        covariance = _covariance(values[rows], past, among)
        if not conditioned:
            return covariance
        return covariance @ _beyond_noise(_covariance(past, past, among), noises[0])

    shapes = np.stack([Kernel("matern32", np.array([m]))(places[:, None]) for m in MEMORIES])
    errors = size[:, None, None] ** 2 * shapes[memory, :known, :known]
    errors += noise[:, :, None] * np.eye(known)

    spread = with_past(simulated, pasts >= 0) * (1 + 1 / effective_count(np.bincount(pasts)))
    weights = softmax(_log_density(observed - simulated.mean(axis=0), spread + errors))
    drawn = rng.choice(len(grid), len(states), p=weights)

    shifts = np.empty_like(states)
    for number, shape in enumerate(shapes):
        own = memory[drawn] == number
        paths = rng.multivariate_normal(np.zeros(len(places)), shape, own.sum(), method="eigh")
        shifts[own] = size[drawn[own], None] * paths
    surprises = observed - simulated - shifts[:, :known]
    surprises -= np.sqrt(noise[drawn]) * rng.standard_normal(surprises.shape)

    # A run's gain comes from the other runs. With its own among them, its error would be too small.
    for fold in np.unique(pasts % FOLDS):
        own = pasts % FOLDS == fold
        chosen = drawn[own]
        covariance = with_past(simulated, ~own) + errors[chosen]
        solved = np.linalg.solve(covariance, surprises[own, :, None])
        cross = size[chosen, None, None] ** 2 * shapes[memory[chosen], :, :known]
        shifts[own] += ((cross + with_past(states, ~own)) @ solved)[..., 0]
    return shifts, float(np.quantile(size, 0.5, weights=weights, method="inverted_cdf"))


def _beyond_noise(covariance: Array, noise: Array) -> Array:
    """What takes a covariance, from the right, to the part of it that exceeds the noise's.

    A posterior's runs vary in no direction by more than the noise, so nothing of theirs is left.
    """
    sd = np.sqrt(noise)
    sizes, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    shares = 1 - 1 / sizes.clip(min=1)
    return np.asarray((directions * shares) @ directions.T * sd / sd[:, None])


def _covariance(a: Array, b: Array, pasts: RunIds) -> Array:
    """Between the columns of ``a`` and ``b``, with a degree of freedom for each effective past."""
    if (count := effective_count(np.bincount(pasts))) <= 1:
        return np.zeros((a.shape[1], b.shape[1]))
    products: Array = (a - a.mean(axis=0)).T @ (b - b.mean(axis=0))
    return products / len(a) * count / (count - 1)


def _log_density(residual: Array, covariances: Array) -> Array:
    """Of one residual under each of many centred normals, up to a constant."""
    solved = np.linalg.solve(covariances, residual[:, None])[..., 0]
    density: Array = -0.5 * (solved @ residual + np.linalg.slogdet(covariances)[1])
    return density


def _interpolated(rows: Array, knots: Array, times: Array) -> Array:
    return np.stack([np.interp(times, knots, row) for row in rows])

"""The distribution over seeds of a run's curve at any x, most accurate where it nears the data.

Seeds differ mostly in one way, as by an early or late take-off, and that effect is skewed and bends
the whole curve. So it is emulated first, as the curve's *lead*, and the rest is emulated given it:

    lead  = surface(x) + spread(x) * luck,         luck as the runs' own was distributed
    curve = F(x, lead) + spread'(x) * scatter,     scatter normal, of low rank plus a diagonal

A run that fails, dies out while the data does not, or the reverse, is *out of reach*. It adds
nothing to the likelihood, so only the chance of that is emulated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from trajecta.emulators.classifier import Classifier
from trajecta.emulators.gp import Array
from trajecta.emulators.gp.features import Features
from trajecta.emulators.posterior.likelihood import StandIns
from trajecta.emulators.posterior.regression import Smoother, linear_slopes

FEWEST_FAIR_RUNS = 15
MOST_RUNS = 3000
REACH = 3.0
NEGLIGIBLE = 6.0
NEAR = 2.2
LENGTHSCALES = (0.6, 1.3, 3.0)
SLOPES = (1.0, 10.0)
CENTRES = 70
RANK = 5
BANDWIDTH = 0.45


@dataclass(frozen=True, eq=False)
class FairRuns:
    """Runs whose seeds were picked before anything was known of them.

    Args:
        x: Their points in the unit cube, ``(runs, d)``.
        expected: For each term, ``(runs, n)``. A run that failed is NaN.
    """

    x: Array
    expected: Sequence[Array]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: slice | NDArray[np.bool_] | NDArray[np.intp]) -> FairRuns:
        return FairRuns(self.x[which], [each[which] for each in self.expected])

    @classmethod
    def joined(cls, parts: Sequence[FairRuns]) -> FairRuns:
        """Returns the runs of all ``parts``, in order."""
        by_term = zip(*(part.expected for part in parts), strict=True)
        return cls(np.vstack([part.x for part in parts]), [np.vstack(each) for each in by_term])

    @property
    def done(self) -> NDArray[np.bool_]:
        """Which did not fail, or blow up."""
        return np.asarray((np.abs(np.hstack(self.expected)) < 1e30).all(axis=1))


@dataclass(frozen=True, eq=False)
class SpreadTrend:
    """An sd whose log is linear in the inputs, within the range that the runs vouch for."""

    middle: Array
    slopes: Array
    limits: tuple[float, float]

    @classmethod
    def fit(cls, x: Array, squares: Array, weights: Array, degrees: float) -> SpreadTrend:
        """``squares`` have a mean of about 1, and each is a mean over so many ``degrees``."""
        middle, slopes = weights @ x / weights.sum(), np.zeros(x.shape[1])
        # Heavy tails make a square less sure a guide than a normal's would be.
        penalty = 1 / (0.7**2 * min(degrees, 3))
        for _ in range(4):
            logs = (x - middle) @ slopes
            ratios = squares * np.exp(-2 * logs)
            working = logs + 0.5 * (ratios * weights.sum() / (weights @ ratios + 1e-300) - 1).clip(
                max=6
            )
            slopes = linear_slopes(x, working[:, None], weights, penalty)[:, 0]
        logs = ((x - middle) @ slopes)[weights >= np.quantile(weights, 0.2)]
        return cls(middle, slopes, (float(logs.min()), float(logs.max())))

    def __call__(self, x: Array) -> Array:
        sd: Array = np.exp(((x - self.middle) @ self.slopes).clip(*self.limits))
        return sd


@dataclass(frozen=True, eq=False)
class Luck:
    """The prior of the lead's standardised effect: a kernel estimate that keeps the variance."""

    levels: Array
    values: Array

    @classmethod
    def fit(cls, effects: Array, weights: Array) -> Luck:
        weights = weights / weights.sum()
        width = min(BANDWIDTH * (150 * weights @ weights) ** 0.2, 0.9)
        centres = np.sqrt(1 - width**2) * effects
        values = np.linspace(min(centres.min(), -2) - 4, max(centres.max(), 2) + 4, 200)
        # A wide part allows for luck beyond any that was seen.
        levels = 0.99 * ndtr((values[:, None] - centres) / width) @ weights + 0.01 * ndtr(
            values / 2
        )
        return cls(levels, values)

    def quantile(self, probability: Array) -> Array:
        return np.interp(probability, self.levels, self.values)


@dataclass(frozen=True, eq=False)
class CurveEmulator:
    axis: Array
    """The lead is a curve's coordinate along this unit vector."""
    lead: Smoother
    lead_sd: float
    lead_spread: SpreadTrend
    luck: Luck
    lead_unit: float
    """By which the lead is divided, to be an input beside x."""
    rest: Smoother
    basis: Array
    """The curves ``(outputs, n)`` that `rest` weights."""
    rest_spread: SpreadTrend
    factors: Array
    """The scatter's covariance is ``factors @ factors.T + diag(diagonal)``."""
    diagonal: Array
    reach: Sequence[Classifier] = ()

    @classmethod
    def fit(cls, runs: FairRuns, stand_ins: StandIns, inputs: Sequence[int]) -> CurveEmulator:
        """``inputs`` are the columns of x on which a curve depends."""
        x, out = runs.x[:, inputs], out_of_reach(runs, stand_ins)
        within = out.sum(axis=0) == 0
        near_x, curves = x[within], stand_ins.curves(runs[within].expected)
        distances = np.linalg.norm(curves, axis=1)
        if len(curves) > MOST_RUNS:
            # Chosen by x alone, since a choice by the curve would be a choice of seeds.
            some = slice(None, None, -(-len(curves) // MOST_RUNS))
            pilot = cls._fit_in_passes(near_x[some], curves[some], distances[some])
            kept = np.sort(np.argsort(pilot.remoteness(near_x))[:MOST_RUNS])
            near_x, curves, distances = near_x[kept], curves[kept], distances[kept]
        emulator = cls._fit_in_passes(near_x, curves, distances)
        # One at a time, each way to be out of reach has a simple edge.
        left, reach = np.arange(len(x))[:: -(-len(x) // MOST_RUNS)], []
        for each in out:
            if each[left].any():
                reach.append(Classifier.fit(x[left], ~each[left]))
            left = left[~each[left]]
        return replace(emulator, reach=reach)

    def lead_at(self, x: Array) -> tuple[Array, Array, Array]:
        """The lead's mean, its sd over seeds, and the mean's variance as a multiple, each (k,)."""
        mean, doubt = self.lead.predict(x)
        return mean[:, 0], self.lead_sd * self.lead_spread(x), doubt

    def given_lead(self, x: Array, lead: Array) -> tuple[Array, Array, Array]:
        """The mean curve ``(k, n)``, the scatter's size, and the mean's variance as a multiple."""
        weights, doubt = self.rest.predict(self.with_lead(x, lead))
        return lead[:, None] * self.axis + weights @ self.basis, self.rest_spread(x), doubt

    def with_lead(self, x: Array, lead: Array) -> Array:
        return np.column_stack([x, lead / self.lead_unit])

    def remoteness(self, x: Array) -> Array:
        """How far from the data the runs at each point are, with the luck that suits them best."""
        mean, sd, _ = self.lead_at(x)
        lead = mean / (1 + sd**2)
        rest = self.given_lead(x, lead)[0] - lead[:, None] * self.axis
        variances = 1 + np.sum(self.factors**2, axis=1) + self.diagonal
        return np.asarray(np.sqrt(mean**2 / (1 + sd**2) + np.sum(rest**2 / variances, axis=1)))

    @classmethod
    def _fit_in_passes(cls, x: Array, curves: Array, distances: Array) -> CurveEmulator:
        """Runs are weighted by their distance, and then by what their inputs say that it is."""
        weights = _nearness(distances)
        slopes = linear_slopes(x, curves, weights)
        metric = _metric(slopes)
        rough = Smoother.fit(Features.spanning(x, metric, CENTRES), x, curves, weights, 3.0)
        effects = np.sqrt(weights)[:, None] * rough.residuals
        axis = np.linalg.svd(effects, full_matrices=False)[2][0]
        first = cls._fit_once(x, curves, axis, metric, weights, weights, [(1.0, 3.0)])
        lead = curves @ axis
        given = np.linalg.norm(first.given_lead(x, lead)[0], axis=1)
        shapes = [(length, slope) for length in LENGTHSCALES for slope in SLOPES]
        by_x = _nearness(first.remoteness(x))
        return cls._fit_once(x, curves, axis, metric, by_x, _nearness(given), shapes)

    @classmethod
    def _fit_once(
        cls,
        x: Array,
        curves: Array,
        axis: Array,
        metric: Array,
        by_x: Array,
        by_lead: Array,
        shapes: Sequence[tuple[float, float]],
    ) -> CurveEmulator:
        leads = curves @ axis
        lead = _smoothest(x, leads[:, None], by_x, metric, shapes)
        effects = lead.residuals[:, 0]
        scale = np.sqrt(np.average(effects**2, weights=by_x)) + 1e-9
        lead_spread = SpreadTrend.fit(x, (effects / scale) ** 2, by_x, 1)
        effects = effects / lead_spread(x)
        lead_sd = float(np.sqrt(np.average(effects**2, weights=by_x))) + 1e-9

        lead_unit = 4 * float(np.sqrt(np.cov(leads, aweights=by_lead))) + 1e-9
        rest = curves - np.outer(leads, axis)
        centred = np.sqrt(by_lead)[:, None] * (rest - np.average(rest, axis=0, weights=by_lead))
        basis = np.linalg.svd(centred, full_matrices=False)[2]
        both = np.column_stack([x, leads / lead_unit])
        wider = np.pad(metric, (0, 1))
        wider[-1, -1] = 0.7
        smoother = _smoothest(both, rest @ basis.T, by_lead, wider, shapes)
        # What lies outside the basis is the same in every run.
        outside = np.average(rest - rest @ basis.T @ basis, axis=0, weights=by_lead)
        smoother = _with_constant(smoother)
        scatter = smoother.residuals[:, :-1] @ basis
        variances = np.average(scatter**2, axis=0, weights=by_lead)
        shares = variances / (variances + 1) + 1e-12
        squares = (scatter**2 / (variances + 1e-12)) @ shares / shares.sum()
        rest_spread = SpreadTrend.fit(x, squares, by_lead, len(axis) / 2)
        factors, diagonal = _low_rank(scatter / rest_spread(x)[:, None], by_lead)
        return cls(
            axis,
            lead,
            lead_sd,
            lead_spread,
            Luck.fit(effects / lead_sd, by_x),
            lead_unit,
            smoother,
            np.vstack([basis, outside]),
            rest_spread,
            factors,
            diagonal,
        )


def out_of_reach(runs: FairRuns, stand_ins: StandIns) -> NDArray[np.bool_]:
    """Which runs failed, were far too small, and were far too large: ``(3, runs)``.

    A size counts against a run only if its likelihood is negligible too.
    """
    done = runs.done
    pairs = list(zip(stand_ins.each, runs[done].expected, strict=True))
    ratios = np.array([stand_in.log_size(expected) for stand_in, expected in pairs])
    ratio = ratios[np.abs(ratios).argmax(axis=0), np.arange(done.sum())]
    enough = np.sort(np.abs(ratio))[min(len(ratio), 2 * FEWEST_FAIR_RUNS) - 1]
    losses = np.sum([stand_in.losses(expected) for stand_in, expected in pairs], axis=0)
    far = (np.abs(ratio) > max(np.log(REACH), enough)) & ~(losses < losses.min() + NEGLIGIBLE)
    out = np.zeros((3, len(runs)), dtype=bool)
    out[0], out[1:, done] = ~done, [far & (ratio < 0), far & (ratio > 0)]
    return out


def _nearness(distances: Array) -> Array:
    usual = NEAR * float(np.median(distances)) + 1e-9
    return 1 / (1 + (distances / usual) ** 4) + 1e-6


def _metric(slopes: Array) -> Array:
    """The surface bends most in the directions, and the inputs, in which it changes most."""
    active = slopes @ slopes.T
    active /= np.trace(active) + 1e-300
    inputs = len(active)
    mixed = 0.5 * active + 0.35 * np.diag(np.diag(active)) + 0.15 * np.eye(inputs) / inputs
    return 2 * np.linalg.cholesky(mixed).astype(np.float64)


def _smoothest(
    x: Array, y: Array, weights: Array, metric: Array, shapes: Sequence[tuple[float, float]]
) -> Smoother:
    most = CENTRES + 8 * max(x.shape[1] - 4, 0)
    features = {
        length: Features.spanning(x, metric / length, most) for length, _ in dict(shapes).items()
    }
    fits = (Smoother.fit(features[length], x, y, weights, slope) for length, slope in shapes)
    return max(fits, key=lambda each: each.evidence)


def _with_constant(smoother: Smoother) -> Smoother:
    """One more output, which is 1 everywhere."""
    pad = ((0, 0), (0, 1))
    return replace(
        smoother,
        mean=np.append(smoother.mean, 1.0),
        weights=np.pad(smoother.weights, pad),
        doubts=np.pad(smoother.doubts, pad),
        noise=np.append(smoother.noise, 0.0),
        residuals=np.pad(smoother.residuals, pad),
    )


def _low_rank(scatter: Array, weights: Array) -> tuple[Array, Array]:
    """Factors and a diagonal for the covariance, without the factors that chance would give."""
    weights = weights / weights.sum()
    variances = weights @ scatter**2
    # In units of the scatter and the data's noise together, so that what matters comes first.
    units = np.sqrt(variances + 0.3)
    _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * scatter / units, full_matrices=False)
    rank = min(RANK, len(sizes))
    level = np.sum(sizes[rank:] ** 2) / max(len(units) - rank, 1)
    chance = (
        level * (1 + np.sqrt(len(units) * (weights @ weights))) ** 2 if rank < len(units) else 0
    )
    factors = units[:, None] * axes[:rank].T * np.sqrt((sizes[:rank] ** 2 - chance).clip(min=0))
    return factors, (variances - np.sum(factors**2, axis=1)).clip(min=0)

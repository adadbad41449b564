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

from trajecta.emulators.classifier import Classifier
from trajecta.emulators.gp import Array
from trajecta.emulators.gp.features import Features
from trajecta.emulators.posterior.effects import Luck, SpreadTrend, low_rank
from trajecta.emulators.posterior.likelihood import StandIns
from trajecta.emulators.posterior.regression import Smoother, linear_slopes
from trajecta.emulators.posterior.runs import FairRuns, out_of_reach

MOST_RUNS = 3000
NEAR = 2.2
"""Times the median distance from the data: where a run's weight has halved."""
LENGTHSCALES, SLOPES = (0.6, 1.3, 3.0), (1.0, 10.0)
"""The shapes of GP among which the evidence chooses."""
CENTRES = 70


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
    outside: Array
    """What lies outside the basis, if there are more values than runs. All runs have it."""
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
        # A deterministic model's replicates would pass for proof that the surface is exact.
        distinct = np.sort(np.unique(near_x, axis=0, return_index=True)[1])
        if len(np.unique(np.column_stack([near_x, curves.sum(axis=1)]), axis=0)) == len(distinct):
            near_x, curves = near_x[distinct], curves[distinct]
        distances = np.linalg.norm(curves, axis=1)
        if len(curves) > MOST_RUNS:
            # Chosen by x alone, since a choice by the curve would be a choice of seeds.
            some = slice(None, None, -(-len(curves) // MOST_RUNS))
            pilot = cls._fit_in_passes(near_x[some], curves[some], distances[some])
            kept = _likelier_near(pilot.remoteness(near_x), len(inputs))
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
        curves = lead[:, None] * self.axis + weights @ self.basis + self.outside
        return curves, self.rest_spread(x), doubt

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
        outside = np.average(rest - rest @ basis.T @ basis, axis=0, weights=by_lead)
        scatter = smoother.residuals @ basis
        variances = np.average(scatter**2, axis=0, weights=by_lead)
        shares = variances / (variances + 1) + 1e-12
        squares = (scatter**2 / (variances + 1e-12)) @ shares / shares.sum()
        rest_spread = SpreadTrend.fit(x, squares, by_lead, len(axis) / 2)
        factors, diagonal = low_rank(scatter / rest_spread(x)[:, None], by_lead)
        return cls(
            axis,
            lead,
            lead_sd,
            lead_spread,
            Luck.fit(effects / lead_sd, by_x),
            lead_unit,
            smoother,
            basis,
            outside,
            rest_spread,
            factors,
            diagonal,
        )


def _likelier_near(remoteness: Array, inputs: int) -> NDArray[np.intp]:
    """`MOST_RUNS` of the runs. The nearest alone would miss the tails of a broad posterior."""
    excess = (remoteness**2 - np.min(remoteness**2)) / (2 * inputs + 4)
    waits = np.random.default_rng(0).standard_exponential(len(excess)) * (1 + excess**3)
    return np.sort(np.argsort(waits)[:MOST_RUNS])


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

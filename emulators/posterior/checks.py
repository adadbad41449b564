"""How far a posterior can be trusted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri, softmax

from trajecta.emulators.gp import Array
from trajecta.emulators.posterior.inference import Inference, NoPosteriorError, Question
from trajecta.emulators.posterior.runs import FairRuns, out_of_reach
from trajecta.emulators.posterior.weighting import marginal_error

EMULATORS = 8
STATES = 1000
HELD_OUT_SHARE = 0.25
NEGLIGIBLE = 0.3
"""An error, in sds of the noise, that is no error."""


def expected_error(inference: Inference, states: Array, rng: np.random.Generator) -> float:
    """By how much more runs could move the posterior.

    Args:
        inference: The fitted emulator.
        states: Draws from its posterior.
        rng: For the emulators that are drawn from its own uncertainty.

    Returns:
        The mean `marginal_error` between each of their posteriors and this one.
    """
    states = states[:: -(-len(states) // STATES)]
    emulator, x, luck = inference.emulator, states[:, inference.inputs], states[:, -1]
    blurred, lead, _ = inference.blurred(states)
    size, doubt = emulator.rest_spread(x), emulator.lead_at(x)[2]
    shifts = emulator.lead.errors(x, EMULATORS, rng)[..., 0]
    sds = np.sqrt(np.mean(emulator.rest.residuals**2, axis=0).clip(max=2 * emulator.rest.noise))
    bends = emulator.rest.errors(emulator.with_lead(x, lead), EMULATORS, rng) * sds @ emulator.basis
    before = blurred.log_overlap() - 0.5 * (luck**2 + np.log1p(doubt))
    errors = []
    for shift, bend in zip(shifts, bends, strict=True):
        after = replace(blurred, mean=blurred.mean + size[:, None] * bend, sizes=size).log_overlap()
        after -= 0.5 * (luck * np.sqrt(1 + doubt) - shift) ** 2
        errors.append(marginal_error(x, x, softmax(after - before)))
    return float(np.mean(errors))


def held_out_coverage(
    question: Question, runs: FairRuns, *, by_point: bool = True
) -> tuple[float, int]:
    """Fit an emulator without the latest runs, and try it on those of them that lie near the data.

    Args:
        question: What the posterior is of.
        runs: In the order in which they were chosen.
        by_point: Whether a point's replicates are all held out with its first run. They should be,
            unless the points that can be run are few.

    Returns:
        The share of their values inside its 90% intervals, and their number. With none, NaN and 0.
    """
    _, firsts, point = np.unique(runs.x, axis=0, return_index=True, return_inverse=True)
    order = firsts[point.ravel()] if by_point else np.arange(len(runs))
    held = order > np.quantile(np.unique(order), 1 - HELD_OUT_SHARE)
    try:
        inference = Inference.fit(question, runs[~held])
    except NoPosteriorError:
        return np.nan, 0
    emulator, stand_ins = inference.emulator, inference.stand_ins
    fresh = runs[held & (out_of_reach(runs, stand_ins).sum(axis=0) == 0)]
    if not len(fresh):
        return np.nan, 0
    remoteness = emulator.remoteness(fresh.x[:, inference.inputs])
    fresh = fresh[remoteness <= np.quantile(remoteness, 0.75)]
    x, curves = fresh.x[:, inference.inputs], stand_ins.curves(fresh.expected)
    leads = curves @ emulator.axis
    mean, sd, doubt = emulator.lead_at(x)
    of_leads = (leads - mean) / np.hypot(sd * np.sqrt(1 + doubt), NEGLIGIBLE)
    means, size, doubt = emulator.given_lead(x, leads)
    variances = np.outer(size**2 * (1 + doubt), np.sum(emulator.factors**2, 1) + emulator.diagonal)
    of_rest = (curves - means) / np.sqrt(variances + NEGLIGIBLE**2)
    inside = [np.mean(np.abs(errors) < ndtri(0.95)) for errors in (of_leads, of_rest)]
    return float(min(inside)), len(fresh)


def surprise(inference: Inference, states: Array) -> float:
    """Whether the data could have come from the model at all.

    Args:
        inference: The fitted emulator.
        states: Draws from its posterior.

    Returns:
        The chance of data that is as far from the curves, at the states that fit best.
    """
    squares = inference.blurred(states)[0].squares() + states[:, -1] ** 2
    return float(chdtrc(len(inference.emulator.axis), np.quantile(squares, 0.05)))


def unexplored_gain(inference: Inference, states: Array, runs: FairRuns) -> float:
    """How much better the emulator thinks that a run could fit than any has.

    Args:
        inference: The fitted emulator.
        states: Draws from its posterior.
        runs: Those that it was fitted to.

    Returns:
        The closest run's distance from the data, over that of the closest emulated curve.
    """
    curves = inference.stand_ins.curves(runs[runs.done].expected), inference.blurred(states)[0].mean
    run, emulated = (np.linalg.norm(each, axis=1).min() + 1e-9 for each in curves)
    return float(run / emulated)

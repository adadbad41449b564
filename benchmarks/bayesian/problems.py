"""The two papers' problems, at array level."""

from __future__ import annotations

import numpy as np

from benchmarks.common import real_data
from trajecta.emulators.calibration import Calibration, ObservedValues, Response, Style, Summaries
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.dynamic import DynamicEmulator
from trajecta.emulators.gp import Array
from trajecta.emulators.links import Link
from trajecta.emulators.quantile import (
    LEVELS,
    CountErrors,
    QuantileEmulator,
    QuantileEvidence,
    Scatter,
    kernel_basis,
)
from trajecta.emulators.sampling import Uniform
from trajecta.simulators import builtin

EBOLA = Response(np.arange(1.0, 57), "cumulative", Link("log", offset=1.0, floor=1.0))
H1N1 = Response(np.arange(1.0, 251), "new", Link("log", offset=0.5, floor=0.0))
H1N1_RANGES = {
    "consulting": (0.01, 1.0),
    "growth_rate": (0.095, 0.119),
    "infectious_period": (3.438, 3.460),
    "log_initial_rate": (-13.883, -13.251),
    "summer_reduction": (0.0, 1.0),
    "holiday_reduction": (0.0, 1.0),
}
H1N1_TRUTH = np.array([(0.73 - 0.01) / 0.99, 0.39, 0.51, 0.84, 0.33, 0.67])
"""The paper's, in the unit cube."""


def ebola_ensemble() -> Summaries:
    """The 100 x 100 runs of Fadikar et al."""
    with np.load(real_data("ebola_abm_ensemble.npz")) as file:
        design, runs = file["design"], file["cumulative"].astype(np.float64)
    x = (design - design.min(axis=0)) / np.ptp(design, axis=0)
    return Summaries.of(x, list(runs), levels=LEVELS)


def ebola_calibration(
    emulator: QuantileEmulator, cumulative: Array, training: Summaries | None = None
) -> Calibration:
    """To the first weeks of a cumulative series.

    With the emulator's ``training`` runs this is the method's default, and without them the
    paper's model, which has no scatter.
    """
    observed = ObservedValues.at(np.arange(len(cumulative)), cumulative)
    evidence = QuantileEvidence(
        emulator,
        observed,
        errors=CountErrors(),
        discrepancy=kernel_basis(EBOLA.times),
        scatter=Scatter.near(observed, emulator, training) if training else None,
    )
    return Calibration([Uniform()] * emulator.basis.x.shape[1], [evidence])


def challenge_counts() -> Array:
    """Cumulative, by week."""
    table = np.loadtxt(real_data("ebola_challenge_observed.csv"), delimiter=",", skiprows=1)
    return np.cumsum(table[:, 1])


def consultations(x: Array) -> Array:
    """``h1n1_seir`` at points ``(n, 6)`` of the unit cube, ``(n, 250)``."""
    low, high = np.array(list(H1N1_RANGES.values())).T
    simulate = builtin("h1n1_seir")
    points = (dict(zip(H1N1_RANGES, row, strict=True)) for row in low + x * (high - low))
    return np.array([simulate(point, 0, H1N1.times)["consultations"] for point in points])


def h1n1_design(seed: int) -> Summaries:
    x = maximin_latin_hypercube(200, len(H1N1_RANGES), np.random.default_rng(seed))
    return Summaries.of(x, list(consultations(x)[:, None]))


def h1n1_emulator(design: Summaries, *, order: int, style: Style) -> DynamicEmulator:
    return DynamicEmulator.fit(design, H1N1, rng=np.random.default_rng(0), order=order, style=style)

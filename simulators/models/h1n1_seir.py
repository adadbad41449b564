"""Pandemic influenza in London in 2009, the deterministic model of the paper Bayesian emulation
and calibration of a dynamic epidemic model for A/H1N1 influenza.

S -> E1 -> E2 -> I1 -> I2 -> R in one well-mixed group, with less contact in school holidays. A
share of those infected consult a doctor after a delay. Day 1 is 1 May 2009.
"""

from __future__ import annotations

import math

from trajecta.simulators.base import Array
from trajecta.simulators.digest import module_digest
from trajecta.simulators.model import Model, ModelParameter
from trajecta.simulators.schedule import Schedule

PARAMETERS = {
    "consulting": ModelParameter(0.73, 1e-9, 1),  # x1
    "growth_rate": ModelParameter(0.1044, 0, 2),  # x2
    "infectious_period": ModelParameter(3.4492, 0.5),  # x3
    "log_initial_rate": ModelParameter(-13.3521, -math.inf, 0, constant=True),  # x4
    "summer_reduction": ModelParameter(0.33, 0, 1),  # x5
    "holiday_reduction": ModelParameter(0.67, 0, 1),  # x6
    "latent_period": ModelParameter(2.0, 0.5),
    "population": ModelParameter(7_753_600, 1000, constant=True),
}


def _run(schedule: Schedule, times: Array) -> Array:
    from trajecta.simulators.kernels.h1n1 import simulate

    return simulate(schedule, times)


MODEL = Model(
    name="h1n1_seir",
    digest=module_digest(__name__),
    parameters=PARAMETERS,
    offered={"consultations": "new", "infections": "cumulative"},
    selected=("consultations",),
    run=_run,
    default_times=range(1, 251),
)

"""The difference equations of ``h1n1_seir``, after Birrell et al.'s real-time influenza model."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammainc

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.jit import inline, kernel
from trajecta.simulators.schedule import SLACK, Schedule

STEPS_A_DAY = 4
STEP = 1 / STEPS_A_DAY
SUMMER = (83, 125)
OTHER_HOLIDAYS = ((23, 31), (177, 185), (233, 248))


def _delay() -> Array:
    """The chance that a consultation is reported 0, 1, ... days after infection.

    Incubation, the wait to consult and reporting are merged into one gamma distribution.
    """
    mean = 1.620 + 1.968 + 0.5
    variance = 1.791**2 + 1.199**2 + 0.5**2
    reported: Array = gammainc(mean**2 / variance, np.arange(49) * mean / variance)
    return np.diff(reported)


DELAY = _delay()


@inline
def _reproduction(growth: float, infectious: float, latent: float) -> float:
    """R0 = r dI (1 + r dL/2)² / (1 - (1 + r dI/2)⁻²), rearranged to hold at r = 0."""
    half = growth * infectious / 2
    return ((1 + growth * latent / 2) * (1 + half)) ** 2 / (1 + half / 2)


@inline
def _contact(day: int, summer_reduction: float, holiday_reduction: float) -> float:
    for first, last in OTHER_HOLIDAYS:
        if first <= day <= last:
            return 1 - holiday_reduction
    return 1 - summer_reduction if SUMMER[0] <= day <= SUMMER[1] else 1.0


@inline
def _initial(params: Array) -> tuple[float, float, float, float]:
    """E1, E2, I1 and I2, in the proportions that steady growth would give."""
    consulting, growth, infectious, log_rate, _, _, latent, population = params
    ill = population * infectious * math.exp(log_rate)
    ill /= consulting * _reproduction(growth, infectious, latent)
    rise, sigma, gamma = math.expm1(growth * STEP), 2 * STEP / latent, 2 * STEP / infectious
    i1 = ill / (1 + gamma / (rise + gamma))
    e2 = i1 * (rise + gamma) / sigma
    return e2 * (rise + sigma) / sigma, e2, i1, ill - i1


def simulate(schedule: Schedule, times: Array) -> Array:
    """Running totals of consultations and infections, (time, 2). The seeds have no effect."""
    infections, out = np.empty(int(times[-1] + SLACK) + 1), np.empty((len(times), 2))
    _simulate(schedule.starts, schedule.params, times, infections, out)
    return out


@kernel
def _simulate(starts: Array, table: Array, times: Array, infections: Array, out: Array) -> None:
    e1, e2, i1, i2 = _initial(table[0])
    susceptible = population = table[0, -1]
    day, period, consultations = 0, 0, 0.0
    for i in range(len(times)):
        while day + 1 <= times[i] + SLACK:
            while starts[period + 1] <= day + SLACK:
                period += 1
            consulting, growth, infectious, _, summer, holiday, latent, _ = table[period]
            day += 1
            sigma, gamma = 2 * STEP / latent, 2 * STEP / infectious
            spread = _contact(day, summer, holiday) * _reproduction(growth, infectious, latent)
            log_escape = math.log1p(-spread / (population * infectious))
            infections[day] = 0.0
            for _ in range(STEPS_A_DAY):
                new = -susceptible * STEP * math.expm1(log_escape * (i1 + i2))
                susceptible -= new
                infections[day] += new
                i2 += gamma * (i1 - i2)
                i1 += sigma * e2 - gamma * i1
                e2 += sigma * (e1 - e2)
                e1 += new - sigma * e1
            due = 0.0
            for lag in range(min(day, len(DELAY))):
                due += DELAY[lag] * infections[day - lag]
            consultations += consulting * due
        out[i, 0], out[i, 1] = consultations, population - susceptible

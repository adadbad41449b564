"""The days of ``ebola_abm``. Only the infected are visited, so the cost follows the epidemic.

An agent's course is keyed by (seed, agent), and its contacts by (seed, agent, day of illness). Who
would infect whom is thus the same at every parameter value and whenever the agent falls ill, and a
higher transmissibility only adds contacts.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.jit import inline, kernel
from trajecta.simulators.kernels.keyed import Key, below, seed_key, subkey, uniform
from trajecta.simulators.kernels.samplers import poisson
from trajecta.simulators.liberia import CENSUS, COUNTIES, Indices, Population
from trajecta.simulators.schedule import SLACK, Schedule, Seeds

FATALITY = 0.708
_QUANTILES = 1024


def _days(mean: float, shape: float) -> NDArray[np.uint8]:
    """Evenly spaced quantiles of a gamma distribution, in whole days."""
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    days: Array = np.maximum(np.rint(gammaincinv(shape, levels) * mean / shape), 1)
    return days.astype(np.uint8)


INCUBATION = _days(11.4, shape=2)
ONSET_TO_DEATH = _days(9, shape=4)
ONSET_TO_RECOVERY = _days(16, shape=8)

CASES, INFECTIONS, DEATHS, IN_HOSPITAL, BY_COUNTY = range(5)  # Columns of the output.
_COLUMNS = BY_COUNTY + len(COUNTIES)
_INDEX_CASES, _INCUBATION, _FATE, _ILLNESS, _CONTACTS = range(5)  # Streams of random numbers.
_CALENDAR = 64  # Days ahead for which onsets are booked: more than the longest incubation.

_BOOKING = np.dtype([("agent", np.uint32), ("next", np.int32)])
_PATIENT = np.dtype(
    [
        ("agent", np.uint32),
        ("place", np.uint32),
        ("rank", np.uint8),
        ("household", np.uint8),
        ("county", np.uint8),
        ("dies", np.bool_),
        ("day", np.uint8),
        ("duration", np.uint8),
    ],
    align=True,
)
Record = Any


def simulate(population: Population, schedule: Schedule, times: Array) -> Array:
    """The outputs, (time, column)."""
    size = len(population.agents)
    out = np.empty((len(times), _COLUMNS))
    # The system lends memory a page at a time as it is touched, so these cost what is used.
    infected = np.zeros(size // 8 + 1, np.uint8)
    bookings, patients = np.empty(size, _BOOKING), np.empty(size, _PATIENT)
    calendar = np.full(_CALENDAR, -1, np.int32)
    _simulate(
        population,
        *schedule,
        times,
        infected,
        calendar,
        bookings,
        patients,
        np.zeros(_COLUMNS),
        out,
    )
    return out


@kernel
def _simulate(
    population: Population,
    starts: Array,
    seeds: Seeds,
    table: Array,
    times: Array,
    infected: NDArray[np.uint8],
    calendar: NDArray[np.int32],
    bookings: Record,
    patients: Record,
    totals: Array,
    out: Array,
) -> None:
    """``infected`` has a bit per agent. ``calendar`` heads each day's linked list of onsets."""
    size, key = len(population.agents), seed_key(seeds[0])
    exposed, tries = 0, 0
    while exposed < table[0, -2]:
        agent = below(subkey(key, _INDEX_CASES), tries, size)
        tries += 1
        if _infect(infected, agent):
            _book(calendar, bookings, exposed, agent, 0)
            exposed += 1
    ill = _fall_ill(population, key, calendar, bookings, 0, patients, 0, totals)
    day, period = 0, 0
    for i in range(len(times)):
        while day + 1 <= times[i] + SLACK and (ill > 0 or totals[CASES] < exposed):
            while starts[period + 1] <= day + SLACK:
                period += 1
            key, params = seed_key(seeds[period]), table[period]
            exposed = _transmit(
                population, key, params, day, totals[CASES], patients[:ill],
                infected, calendar, bookings, exposed,
            )  # fmt: skip
            ill = _progress(patients, ill, params[1], totals)
            day += 1
            ill = _fall_ill(population, key, calendar, bookings, day, patients, ill, totals)
        totals[INFECTIONS] = exposed
        for column in range(_COLUMNS):
            out[i, column] = totals[column]


@inline
def _infect(infected: NDArray[np.uint8], agent: int) -> bool:
    """Mark an agent as infected, and say whether it was susceptible."""
    before, bit = infected[agent >> 3], 1 << (agent & 7)
    infected[agent >> 3] = before | bit
    return not before & bit


@inline
def _book(calendar: NDArray[np.int32], bookings: Record, slot: int, agent: int, onset: int) -> None:
    bookings[slot].agent, bookings[slot].next = agent, calendar[onset % _CALENDAR]
    calendar[onset % _CALENDAR] = slot


@inline
def _fall_ill(
    population: Population,
    key: Key,
    calendar: NDArray[np.int32],
    bookings: Record,
    day: int,
    patients: Record,
    ill: int,
    totals: Array,
) -> int:
    """Add the agents whose illness begins on ``day`` to the ``ill`` patients."""
    slot = calendar[day % _CALENDAR]
    calendar[day % _CALENDAR] = -1
    already = ill
    while slot >= 0:
        patients[ill].agent = bookings[slot].agent
        slot = bookings[slot].next
        ill += 1
    totals[CASES] += ill - already
    # Apart from the walk above, so that the fetches of many records can overlap.
    for k in range(already, ill):
        patient = patients[k]
        person = population.agents[patient.agent]
        patient.place, patient.county = person.place, person.county
        patient.rank, patient.household = person.rank, person.household
    for k in range(already, ill):
        patient = patients[k]
        quantile = below(subkey(key, _ILLNESS), patient.agent, _QUANTILES)
        patient.dies = uniform(subkey(key, _FATE), patient.agent) < FATALITY
        patient.duration = ONSET_TO_DEATH[quantile] if patient.dies else ONSET_TO_RECOVERY[quantile]
        patient.day = 0
        totals[BY_COUNTY + patient.county] += 1
    return ill


@inline
def _transmit(
    population: Population,
    key: Key,
    params: Array,
    day: int,
    cases: float,
    patients: Record,
    infected: NDArray[np.uint8],
    calendar: NDArray[np.int32],
    bookings: Record,
    exposed: int,
) -> int:
    """One day's contacts. Gives the number of agents ever infected."""
    transmissibility, delay, isolated, travel = params[0], params[1], params[2], params[3]
    at_home, at_place, in_county, away = params[4], params[5], params[6], params[7] * travel
    alarm = cases / (cases + params[9] * len(population.agents) / CENSUS)
    hazard = transmissibility * (1.0 - params[8] * alarm)
    contacts, incubation = subkey(key, _CONTACTS), subkey(key, _INCUBATION)
    for k in range(len(patients)):
        patient = patients[k]
        # Minutes, summed over the settings in this order.
        home = at_home * (patient.household - 1)
        place = home + at_place * (patient.place > 0)
        county = place + in_county
        minutes = county + away
        free = min(max(delay - patient.day, 0.0), 1.0)  # The share of the day before admission.
        mean = hazard * minutes * (free + (1.0 - free) * isolated)
        today = subkey(contacts, patient.agent * 256 + patient.day)
        for contact in range(int(poisson(mean, uniform(today, 0)))):
            minute = minutes * uniform(today, 2 * contact + 1)
            u = uniform(today, 2 * contact + 2)
            if minute < home:
                other = _housemate(patient, u)
            elif minute < place:
                other = int(population.members[_among(population.place_starts, patient.place, u)])
            elif minute < county:
                other = _among(population.county_starts, patient.county, u)
            else:
                there = _destination(population, patient.county, (minute - county) / away)
                other = _among(population.county_starts, there, u)
            if _infect(infected, other):
                onset = day + INCUBATION[below(incubation, other, _QUANTILES)]
                _book(calendar, bookings, exposed, other, onset)
                exposed += 1
    return exposed


@inline
def _housemate(patient: Record, u: float) -> int:
    rank = int(u * (patient.household - 1))
    return int(np.int64(patient.agent) - patient.rank + rank + (rank >= patient.rank))


@inline
def _among(starts: Indices, group: int, u: float) -> int:
    return int(starts[group] + int(u * (starts[group + 1] - starts[group])))


@inline
def _destination(population: Population, county: int, u: float) -> int:
    there = 0
    for other in range(len(population.destinations) - 1):
        there += population.destinations[county, other] <= u
    return there


@inline
def _progress(patients: Record, ill: int, delay: float, totals: Array) -> int:
    """Age each illness by a day and drop those that end. Gives the number still ill."""
    kept, deaths, in_hospital = 0, 0, 0
    for k in range(ill):
        patient = patients[k]
        patient.day += 1
        stays = patient.day < patient.duration
        deaths += patient.dies & (not stays)
        in_hospital += stays & (patient.day >= delay)
        patients[kept] = patient
        kept += stays
    totals[DEATHS] += deaths
    totals[IN_HOSPITAL] = in_hospital
    return kept

"""Ebola in a synthetic Liberia, agent by agent.

It takes the five inputs, and their ranges, of the model in Fadikar et al., Calibrating a stochastic
agent-based model using quantile-based emulation. The mechanisms are our own.

    susceptible -> exposed -> ill at home -> ill in hospital -> dead or recovered

Each day, someone ill makes a Poisson number of infectious contacts, with mean ``transmissibility``
times their minutes with others: at home, at school or work, in their county and in other counties.
Hospital scales that mean by ``hospital_infectiousness``, and the public's response lowers it as the
country's cases mount.
"""

from __future__ import annotations

from collections.abc import Mapping

from trajecta.simulators.base import Array, Kind, SimulatorError
from trajecta.simulators.digest import module_digest
from trajecta.simulators.liberia import CENSUS, COUNTIES, synthesize
from trajecta.simulators.model import Model, ModelParameter
from trajecta.simulators.schedule import Schedule

PARAMETERS = {
    "transmissibility": ModelParameter(5.5e-5, 0, 0.01),  # θ1
    "hospital_delay": ModelParameter(6),  # θ3
    "hospital_infectiousness": ModelParameter(0.45, 0, 10),  # θ4
    "travel": ModelParameter(1, 0, 100),  # θ5
    "household_minutes": ModelParameter(350, 0, 1440),
    "place_minutes": ModelParameter(1000, 0, 1e5),
    "community_minutes": ModelParameter(2200, 0, 1e5),
    "travel_minutes": ModelParameter(450, 0, 1e5),
    "response_strength": ModelParameter(0.65, 0, 1),
    "response_cases": ModelParameter(1400, 1e-9),
    "initial_infected": ModelParameter(10, integer=True, constant=True),  # θ2
    "population": ModelParameter(CENSUS, 100, 1e8, integer=True, constant=True),
}

_BY_COUNTY: dict[str, Kind] = {f"cases_{county.name}": "cumulative" for county in COUNTIES}


def _check(params: Mapping[str, float]) -> None:
    if params["initial_infected"] > params["population"]:
        raise SimulatorError(
            f"initial_infected ({params['initial_infected']:g}) cannot exceed "
            f"population ({params['population']:g})."
        )


def _run(schedule: Schedule, times: Array) -> Array:
    from trajecta.simulators.kernels.ebola import simulate

    initial_infected, population = schedule.params[0, -2:]
    _check({"initial_infected": initial_infected, "population": population})
    return simulate(synthesize(int(population)), schedule, times)


MODEL = Model(
    name="ebola_abm",
    digest=module_digest(__name__),
    parameters=PARAMETERS,
    offered={
        "cases": "cumulative",
        "infections": "cumulative",
        "deaths": "cumulative",
        "in_hospital": "level",
        **_BY_COUNTY,
    },
    selected=("cases",),
    run=_run,
    check=_check,
    default_times=range(7, 7 * 56 + 1, 7),
)

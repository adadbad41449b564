"""The SIRS epidemic of hmer's vignette on stochastic emulation, simulated exactly."""

from dataclasses import replace

from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.model import Parameter

PARAMETERS = {
    "infection": Parameter(0.45),
    "recovery": Parameter(0.25),
    "waning": Parameter(0.025),
    "population": Parameter(1000, 1, integer=True, constant=True),
    "initial_infected": Parameter(5, integer=True, constant=True),
}

DIAGRAM = Compartments(
    states={"S": "population - initial_infected", "I": "initial_infected", "R": 0},
    transitions=[
        Transition("S", "I", per_person="infection / population * I"),
        Transition("I", "R", per_person="recovery"),
        Transition("R", "S", per_person="waning"),
    ],
    outputs={"susceptible": Output("S"), "infected": Output("I"), "recovered": Output("R")},
    method="exact",
)

MODEL = replace(DIAGRAM.model("sirs", PARAMETERS), default_times=range(51))

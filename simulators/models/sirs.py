"""The SIRS epidemic of hmer's vignette on stochastic emulation, simulated exactly."""

from dataclasses import replace

from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.model import ModelParameter

PARAMETERS = {
    "infection": ModelParameter(0.45),
    "recovery": ModelParameter(0.25),
    "waning": ModelParameter(0.025),
    "population": ModelParameter(1000, 1, integer=True, constant=True),
    "initial_infected": ModelParameter(5, integer=True, constant=True),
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

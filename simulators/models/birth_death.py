"""The linear birth-death process of hmer's vignette on stochastic emulation, simulated exactly."""

from dataclasses import replace

from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.model import ModelParameter

PARAMETERS = {
    "birth": ModelParameter(0.04),
    "death": ModelParameter(0.085),
    "initial_population": ModelParameter(100, integer=True, constant=True),
}

DIAGRAM = Compartments(
    states={"Y": "initial_population"},
    transitions=[
        Transition(None, "Y", rate="birth * Y"),
        Transition("Y", None, per_person="death"),
    ],
    outputs={"population": Output("Y")},
    method="exact",
)

MODEL = replace(DIAGRAM.model("birth_death", PARAMETERS), default_times=range(16))

"""COVID-19 in Chicago in 2020, the model of Fadikar et al., Trajectory-oriented optimization of
stochastic epidemiological models.

The structure and figures are those of the covid-chicago project (Northwestern University), with
each uncertain figure at the middle of its range. Day 0 is 22 February 2020.

    S susceptible     A asymptomatic      M mild     H1, H2, H3 in hospital, bound for recovery,
    E exposed         P presymptomatic    V severe              intensive care, or death
    R recovered       D dead              C2, C3 in intensive care      Hp back on the ward

The suffix 0 means awaiting possible detection. The suffixes d, a and b mean detected: a after
symptoms began, b before.
"""

from __future__ import annotations

from dataclasses import replace

from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.model import ModelParameter

_SHORTEST = 0.01

PARAMETERS = {
    "transmission": ModelParameter(1.02),  # Ki
    "rate_asymptomatic": ModelParameter(0.4 / 3.95),  # Kl
    "rate_presymptomatic": ModelParameter(0.6 / 3.95),  # Ks
    "population": ModelParameter(2_456_274, 1, integer=True, constant=True),
    "initial_infected": ModelParameter(10, integer=True, constant=True),
    "contact_mar12": ModelParameter(0.7),
    "contact_mar17": ModelParameter(0.25),
    "contact_mar21": ModelParameter(0.09),
    "contact_apr21": ModelParameter(0.07),
    "contact_jun21": ModelParameter(0.11),
    "asymptomatic_infectiousness": ModelParameter(0.8),
    "detected_infectiousness": ModelParameter(0.15),
    "fraction_severe": ModelParameter(0.08, 0, 1),
    "time_to_symptoms": ModelParameter(2.95, _SHORTEST),
    "time_to_hospital": ModelParameter(4.5, _SHORTEST),
    "time_to_icu": ModelParameter(5.0, _SHORTEST),
    "time_to_death": ModelParameter(5.0, _SHORTEST),
    "recovery_asymptomatic": ModelParameter(9.0, _SHORTEST),
    "recovery_mild": ModelParameter(9.0, _SHORTEST),
    "recovery_hospital": ModelParameter(5.0, _SHORTEST),
    "recovery_icu": ModelParameter(9.0, _SHORTEST),
    "recovery_post_icu": ModelParameter(2.5, _SHORTEST),
    "detection_delay_asymptomatic": ModelParameter(3.5, _SHORTEST),
    "detection_delay_mild": ModelParameter(7.0, _SHORTEST),
    "detection_delay_severe": ModelParameter(2.0, _SHORTEST),
}

_INPATIENTS = ("H1", "H2", "H3", "C2", "C3", "Hp")

_DEFINE = {
    "contact": "piecewise(t, 1, 19, contact_mar12, 24, contact_mar17, 28, contact_mar21,"
    " 59, contact_apr21, 120, contact_jun21)",
    "infectious": "P + M0 + M + V0 + V + H1 + H2 + H3 + C2 + C3 + Hp"
    " + asymptomatic_infectiousness * (A0 + A)"
    " + detected_infectiousness * (Ad + Pd + Ma + Mb + Va + Vb)",
    # The shares of severe, mild and symptomless infections that are detected.
    "dV": "piecewise(t, 0.00925, 22, 0.154, 39, 0.509, 69, 0.791, 100, 0.873)",
    "dM": "piecewise(t, 0.01, 39, 0.025, 69, 0.078, 100, 0.135)",
    "dA": "piecewise(t, 0, 39, dM / 6)",
    # The shares of admissions bound for H2, H3 and H1.
    "f2": "piecewise(t, 0.5525, 39, 0.54, 53, 0.31, 69, 0.22, 100, 0.18)",
    "f3": "piecewise(t, 0.19, 69, 0.22, 100, 0.18)",
    "f1": "1 - f2 - f3",
}

# From, to, the rate per person, and the name under which the outputs count it.
_Row = tuple[str, str, str, str | None]

_COMMUNITY: list[_Row] = [
    ("S", "E", "transmission * contact * infectious / population", "infection"),
    ("E", "A0", "rate_asymptomatic", None),
    ("E", "P", "rate_presymptomatic * (1 - dA)", None),
    ("E", "Pd", "rate_presymptomatic * dA", "detection"),
    ("A0", "A", "(1 - dA) / detection_delay_asymptomatic", None),
    ("A0", "Ad", "dA / detection_delay_asymptomatic", "detection"),
    ("A", "R", "1 / (recovery_asymptomatic - detection_delay_asymptomatic)", None),
    ("Ad", "R", "1 / (recovery_asymptomatic - detection_delay_asymptomatic)", None),
    ("P", "M0", "(1 - fraction_severe) / time_to_symptoms", None),
    ("P", "V0", "fraction_severe / time_to_symptoms", None),
    ("Pd", "Mb", "(1 - fraction_severe) / time_to_symptoms", None),
    ("Pd", "Vb", "fraction_severe / time_to_symptoms", None),
    ("M0", "M", "(1 - dM) / detection_delay_mild", None),
    ("M0", "Ma", "dM / detection_delay_mild", "detection"),
    ("M", "R", "1 / (recovery_mild - detection_delay_mild)", None),
    ("Ma", "R", "1 / (recovery_mild - detection_delay_mild)", None),
    ("Mb", "R", "1 / recovery_mild", None),
    ("V0", "V", "(1 - dV) / detection_delay_severe", None),
    ("V0", "Va", "dV / detection_delay_severe", "detection"),
]

_ADMISSIONS: list[_Row] = [
    (source, f"H{j}{twin}", f"f{j} / ({wait})", f"admission{twin}")
    for source, twin, wait in (
        ("V", "", "time_to_hospital - detection_delay_severe"),
        ("Va", "d", "time_to_hospital - detection_delay_severe"),
        ("Vb", "d", "time_to_hospital"),
    )
    for j in (1, 2, 3)
]


def _hospital(twin: str) -> list[_Row]:
    """The course in hospital, for the undetected ("") or their detected twins ("d")."""
    return [
        (f"H1{twin}", "R", "1 / recovery_hospital", None),
        (f"H2{twin}", f"C2{twin}", "1 / time_to_icu", None),
        (f"H3{twin}", f"C3{twin}", "1 / time_to_icu", None),
        (f"C2{twin}", f"Hp{twin}", "1 / recovery_icu", None),
        (f"C3{twin}", f"D{twin}", "1 / time_to_death", None),
        (f"Hp{twin}", "R", "1 / recovery_post_icu", None),
    ]


_ROWS = _COMMUNITY + _ADMISSIONS + _hospital("") + _hospital("d")
_STATES = [*(row[0] for row in _ROWS), "D", "Dd", "R"]

DIAGRAM = Compartments(
    states=dict.fromkeys(_STATES, 0.0)
    | {"S": "population - initial_infected", "A": "initial_infected"},
    define=_DEFINE,
    transitions=[Transition(a, b, per_person=rate, name=name) for a, b, rate, name in _ROWS],
    outputs={
        "hospitalizations": Output("admission + admissiond"),
        "deaths": Output("D + Dd", "cumulative"),
        "in_hospital": Output(" + ".join(f"{state} + {state}d" for state in _INPATIENTS)),
        "icu": Output("C2 + C3 + C2d + C3d"),
        "infections": Output("infection"),
        "detected_cases": Output("detection"),
        "detected_hospitalizations": Output("admissiond"),
        "detected_deaths": Output("Dd", "cumulative"),
    },
)

MODEL = replace(
    DIAGRAM.model("chicago_seir", PARAMETERS),
    selected=("hospitalizations", "deaths", "in_hospital", "icu"),
    default_times=range(101),
)

"""The problems of the search study, and the rule that set their tolerances.

A tolerance is the distance that 5% of new seeds come within *at the true parameters*: the median
over 20 pilot truths, to two figures. ``python -m benchmarks.search.problems`` works them out. They
were set before any tuning.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.common import print_table
from trajecta.emulators.gp import Array
from trajecta.pipeline.core.space import Parameter, Space
from trajecta.simulators import builtin

Simulator = Callable[[Mapping[str, float], int, Array], Mapping[str, Array]]

PILOT, HELD_OUT = 0, 1000
"""The first truth of each set. The search was tuned on truths 100 to 259."""
TAKE_OFF = 100
LUCKY_SHARE = 0.05


@dataclass(frozen=True)
class Problem:
    simulator: Simulator
    space: Space
    outputs: tuple[str, ...]
    times: Array
    tolerance: float
    fixed: Mapping[str, float] = field(default_factory=dict)

    def simulate(self, unit: Array, seed: int) -> Array:
        """log(1 + y), ``(outputs, times)``, at a point of the unit cube."""
        params = dict(zip(self.space.names, self.space.from_unit(unit).tolist(), strict=True))
        result = self.simulator({**self.fixed, **params}, seed, self.times)
        return np.log1p([result[name] for name in self.outputs])

    def truth(self, number: int) -> tuple[Array, Array]:
        """A point in the middle 80% of the ranges, and an outbreak there that took off.

        Its seed is below 2^30, where no method's are.
        """
        rng = np.random.default_rng(number)
        while True:
            unit = self.space.snap(rng.uniform(0.1, 0.9, len(self.space)))
            observed = self.simulate(unit, int(rng.integers(2**30)))
            if np.expm1(observed[0].max()) >= TAKE_OFF:
                return unit, observed


def distance(simulated: Array, observed: Array) -> float:
    """The root mean square difference of the worst output."""
    return float(np.sqrt(np.mean((simulated - observed) ** 2, axis=1)).max())


def stream_seir(params: Mapping[str, float], seed: int, times: Array) -> dict[str, Array]:
    """A chain-binomial SEIR as a user would write it, with one ordinary random stream."""
    rng = np.random.default_rng(seed)
    population = 100_000
    susceptible, exposed, infectious, cases = population - 10, 0, 10, [0]
    for _ in range(int(times[-1])):
        infected = rng.binomial(susceptible, -np.expm1(-params["beta"] * infectious / population))
        onsets = rng.binomial(exposed, 1 / params["latent_days"])
        recovered = rng.binomial(infectious, 1 / params["infectious_days"])
        susceptible -= infected
        exposed += infected - onsets
        infectious += onsets - recovered
        cases.append(cases[-1] + onsets)
    return {"cases": np.array(cases, dtype=np.float64)[times.astype(np.intp)]}


def scrambled_seir(params: Mapping[str, float], seed: int, times: Array) -> dict[str, Array]:
    """The same, with a stream that changes altogether with x, so seeds carry no information."""
    return stream_seir(params, seed ^ zlib.crc32(repr(params).encode()), times)


def _space(**ranges: tuple[float, float] | Parameter) -> Space:
    return Space({name: Parameter.model_validate(each) for name, each in ranges.items()})


_CHICAGO = Problem(
    builtin("chicago_seir"),
    _space(
        transmission=(0.7, 1.4),
        rate_asymptomatic=(0.067, 0.147),
        rate_presymptomatic=(0.111, 0.206),
    ),
    ("hospitalizations",),
    np.arange(20.0, 101, 20),
    tolerance=0.081,
)
_STREAM = Problem(
    stream_seir,
    _space(beta=(0.25, 0.7), latent_days=(2, 6), infectious_days=(3, 8)),
    ("cases",),
    np.arange(12.0, 61, 12),
    tolerance=0.091,
)
_TEN = _space(
    **_CHICAGO.space.parameters,
    initial_infected=Parameter(low=3, high=30, integer=True),
    fraction_severe=Parameter(low=0.03, high=0.2, log=True),
    contact_mar12=(0.6, 0.8),
    contact_mar17=(0.1, 0.4),
    contact_mar21=Parameter(low=0.05, high=0.15, log=True),
    contact_apr21=Parameter(low=0.04, high=0.12, log=True),
    time_to_symptoms=(2.4, 3.5),
)

PROBLEMS = {
    "chicago": _CHICAGO,
    "chicago-two": replace(_CHICAGO, outputs=("hospitalizations", "deaths"), tolerance=0.15),
    "ebola": Problem(
        builtin("ebola_abm"),
        _space(
            transmissibility=(3e-5, 8e-5),
            initial_infected=Parameter(low=1, high=20, integer=True),
            hospital_delay=Parameter(low=2, high=10, integer=True),
            hospital_infectiousness=(0.1, 0.8),
            travel=(0, 2),
        ),
        ("cases",),
        7 * np.arange(4.0, 21, 4),
        tolerance=0.069,
        fixed={"population": 500_000},
    ),
    "stream": _STREAM,
    # The one exception to the rule: a campaign's default tolerance, at which luck goes further.
    "chicago-loose": replace(_CHICAGO, tolerance=0.15),
    "scrambled": replace(_STREAM, simulator=scrambled_seir, tolerance=0.085),
    "chicago-ten": replace(_CHICAGO, space=_TEN, tolerance=0.059),
    "chicago-daily": replace(
        _CHICAGO, outputs=("in_hospital",), times=np.arange(10.0, 121), tolerance=0.16
    ),
}


def tolerance_by_rule(problem: Problem) -> float:
    lucky = []
    for number in range(PILOT, PILOT + 20):
        unit, observed = problem.truth(number)
        seeds = 2**30 + 200 * number + np.arange(200)
        distances = [distance(problem.simulate(unit, int(seed)), observed) for seed in seeds]
        lucky.append(np.quantile(distances, LUCKY_SHARE))
    return float(f"{np.median(lucky):.2g}")


if __name__ == "__main__":
    print_table(
        ["Problem", "Tolerance by the rule", "Tolerance in use"],
        ([name, tolerance_by_rule(each), each.tolerance] for name, each in PROBLEMS.items()),
    )

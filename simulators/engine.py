"""Runs a parsed compartment model, and puts into words whatever goes wrong."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from trajecta.simulators.base import Array, SimulatorError, hint
from trajecta.simulators.expressions import Expression, evaluate
from trajecta.simulators.schedule import Schedule

if TYPE_CHECKING:
    from trajecta.simulators.kernels.solver import Solver

_MOST_PEOPLE = 1e15


@dataclass(frozen=True)
class Flow:
    key: str
    source: str | None
    target: str | None
    rate: Expression
    """Events per day in all, which is 0 whenever the source is empty."""
    probe: Expression
    """What to check at time 0: the rate, or the rate per person if that depends on no state."""

    def __str__(self) -> str:
        return f"{self.key} ({self.source or 'outside'} to {self.target or 'outside'})"


@dataclass(frozen=True, kw_only=True, eq=False)
class Engine:
    initial: Mapping[str, Expression]
    flows: Sequence[Flow]
    definitions: Mapping[str, Expression]
    totals: Mapping[str, Expression]
    """Each name given to transitions, as a sum of the keys of their flows."""
    outputs: Sequence[Expression]
    parameters: Mapping[str, str]
    """Each parameter, and the key of the first expression to use it."""
    exact: bool
    step: float

    def check(self, params: Mapping[str, float]) -> None:
        """Refuse an unknown name, or an impossible number or rate at time 0. Compiles nothing."""
        for name, key in self.parameters.items():
            if name not in params:
                unused = [given for given in params if given not in self.parameters]
                known = [*unused, *self.initial, *self.definitions, *params]
                raise SimulatorError(
                    f'compartments.{key}: "{name}" is not a state, a definition, or a parameter '
                    f"with a range or a fixed value. {hint(name, dict.fromkeys(known))}"
                )
        starts = self._defined({**params, **dict.fromkeys(self.initial, 0.0)})
        counts = [evaluate(tree, starts) for tree in self.initial.values()]
        self._check_start(counts)
        values = self._defined({**params, **dict(zip(self.initial, np.rint(counts), strict=True))})
        for flow in self.flows:
            if not 0 <= (rate := evaluate(flow.probe, values)) < math.inf:
                raise _bad_rate(flow, 0.0, rate)

    def run(self, schedule: Schedule, times: Array) -> Array:
        """The outputs, (time, output)."""
        solver = _solver(self)
        counts = solver.start(schedule.params[0])
        self._check_start(counts.tolist())
        out = np.empty((len(times), len(self.outputs)))
        fault, time, rate = solver.solve(schedule, counts, times, out)
        if fault >= 0:
            raise self._explain(self.flows[fault], time, rate)
        return out

    def _defined(self, values: dict[str, float]) -> dict[str, float]:
        values["t"] = 0.0
        for name, tree in self.definitions.items():
            values[name] = evaluate(tree, values)
        return values

    def _check_start(self, counts: Sequence[float]) -> None:
        for state, count in zip(self.initial, counts, strict=False):
            if not 0 <= count <= _MOST_PEOPLE:
                raise SimulatorError(
                    f"State {state} would start with {count:g} people. Check the parameters "
                    "that set the population and the first infections."
                )

    def _explain(self, flow: Flow, time: float, rate: float) -> SimulatorError:
        if not 0 <= rate < math.inf:
            return _bad_rate(flow, time, rate)
        advice = 'Use method = "tau", or narrow' if self.exact else "Narrow"
        return SimulatorError(
            f"The model runs away: by time {time:g}, {flow} fires {rate:.3g} times a day. "
            f"{advice} the ranges of the parameters."
        )


@functools.lru_cache(maxsize=32)
def _solver(engine: Engine) -> Solver:
    """Machine code is kept apart from the engine, which has to be pickled."""
    from trajecta.simulators.kernels.solver import Solver

    return Solver(engine)


def _bad_rate(flow: Flow, time: float, rate: float) -> SimulatorError:
    problem = "negative" if rate < 0 else "not a finite number"
    return SimulatorError(
        f"The rate of {flow} is {problem} ({rate:g}) at time {time:g}. "
        "Narrow the ranges of its parameters, or bound the expression with max(0, ...)."
    )

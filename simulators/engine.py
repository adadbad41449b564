"""Runs a parsed compartment model, and puts into words whatever goes wrong."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from trajecta.simulators.base import Array, SimulatorError, hint
from trajecta.simulators.expressions import evaluate
from trajecta.simulators.schedule import Schedule
from trajecta.simulators.system import Flow, System

if TYPE_CHECKING:
    from trajecta.simulators.kernels.solver import Solver

_MOST_PEOPLE = 1e15


def check(system: System, params: Mapping[str, float]) -> None:
    """Refuse an unknown name, or an impossible number or rate at time 0. Compiles nothing."""
    for name, key in system.parameters.items():
        if name not in params:
            unused = [given for given in params if given not in system.parameters]
            known = [*unused, *system.initial, *system.definitions, *params]
            raise SimulatorError(
                f'compartments.{key}: "{name}" is not a state, a definition, or a parameter '
                f"with a range or a fixed value. {hint(name, dict.fromkeys(known))}"
            )
    starts = _defined(system, {**params, **dict.fromkeys(system.initial, 0.0)})
    counts = [evaluate(tree, starts) for tree in system.initial.values()]
    _check_start(system, counts)
    values = _defined(system, {**params, **dict(zip(system.initial, np.rint(counts), strict=True))})
    for flow in system.flows:
        if not 0 <= (rate := evaluate(flow.checked, values)) < math.inf:
            raise _bad_rate(flow, 0.0, rate)


def run(system: System, schedule: Schedule, times: Array) -> Array:
    """The outputs, (time, output)."""
    solver = _solver(system)
    counts = solver.start(schedule.params[0])
    _check_start(system, counts.tolist())
    out = np.empty((len(times), len(system.outputs)))
    fault, time, rate = solver.solve(schedule, counts, times, out)
    if fault >= 0:
        raise _explain(system, system.flows[fault], time, rate)
    return out


def _defined(system: System, values: dict[str, float]) -> dict[str, float]:
    values["t"] = 0.0
    for name, tree in system.definitions.items():
        values[name] = evaluate(tree, values)
    return values


def _check_start(system: System, counts: Sequence[float]) -> None:
    for state, count in zip(system.initial, counts, strict=False):
        if not 0 <= count <= _MOST_PEOPLE:
            raise SimulatorError(
                f"State {state} would start with {count:g} people. Check the parameters "
                "that set the population and the first infections."
            )


def _explain(system: System, flow: Flow, time: float, rate: float) -> SimulatorError:
    if not 0 <= rate < math.inf:
        return _bad_rate(flow, time, rate)
    advice = 'Use method = "tau", or narrow' if system.exact else "Narrow"
    return SimulatorError(
        f"The model runs away: by time {time:g}, {flow} fires {rate:.3g} times a day. "
        f"{advice} the ranges of the parameters."
    )


@functools.lru_cache(maxsize=32)
def _solver(system: System) -> Solver:
    """Machine code is kept apart from the system, which has to be pickled."""
    from trajecta.simulators.kernels.solver import Solver

    return Solver(system)


def _bad_rate(flow: Flow, time: float, rate: float) -> SimulatorError:
    problem = "negative" if rate < 0 else "not a finite number"
    return SimulatorError(
        f"The rate of {flow} is {problem} ({rate:g}) at time {time:g}. "
        "Narrow the ranges of its parameters, or bound the expression with max(0, ...)."
    )

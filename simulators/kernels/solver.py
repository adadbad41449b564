"""A compartment model in machine code, joined to the exact or the tau-leaping kernel."""

from __future__ import annotations

import functools

import numpy as np

from trajecta.simulators.base import Array
from trajecta.simulators.engine import Engine
from trajecta.simulators.kernels.exact import exact
from trajecta.simulators.kernels.formulas import Formulas, apply
from trajecta.simulators.kernels.jit import kernel
from trajecta.simulators.kernels.leap import leap
from trajecta.simulators.kernels.network import Network, Outcome
from trajecta.simulators.schedule import Schedule


class Solver:
    def __init__(self, engine: Engine) -> None:
        states, flows = [*engine.initial, None], engine.flows
        formulas = functools.partial(
            Formulas,
            counts=[*engine.initial, "(outside)", *(flow.key for flow in flows)],
            params=list(engine.parameters),
            definitions={**engine.definitions, **engine.totals},
        )
        self._initial = formulas(list(engine.initial.values()))
        self._rates = formulas([flow.rate for flow in flows])
        self._outputs = formulas(engine.outputs)
        self._size = len(states) + len(flows)
        network = Network(
            sources=np.array([states.index(flow.source) for flow in flows], np.uint32),
            targets=np.array([states.index(flow.target) for flow in flows], np.uint32),
            outside=states.index(None),
            rates=self._rates.address,
            outputs=self._outputs.address,
            step=engine.step,
        )
        # Numba takes several microseconds to recognise a named tuple, in every call.
        self._network = tuple(network)
        self._kernel = exact if engine.exact else leap

    def start(self, params: Array) -> Array:
        """The vector of counts at time 0."""
        counts = np.zeros(self._size)
        _start(self._initial.address, params, counts)
        return counts

    def solve(self, schedule: Schedule, counts: Array, times: Array, out: Array) -> Outcome:
        work = np.empty((5, self._size))
        return self._kernel(self._network, *schedule, counts, times, work, out)


@kernel
def _start(address: int, params: Array, counts: Array) -> None:
    apply(address, counts, params, 0.0, counts)
    for s in range(len(counts)):
        counts[s] = np.rint(counts[s])

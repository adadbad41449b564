"""A compartment model in machine code, joined to the exact or the tau-leaping kernel."""

from __future__ import annotations

import numpy as np

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.events import WIDTH, compile_events
from trajecta.simulators.kernels.exact import exact
from trajecta.simulators.kernels.formulas import Routine, apply, compile_formulas
from trajecta.simulators.kernels.jit import kernel
from trajecta.simulators.kernels.leap import leap
from trajecta.simulators.kernels.network import Network, Outcome
from trajecta.simulators.schedule import Schedule
from trajecta.simulators.system import System


class Solver:
    def __init__(self, system: System) -> None:
        states, flows = [*system.initial, None], system.flows
        counts = [*system.initial, "(outside)", *(flow.key for flow in flows)]
        definitions = {**system.definitions, **system.totals}
        self._routines = [Routine(counts, list(system.parameters), definitions) for _ in range(3)]
        initial, dynamics, outputs = self._routines
        self._initial = compile_formulas(initial, list(system.initial.values()))
        if system.exact:
            self._kernel, self._work = exact, (len(flows) + 1, WIDTH)
            address = compile_events(dynamics, counts, flows)
        else:
            self._kernel, self._work = leap, (5, len(counts))
            address = compile_formulas(dynamics, [flow.rate for flow in flows])
        network = Network(
            sources=np.array([states.index(flow.source) for flow in flows], np.uint32),
            targets=np.array([states.index(flow.target) for flow in flows], np.uint32),
            outside=states.index(None),
            dynamics=address,
            outputs=compile_formulas(outputs, system.outputs),
            step=system.step,
        )
        # Numba takes several microseconds to recognise a named tuple, in every call.
        self._network = tuple(network)
        self._size = len(counts)

    def start(self, params: Array) -> Array:
        """The vector of counts at time 0."""
        counts = np.zeros(self._size)
        _start(self._initial, params, counts)
        return counts

    def solve(self, schedule: Schedule, counts: Array, times: Array, out: Array) -> Outcome:
        work = np.empty(self._work)
        return self._kernel(self._network, *schedule, counts, times, work, out)


@kernel
def _start(address: int, params: Array, counts: Array) -> None:
    apply(address, counts, params, 0.0, counts)
    for s in range(len(counts)):
        counts[s] = np.rint(counts[s])

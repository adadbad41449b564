"""The exact solver's loop over events, written out for one model so that it runs in registers.

It fires the first transition to use up its budget, again and again, until the next event would be
too late, a rate is impossible or a block of random draws is spent.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from trajecta.simulators.kernels.formulas import DOUBLE, INTEGER, Routine
from trajecta.simulators.system import Flow

# The work array has a row per transition: its rate, the integrated rate that it has left before it
# fires, how many of its draws are used, and a block of draws for the budgets to come. The last row
# has the time of the latest event and the time at which to stop.
RATE, BUDGET, USED, DRAWS = range(4)
NOW, UNTIL = range(2)
BLOCK = 64
WIDTH = DRAWS + BLOCK


class _State(NamedTuple):
    """The LLVM values that one event hands to the next."""

    now: Any
    counts: dict[str, Any]
    budgets: list[Any]
    used: list[Any]

    def flat(self) -> list[Any]:
        return [self.now, *self.counts.values(), *self.budgets, *self.used]


def compile_events(routine: Routine, counts: Sequence[str], flows: Sequence[Flow]) -> int:
    """The address of the loop, whose ``out`` is the work array."""
    b, work = routine.builder, routine.out
    rows, clock = [j * WIDTH for j in range(len(flows))], len(flows) * WIDTH
    until = routine.load(work, clock + UNTIL)
    first = _State(
        routine.load(work, clock + NOW),
        {name: routine.values[name] for name in counts},
        [routine.load(work, row + BUDGET) for row in rows],
        [routine.load(work, row + USED) for row in rows],
    )
    entry, (look, fire, stop) = b.block, (b.append_basic_block() for _ in range(3))
    b.branch(look)

    b.position_at_end(look)
    phi = functools.partial(b.phi, DOUBLE)
    state = _State(phi(), {n: phi() for n in counts}, [phi() for _ in rows], [phi() for _ in rows])
    rates = routine.evaluate([flow.rate for flow in flows], state.counts)
    waits, wait = _waits(b, state, rates)
    b.cbranch(_may_fire(b, state, rates, wait, until), fire, stop)

    b.position_at_end(fire)
    following = _fire(routine, flows, state, rates, waits, wait)
    for value, start, later in zip(state.flat(), first.flat(), following.flat(), strict=True):
        value.add_incoming(start, entry)
        value.add_incoming(later, fire)
    b.branch(look)

    b.position_at_end(stop)
    routine.store(work, clock + NOW, state.now)
    for index, value in enumerate(state.counts.values()):
        routine.store(routine.counts, index, value)
    for column, values in ((RATE, rates), (BUDGET, state.budgets), (USED, state.used)):
        for row, value in zip(rows, values, strict=True):
            routine.store(work, row + column, value)
    return routine.finish()


def _waits(b: Any, state: _State, rates: list[Any]) -> tuple[list[Any], Any]:
    """The time until each transition would fire, and the least of these."""
    # A rate of -0, or a budget rounded below 0, must not send time backwards.
    magnitude = b.module.declare_intrinsic("llvm.fabs", [DOUBLE])
    waits = [b.call(magnitude, [b.fdiv(*pair)]) for pair in zip(state.budgets, rates, strict=True)]
    return waits, functools.reduce(lambda x, y: b.select(b.fcmp_ordered("<", x, y), x, y), waits)


def _may_fire(b: Any, state: _State, rates: list[Any], wait: Any, until: Any) -> Any:
    tests = [
        b.fcmp_ordered("<=", b.fadd(state.now, wait), until),
        *(b.fcmp_ordered("<", used, DOUBLE(BLOCK)) for used in state.used),
        *(b.fcmp_ordered(">=", rate, DOUBLE(0)) for rate in rates),
        b.fcmp_ordered("<", functools.reduce(b.fadd, rates), DOUBLE(math.inf)),
    ]
    return functools.reduce(b.and_, tests)


def _fire(
    routine: Routine,
    flows: Sequence[Flow],
    state: _State,
    rates: list[Any],
    waits: list[Any],
    wait: Any,
) -> _State:
    """One event. Which transition fires is unpredictable, so each adds 0 or 1 and none branches."""
    b = routine.builder
    after = _State(b.fadd(state.now, wait), dict(state.counts), [], [])
    for j, flow in enumerate(flows):
        hit = b.select(b.fcmp_ordered("==", waits[j], wait), DOUBLE(1), DOUBLE(0))
        for name, change in ((flow.source, b.fsub), (flow.target, b.fadd), (flow.key, b.fadd)):
            if name is not None:
                after.counts[name] = change(after.counts[name], hit)
        place = b.add(b.fptosi(state.used[j], INTEGER), INTEGER(j * WIDTH + DRAWS))
        draw = b.load(b.gep(routine.out, [place]))
        left = b.fsub(state.budgets[j], b.fmul(rates[j], wait))
        after.budgets.append(b.fadd(left, b.fmul(hit, draw)))
        after.used.append(b.fadd(state.used[j], hit))
    return after

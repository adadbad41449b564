"""Exact simulation, event by event.

This is the modified next reaction method (Anderson, A modified next reaction method for simulating
chemical systems with time dependent propensities and delays). It has the law of Gillespie's direct
method, but each transition runs on a Poisson process of its own, keyed by (seed, transition,
event). A small change to a parameter then shifts events instead of reshuffling them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

from trajecta.simulators.base import Array
from trajecta.simulators.engine import Flow
from trajecta.simulators.kernels.formulas import DOUBLE, INTEGER, Routine, apply
from trajecta.simulators.kernels.jit import inline, kernel
from trajecta.simulators.kernels.keyed import exponential, seed_key, subkey
from trajecta.simulators.kernels.network import FINISHED, Network, Outcome, first_bad
from trajecta.simulators.schedule import Seeds

# The work array has a row per transition: its rate, the integrated rate that it has left before it
# fires, how many of its draws are used, and a block of draws for the budgets to come. The last row
# has the time of the latest event and the time at which to stop.
_RATE, _BUDGET, _USED, _DRAWS = range(4)
_NOW, _UNTIL = range(2)
_BLOCK = 64
WIDTH = _DRAWS + _BLOCK

_MOST_EVENTS = 1_000_000_000


@kernel
def exact(
    plain: tuple[Any, ...],
    starts: Array,
    seeds: Seeds,
    table: Array,
    counts: Array,
    times: Array,
    work: Array,
    out: Array,
) -> Outcome:
    """Advance ``counts`` and fill ``out`` (time, output).

    Rates that read the time are refreshed every ``network.step``, which is infinite if none does.
    """
    network = Network(*plain)
    size, step = len(network.sources), network.step
    fired, clock = counts[network.outside + 1 :], work[size]
    clock[_NOW], period, steps, i, reseeded = 0.0, 0, 0, 0, True
    while True:
        for j in range(size):
            if reseeded or work[j, _USED] == _BLOCK:
                if fired[j] > _MOST_EVENTS:
                    return j, clock[_NOW], work[j, _RATE]
                key, done = subkey(seed_key(seeds[period]), j), int(fired[j])
                if reseeded:  # Waits have no memory, so a new seed may simply draw them again.
                    work[j, _BUDGET] = exponential(key, done)
                draws = work[j, _DRAWS:]
                for k in range(len(draws)):
                    draws[k] = exponential(key, done + 1 + k)
                work[j, _USED] = 0.0
        reseeded = False
        pause = min(starts[period + 1], (steps + 1) * step)
        clock[_UNTIL] = min(times[i], pause)
        apply(network.dynamics, counts, table[period], (steps + 0.5) * step, work)
        bad = first_bad(work[:size, _RATE])
        if bad >= 0:
            return bad, clock[_NOW], work[bad, _RATE]
        if _any_spent(work[:size, _USED]):
            continue
        if times[i] <= pause:
            apply(network.outputs, counts, table[period], times[i], out[i])
            i += 1
            if i == len(times):
                return FINISHED
            continue
        for j in range(size):
            work[j, _BUDGET] -= work[j, _RATE] * (pause - clock[_NOW])
        clock[_NOW] = pause
        steps += pause == (steps + 1) * step
        if pause == starts[period + 1]:
            period += 1
            reseeded = seeds[period] != seeds[period - 1]


@inline
def _any_spent(used: Array) -> bool:
    spent = False
    for j in range(len(used)):
        spent |= used[j] == _BLOCK
    return spent


def compile_events(routine: Routine, counts: Sequence[str], flows: Sequence[Flow]) -> int:
    """The address of the loop over events, written out for one model so that it runs in registers.

    It fires the first transition to use up its budget, again and again, until the next event would
    be too late, a rate is impossible or a block of draws is spent.
    """
    b, work = routine.builder, routine.out
    rows, clock = [j * WIDTH for j in range(len(flows))], len(flows) * WIDTH
    until = routine.load(work, clock + _UNTIL)
    first = [routine.load(work, clock + _NOW), *(routine.values[name] for name in counts)]
    first += [routine.load(work, row + column) for column in (_BUDGET, _USED) for row in rows]
    entry, (look, fire, stop) = b.block, (b.append_basic_block() for _ in range(3))
    b.branch(look)

    b.position_at_end(look)
    carried = [b.phi(DOUBLE) for _ in first]
    now, state = carried[0], dict(zip(counts, carried[1:], strict=False))
    budgets, used = carried[-2 * len(rows) : -len(rows)], carried[-len(rows) :]
    rates = routine.evaluate([flow.rate for flow in flows], state)
    magnitude = b.module.declare_intrinsic("llvm.fabs", [DOUBLE])
    waits = [b.call(magnitude, [b.fdiv(*pair)]) for pair in zip(budgets, rates, strict=True)]
    wait = functools.reduce(lambda x, y: b.select(b.fcmp_ordered("<", x, y), x, y), waits)
    then = b.fadd(now, wait)
    tests = [b.fcmp_ordered("<=", then, until)]
    tests += [b.fcmp_ordered("<", count, DOUBLE(_BLOCK)) for count in used]
    tests += [b.fcmp_ordered(">=", rate, DOUBLE(0)) for rate in rates]
    tests += [b.fcmp_ordered("<", functools.reduce(b.fadd, rates), DOUBLE(math.inf))]
    b.cbranch(functools.reduce(b.and_, tests), fire, stop)

    # Which transition fires cannot be predicted, so each adds 0 or 1 rather than branch.
    b.position_at_end(fire)
    moved, new_budgets, new_used = dict(state), [], []
    for j, (flow, row) in enumerate(zip(flows, rows, strict=True)):
        hit = b.select(b.fcmp_ordered("==", waits[j], wait), DOUBLE(1), DOUBLE(0))
        for name, change in ((flow.source, b.fsub), (flow.target, b.fadd), (flow.key, b.fadd)):
            if name is not None:
                moved[name] = change(moved[name], hit)
        draw = b.load(b.gep(work, [b.add(b.fptosi(used[j], INTEGER), INTEGER(row + _DRAWS))]))
        new_budgets.append(b.fadd(b.fsub(budgets[j], b.fmul(rates[j], wait)), b.fmul(hit, draw)))
        new_used.append(b.fadd(used[j], hit))
    following = [then, *moved.values(), *new_budgets, *new_used]
    for value, start, later in zip(carried, first, following, strict=True):
        value.add_incoming(start, entry)
        value.add_incoming(later, fire)
    b.branch(look)

    b.position_at_end(stop)
    routine.store(work, clock + _NOW, now)
    for index, value in enumerate(state.values()):
        routine.store(routine.counts, index, value)
    for column, values in ((_RATE, rates), (_BUDGET, budgets), (_USED, used)):
        for row, value in zip(rows, values, strict=True):
            routine.store(work, row + column, value)
    return routine.finish()

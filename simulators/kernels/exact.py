"""Exact simulation, event by event.

This is the modified next reaction method (Anderson, A modified next reaction method for simulating
chemical systems with time dependent propensities and delays). It has the law of Gillespie's direct
method, but each transition runs on a Poisson process of its own, keyed by (seed, transition,
event). A small change to a parameter then shifts events instead of reshuffling them.
"""

from __future__ import annotations

from typing import Any

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.events import BLOCK, BUDGET, DRAWS, NOW, RATE, UNTIL, USED
from trajecta.simulators.kernels.formulas import apply
from trajecta.simulators.kernels.jit import inline, kernel
from trajecta.simulators.kernels.keyed import Key, exponential, seed_key, subkey
from trajecta.simulators.kernels.network import FINISHED, Network, Outcome, first_bad
from trajecta.simulators.schedule import Seeds

_MOST_EVENTS = 1_000_000_000


@kernel
def exact(
    fields: tuple[Any, ...],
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
    network = Network(*fields)
    size, step = len(network.sources), network.step
    fired, clock = counts[network.outside + 1 :], work[size]
    clock[NOW], period, steps, i, reseeded = 0.0, 0, 0, 0, True
    while True:
        for j in range(size):
            if reseeded or work[j, USED] == BLOCK:
                if fired[j] > _MOST_EVENTS:
                    return j, clock[NOW], work[j, RATE]
                _refill(work[j], subkey(seed_key(seeds[period]), j), int(fired[j]), reseeded)
        reseeded = False
        pause = min(starts[period + 1], (steps + 1) * step)
        clock[UNTIL] = min(times[i], pause)
        apply(network.dynamics, counts, table[period], (steps + 0.5) * step, work)
        bad = first_bad(work[:size, RATE])
        if bad >= 0:
            return bad, clock[NOW], work[bad, RATE]
        if _any_spent(work[:size, USED]):
            continue
        if times[i] <= pause:
            apply(network.outputs, counts, table[period], times[i], out[i])
            i += 1
            if i == len(times):
                return FINISHED
            continue
        for j in range(size):
            work[j, BUDGET] -= work[j, RATE] * (pause - clock[NOW])
        clock[NOW] = pause
        steps += pause == (steps + 1) * step
        if pause == starts[period + 1]:
            period += 1
            reseeded = seeds[period] != seeds[period - 1]


@inline
def _refill(row: Array, key: Key, fired: int, reseeded: bool) -> None:
    if reseeded:  # Waits have no memory, so a new seed may simply draw them again.
        row[BUDGET] = exponential(key, fired)
    draws = row[DRAWS:]
    for k in range(len(draws)):
        draws[k] = exponential(key, fired + 1 + k)
    row[USED] = 0.0


@inline
def _any_spent(used: Array) -> bool:
    spent = False
    for j in range(len(used)):
        spent |= used[j] == BLOCK
    return spent

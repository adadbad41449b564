"""Exact simulation, event by event.

This is the modified next reaction method (Anderson, A modified next reaction method for simulating
chemical systems with time dependent propensities and delays). It has the law of Gillespie's direct
method, but each transition runs on a Poisson process of its own, keyed by (seed, transition,
event). A small change to a parameter then shifts events instead of reshuffling them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.formulas import apply
from trajecta.simulators.kernels.jit import kernel
from trajecta.simulators.kernels.keyed import exponential, seed_key, subkey
from trajecta.simulators.kernels.network import FINISHED, Network, Outcome
from trajecta.simulators.schedule import Seeds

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
    sources, targets, step = network.sources, network.targets, network.step
    size = len(sources)
    fired = counts[network.outside + 1 :]
    rates = work[0]
    budgets = work[1]  # The integrated rate that each transition has left before it fires.
    keys = work[2].view(np.uint64)
    now, period, steps, i, events = 0.0, 0, 0, 0, 0
    while True:
        if now == starts[period] and (period == 0 or seeds[period] != seeds[period - 1]):
            # Waits have no memory, so a new seed may simply draw them again.
            for j in range(size):
                keys[j] = subkey(seed_key(seeds[period]), j)
                budgets[j] = exponential(keys[j], int(fired[j]))
        params = table[period]
        halfway = (steps + 0.5) * step
        pause = min(starts[period + 1], (steps + 1) * step)
        while True:
            apply(network.rates, counts, params, halfway, rates)
            wait, first = math.inf, np.uint32(0)
            for j in range(size):
                if not 0.0 <= rates[j] < math.inf:
                    return j, now, rates[j]
                own = abs(budgets[j] / rates[j])
                first = np.uint32(j) if own < wait else first
                wait = own if own < wait else wait
            until = now + wait
            while times[i] < until and times[i] <= pause:
                apply(network.outputs, counts, params, times[i], out[i])
                i += 1
                if i == len(times):
                    return FINISHED
            if until > pause:
                break
            for j in range(size):
                budgets[j] -= rates[j] * wait
            now = until
            counts[sources[first]] -= 1.0
            counts[targets[first]] += 1.0
            fired[first] += 1.0
            budgets[first] = exponential(keys[first], int(fired[first]))
            events += 1
            if events > _MOST_EVENTS:
                return int(first), now, rates[first]
        for j in range(size):
            budgets[j] -= rates[j] * (pause - now)
        now = pause
        steps += now == (steps + 1) * step
        period += now == starts[period + 1]

"""Binomial tau-leaping whose mean is accurate to second order in the step.

Plain tau-leaping freezes the rates at the start of a step and lets nobody move twice in it, which
slows an epidemic's growth in proportion to the step. Here rates are taken at the expected state
halfway through (Gillespie's estimated midpoint), and people who arrive in a state during a step
are at risk of leaving it for half of that step. Counts stay whole and never fall below zero.
"""

from __future__ import annotations

from typing import Any

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.formulas import apply
from trajecta.simulators.kernels.jit import inline, kernel
from trajecta.simulators.kernels.keyed import Key, seed_key, subkey, uniform
from trajecta.simulators.kernels.network import FINISHED, Network, Outcome, first_bad
from trajecta.simulators.kernels.samplers import binomial, poisson
from trajecta.simulators.schedule import SLACK, Seeds

_MOST_EVENTS = 1e14  # In one step. Beyond it a float soon cannot count single people.


@kernel
def leap(
    fields: tuple[Any, ...],
    starts: Array,
    seeds: Seeds,
    table: Array,
    counts: Array,
    times: Array,
    work: Array,
    out: Array,
) -> Outcome:
    """Advance ``counts`` and fill ``out`` (time, output) from the last step ended by each time.

    Transitions out of one state must be next to each other.
    """
    network = Network(*fields)
    step = network.step
    rates, states = work[0, : len(network.sources)], network.outside + 1
    middle, inflow = work[1, :states], work[2, :states]
    outflow, before = work[3, :states], work[4, :states]
    period, steps = 0, 0
    params = table[0]
    for i in range(len(times)):
        while steps + 1 <= times[i] / step + SLACK:
            while starts[period + 1] / step <= steps + SLACK:
                period += 1
                params = table[period]
            halfway = (steps + 0.5) * step
            apply(network.dynamics, counts, params, halfway, rates)
            bad = first_bad(rates)
            if bad >= 0:
                return bad, halfway, rates[bad]
            _expected_flows(network, rates, inflow, outflow)
            for s in range(len(middle)):
                # Implicit in the outflow, so that a fast exit cannot overshoot zero.
                kept = counts[s] / (counts[s] + 0.5 * outflow[s]) if counts[s] > 0.0 else 1.0
                middle[s] = (counts[s] + 0.5 * inflow[s]) * kept
                before[s] = counts[s]
            apply(network.dynamics, middle, params, halfway, rates)
            for j in range(len(rates)):
                if not rates[j] > 0.0:  # Such as I (I - 1) between whole numbers.
                    rates[j] = 0.0
                elif rates[j] * step > _MOST_EVENTS:
                    return j, halfway, rates[j]
            _expected_flows(network, rates, inflow, outflow)
            key = subkey(seed_key(seeds[period]), steps)
            _fire(network, key, rates, counts, before, middle, inflow, outflow)
            steps += 1
        apply(network.outputs, counts, params, times[i], out[i])
    return FINISHED


@inline
def _expected_flows(network: Network, rates: Array, inflow: Array, outflow: Array) -> None:
    for s in range(len(inflow)):
        inflow[s] = outflow[s] = 0.0
    for j in range(len(rates)):
        outflow[network.sources[j]] += rates[j] * network.step
        inflow[network.targets[j]] += rates[j] * network.step


@inline
def _fire(
    network: Network,
    key: Key,
    rates: Array,
    counts: Array,
    before: Array,
    middle: Array,
    inflow: Array,
    outflow: Array,
) -> None:
    """Draw each transition in turn. ``inflow`` goes from expected to actual as they are drawn."""
    current, chance, left = -1, 0.0, 1.0
    for j in range(len(rates)):
        source, target = network.sources[j], network.targets[j]
        expected = rates[j] * network.step
        if expected == 0.0:
            continue
        if source == network.outside:
            fired = poisson(expected, uniform(key, j))
        elif counts[source] == 0.0:
            fired = 0.0
        else:
            if source != current:
                # A hazard z over a step takes z / (1 + z/2) of those at risk, to second order.
                at_risk = before[source] + 0.5 * max(inflow[source], 0.0)
                chance = at_risk / (counts[source] * (middle[source] + 0.5 * outflow[source]))
                chance = min(chance, 1.0 / outflow[source])
                current, left = source, 1.0
            # The exits from a state are one multinomial draw, taken a binomial at a time.
            share = chance * expected
            fired = binomial(counts[source], share / max(left, share), uniform(key, j))
            left -= share
        counts[source] -= fired
        counts[target] += fired
        counts[network.outside + 1 + j] += fired
        inflow[target] += fired - expected

"""The steps of ``grid_sir``, with the same law as taking turns one by one but without the queue.

Each agent draws the moment of its turn. An infected agent then meets the susceptibles who have
already moved into its new cell, and those who have yet to move out of it. The latter act in the
same step if they are infected. Since an agent's turn does not depend on who infected it, these
chains can be followed in any order. The removed affect nobody, and move only for pictures.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.jit import helper, inline, kernel
from trajecta.simulators.kernels.keyed import Key, below, seed_key, subkey, uniform
from trajecta.simulators.kernels.samplers import normal
from trajecta.simulators.schedule import SLACK, Schedule, Seeds

Indices = NDArray[np.uint32]

SUSCEPTIBLE, INFECTED, RECOVERED, DEAD = 0, 1, 2, 3
_PLACE, _START, _DURATION, _TURN, _CONTACT = range(5)  # Streams of random numbers.
_NOBODY = np.uint32(2**32 - 1)


class _World(NamedTuple):
    neighbours: Indices
    """(cell, 8)."""
    state: NDArray[np.uint8]
    cell: Indices
    recovery: NDArray[np.int32]
    """The step in which each infected agent recovers."""
    early: NDArray[np.bool_]
    """Whether each agent was infected before its turn, in the step in which it was infected."""
    queue: Indices
    """Those agents of this step, numbered on from the ones that began it infected."""
    susceptible: Indices
    infected: Indices
    turn: Indices
    """The moment of each susceptible's turn in this step."""
    first: Indices
    following: Indices
    """With ``first``, linked lists of the susceptibles leaving (0) and entering (1) each cell."""


def simulate(schedule: Schedule, times: Array, pictures: NDArray[np.int32] | None) -> Array:
    """Susceptible, infected, removed and dead, (time, 4). Fills ``pictures`` (time, 3, cell)."""
    agents, width, height = (int(value) for value in schedule.params[0, -3:])
    world = _World(
        neighbours=_neighbours(width, height),
        state=np.zeros(agents, np.uint8),
        cell=np.empty(agents, np.uint32),
        recovery=np.empty(agents, np.int32),
        early=np.zeros(agents, np.bool_),
        queue=np.empty(agents, np.uint32),
        susceptible=np.empty(agents, np.uint32),
        infected=np.empty(agents, np.uint32),
        turn=np.empty(agents, np.uint32),
        first=np.empty((width * height, 2), np.uint32),
        following=np.empty((agents, 2), np.uint32),
    )
    out = np.empty((len(times), 4))
    if pictures is None:
        pictures = np.empty((0, 0, 0), np.int32)
    _simulate(world, *schedule, times, out, pictures)
    return out


@functools.lru_cache(maxsize=4)
def _neighbours(width: int, height: int) -> Indices:
    cells = np.arange(width * height, dtype=np.uint32).reshape(height, width)
    shifts = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
    return np.stack([np.roll(cells, shift, (0, 1)).ravel() for shift in shifts], axis=1)


@kernel
def _simulate(
    world: _World,
    starts: Array,
    seeds: Seeds,
    table: Array,
    times: Array,
    out: Array,
    pictures: NDArray[np.int32],
) -> None:
    agents, drawing = len(world.state), len(pictures) > 0
    infected = _start(world, seed_key(seeds[0]), table[0])
    susceptible, listed = agents - infected, agents
    step, period, dead = 0, 0, 0
    for i in range(len(times)):
        while step + 1 <= times[i] + SLACK and (infected > 0 or drawing):
            while starts[period + 1] <= step + SLACK:
                period += 1
            key = seed_key(seeds[period])
            turns = subkey(subkey(key, _TURN), step)
            if drawing:
                _move_recovered(world, turns)
            listed = _move_susceptible(world, turns, listed)
            infected, caught, died = _spread(world, key, turns, step, table[period], infected)
            susceptible -= caught
            dead += died
            step += 1
        out[i, 0], out[i, 1] = susceptible, infected
        out[i, 2], out[i, 3] = agents - susceptible - infected, dead
        if drawing:
            for agent in range(agents):
                pictures[i, min(world.state[agent], RECOVERED), world.cell[agent]] += 1


@inline
def _start(world: _World, key: Key, params: Array) -> int:
    """Place the agents and infect some. Gives the number infected."""
    infected = 0
    for agent in range(len(world.state)):
        world.cell[agent] = below(subkey(key, _PLACE), agent, len(world.neighbours))
        world.susceptible[agent] = agent
        if uniform(subkey(key, _START), agent) < params[4]:
            world.state[agent] = INFECTED
            world.recovery[agent] = _duration(key, agent, params[2], params[3])
            world.infected[infected] = agent
            infected += 1
    return infected


@helper
def _duration(key: Key, agent: int, mean: float, sd: float) -> int:
    return int(mean + sd * normal(uniform(subkey(key, _DURATION), agent)))


@inline
def _draw(turns: Key, agent: int) -> tuple[np.uint32, np.uint32, float]:
    """An agent's moment in a step, its direction, and a uniform number that decides its death."""
    bits = subkey(turns, agent)
    fate = float(np.uint32(bits) >> np.uint32(3)) * 2.0**-29
    return np.uint32(bits >> np.uint64(32)), np.uint32(bits & np.uint64(7)), fate


@inline
def _move_recovered(world: _World, turns: Key) -> None:
    for agent in range(len(world.state)):
        if world.state[agent] == RECOVERED:
            world.cell[agent] = world.neighbours[world.cell[agent], _draw(turns, agent)[1]]


@inline
def _move_susceptible(world: _World, turns: Key, listed: int) -> int:
    """Move the susceptibles and list them by cell. Gives how many there are."""
    first, following, susceptible = world.first, world.following, world.susceptible
    for cell in range(len(first)):
        first[cell, 0] = first[cell, 1] = _NOBODY
    kept = 0
    for k in range(listed):
        agent = susceptible[k]
        susceptible[kept] = agent
        kept += world.state[agent] == SUSCEPTIBLE
    for k in range(kept):
        agent = susceptible[k]
        world.turn[agent], direction, _ = _draw(turns, agent)
        origin = world.cell[agent]
        world.cell[agent] = destination = world.neighbours[origin, direction]
        following[agent, 0], following[agent, 1] = first[origin, 0], first[destination, 1]
        first[origin, 0] = first[destination, 1] = agent
    return kept


@inline
def _spread(
    world: _World, key: Key, turns: Key, step: int, params: Array, count: int
) -> tuple[int, int, int]:
    """The turns of the infected. Gives how many are infected after, were caught, and died."""
    ptrans, death_rate, mean, sd = params[0], params[1], params[2], params[3]
    state, infected = world.state, world.infected
    contacts = subkey(subkey(key, _CONTACT), step)
    before, queued, k, died = count, count, 0, 0
    while k < queued:
        agent = world.queue[k] if k >= before else infected[k]
        turn, direction, fate = _draw(turns, agent)
        if k < before:  # The rest have moved already, as susceptibles.
            world.cell[agent] = world.neighbours[world.cell[agent], direction]
        k += 1
        if fate < death_rate or step >= world.recovery[agent]:
            state[agent] = DEAD if fate < death_rate else RECOVERED
            died += fate < death_rate
            continue
        meetings = subkey(contacts, agent)
        for entering in range(2):
            other = world.first[world.cell[agent], entering]
            while other != _NOBODY:
                present = (world.turn[other] < turn) == entering
                if present & (uniform(meetings, other) < ptrans):
                    if state[other] == SUSCEPTIBLE:
                        state[other] = INFECTED
                        world.recovery[other] = step + _duration(key, other, mean, sd)
                        infected[count] = other
                        count += 1
                    if not entering and not world.early[other]:
                        world.early[other] = True
                        world.queue[queued] = other
                        queued += 1
                other = world.following[other, entering]
    kept = 0
    for k in range(count):
        infected[kept] = agent = infected[k]
        kept += state[agent] == INFECTED
    return kept, count - before, died

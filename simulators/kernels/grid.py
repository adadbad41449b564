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


class _World(NamedTuple):
    neighbours: Indices
    """(cell, 8)."""
    state: NDArray[np.uint8]
    cell: Indices
    recovery: NDArray[np.int32]
    """The step in which each infected agent recovers."""
    susceptible: Indices
    """In their own order. Sorting them from the last step's order by cell is slower."""
    infected: Indices
    acting: NDArray[np.bool_]
    """Whether each agent has had, or is queued for, a turn as one of the infected."""
    queue: Indices
    """Those infected in this step before their turn. Between steps it is spare room."""
    occupants: Indices
    """(2, agent): the susceptibles in order of cell, before and after a step's moves."""
    bounds: Indices
    """(2, cell + 2): where each cell begins in ``occupants``. The two rows swap roles each step."""


def simulate(schedule: Schedule, times: Array, pictures: NDArray[np.int32] | None) -> Array:
    """Susceptible, infected, removed and dead, (time, 4). Fills ``pictures`` (time, 3, cell)."""
    agents, width, height = (int(value) for value in schedule.params[0, -3:])
    world = _World(
        neighbours=_neighbours(width, height),
        state=np.zeros(agents, np.uint8),
        cell=np.empty(agents, np.uint32),
        recovery=np.empty(agents, np.int32),
        susceptible=np.empty(agents, np.uint32),
        infected=np.empty(agents, np.uint32),
        acting=np.zeros(agents, np.bool_),
        queue=np.empty(agents, np.uint32),
        occupants=np.empty((2, agents), np.uint32),
        bounds=np.empty((2, width * height + 2), np.uint32),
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
    susceptible, step, period, dead = agents - infected, 0, 0, 0
    for i in range(len(times)):
        while step + 1 <= times[i] + SLACK and (infected > 0 or drawing):
            while starts[period + 1] <= step + SLACK:
                period += 1
            key = seed_key(seeds[period])
            turns = subkey(subkey(key, _TURN), step)
            if drawing:
                _move_recovered(world, turns)
            _move_susceptible(world, turns, step % 2)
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
    infected, susceptible = 0, 0
    for agent in range(len(world.state)):
        world.cell[agent] = below(subkey(key, _PLACE), agent, len(world.neighbours))
        if uniform(subkey(key, _START), agent) < params[4]:
            world.state[agent] = INFECTED
            world.recovery[agent] = _duration(key, np.uint32(agent), params)
            world.infected[infected] = agent
            infected += 1
        else:
            world.susceptible[susceptible] = agent
            susceptible += 1
    _sort(world.susceptible[:susceptible], world.cell, world.occupants[0], world.bounds[0])
    return infected


@helper
def _duration(key: Key, agent: np.uint32, params: Array) -> int:
    return int(params[2] + params[3] * normal(uniform(subkey(key, _DURATION), agent)))


@inline
def _draw(turns: Key, agent: np.uint32) -> tuple[np.uint32, np.uint32, float]:
    """An agent's moment in a step, its direction, and a uniform number that decides its death."""
    bits = subkey(turns, agent)
    fate = float(np.uint32(bits) >> np.uint32(3)) * 2.0**-29
    return np.uint32(bits >> np.uint64(32)), np.uint32(bits & np.uint64(7)), fate


@helper
def _sort(agents: Indices, cell: Indices, occupants: Indices, bounds: Indices) -> None:
    """A counting sort by cell."""
    for place in range(len(bounds)):
        bounds[place] = 0
    counts, cursors = bounds[2:], bounds[1:]
    for agent in agents:
        counts[cell[agent]] += 1
    for place in range(len(counts)):
        counts[place] += cursors[place]
    for agent in agents:
        slot = cursors[cell[agent]]
        cursors[cell[agent]] = slot + 1
        occupants[slot] = agent


@inline
def _move_recovered(world: _World, turns: Key) -> None:
    for agent in range(len(world.state)):
        if world.state[agent] == RECOVERED:
            direction = _draw(turns, np.uint32(agent))[1]
            world.cell[agent] = world.neighbours[world.cell[agent], direction]


@inline
def _move_susceptible(world: _World, turns: Key, before: int) -> None:
    movers, directions, count = world.susceptible, world.queue, 0
    for agent in movers[: world.bounds[before, -1]]:
        movers[np.uint32(count)] = agent
        world.acting[agent] = caught = world.state[agent] != SUSCEPTIBLE
        count += not caught
    for k in range(count):  # A loop of its own, so that it can use vector instructions.
        directions[k] = _draw(turns, movers[k])[1]
    for k in range(count):
        world.cell[movers[k]] = world.neighbours[world.cell[movers[k]], directions[k]]
    _sort(movers[:count], world.cell, world.occupants[1 - before], world.bounds[1 - before])


@inline
def _spread(
    world: _World, key: Key, turns: Key, step: int, params: Array, count: int
) -> tuple[int, int, int]:
    """The turns of the infected. Gives how many are infected after, were caught, and died."""
    ptrans, death_rate = params[0], params[1]
    state, infected = world.state, world.infected
    contacts = subkey(subkey(key, _CONTACT), step)
    before, queued, k, died = count, count, 0, 0
    while k < queued:
        agent = infected[k] if k < before else world.queue[k]
        turn, direction, fate = _draw(turns, agent)
        if k < before:  # The rest have moved already, as susceptibles.
            world.cell[agent] = world.neighbours[world.cell[agent], direction]
        k += 1
        if fate < death_rate or step >= world.recovery[agent]:
            state[agent] = DEAD if fate < death_rate else RECOVERED
            died += fate < death_rate
            continue
        meetings, cell = subkey(contacts, agent), world.cell[agent]
        for moved in range(2):
            row = (step + moved) & 1
            for slot in range(world.bounds[row, cell], world.bounds[row, cell + 1]):
                other = world.occupants[row, np.uint32(slot)]
                if uniform(meetings, other) >= ptrans or (_draw(turns, other)[0] < turn) != moved:
                    continue
                if state[other] == SUSCEPTIBLE:
                    state[other] = INFECTED
                    world.recovery[other] = step + _duration(key, other, params)
                    infected[count] = other
                    count += 1
                if not moved and not world.acting[other]:
                    world.acting[other] = True
                    world.queue[queued] = other
                    queued += 1
    kept = 0
    for agent in infected[:count]:
        infected[kept] = agent
        kept += state[agent] == INFECTED
    return kept, count - before, died

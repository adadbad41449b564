"""Agents who wander on a grid, the model of the blog post Surrogate modeling for SEIR dynamics.

In each step the living agents take turns in a fresh random order. On its turn an agent

1. if infected, dies with probability ``death_rate``, and recovers if its illness has run its time;
2. moves to one of the eight cells around it, on a torus;
3. if still infected, infects each susceptible in its new cell with probability ``ptrans``.

Time t is the state after t steps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trajecta.simulators.base import Array, Change, Reseed
from trajecta.simulators.digest import module_digest
from trajecta.simulators.model import Model, ModelParameter
from trajecta.simulators.schedule import Schedule

PARAMETERS = {
    "ptrans": ModelParameter(0.1, 0, 1),
    "death_rate": ModelParameter(0.05, 0, 1),
    "recovery_days": ModelParameter(21, 0, 1e6),
    "recovery_sd": ModelParameter(4, 0, 1e6),
    "p_infected_initial": ModelParameter(0.0002, 0, 1, constant=True),
    "population": ModelParameter(20_000, 1, 1e8, integer=True, constant=True),
    "width": ModelParameter(80, 3, 10_000, integer=True, constant=True),
    "height": ModelParameter(30, 3, 10_000, integer=True, constant=True),
}


def _run(schedule: Schedule, times: Array, pictures: NDArray[np.int32] | None = None) -> Array:
    from trajecta.simulators.kernels.grid import simulate

    return simulate(schedule, times, pictures)


def cells(
    params: Mapping[str, float],
    seed: int,
    times: ArrayLike,
    *,
    reseed: Reseed | None = None,
    changes: Sequence[Change] = (),
) -> dict[str, NDArray[np.int32]]:
    """The run that ``builtin("grid_sir")`` gives for the same arguments, cell by cell.

    Args:
        params: Values by name. One left out takes its default.
        seed: Fixes all randomness.
        times: Increasing numbers of steps, ``(times,)``.
        reseed: A switch to a second seed.
        changes: New values of parameters from given times on.

    Returns:
        Counts of ``susceptible``, ``infected`` and ``removed``, each ``(times, height, width)``.
    """
    MODEL.validate(params, times)
    schedule = MODEL.schedule(params, seed, reseed=reseed, changes=changes)
    grid_times = np.array(times, np.float64)
    width, height = schedule.params[0, -2:].astype(int)
    pictures = np.zeros((len(grid_times), 3, height * width), np.int32)
    _run(schedule, grid_times, pictures)
    return {
        name: pictures[:, state].reshape(-1, height, width)
        for state, name in enumerate(MODEL.outputs)
    }


MODEL = Model(
    name="grid_sir",
    digest=module_digest(__name__),
    parameters=PARAMETERS,
    offered={
        "susceptible": "level",
        "infected": "level",
        "removed": "level",
        "deaths": "cumulative",
    },
    selected=("susceptible", "infected", "removed"),
    run=_run,
    pictures=cells,
    default_times=range(101),
)

"""The parameters and seed in force at each time of a run, as the kernels read them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trajecta.simulators.base import Array

Seeds = NDArray[np.uint64]

SLACK = 1e-9
"""A time within this fraction of a step of its end counts as that end, as 0.3 must for 3 x 0.1."""


class Schedule(NamedTuple):
    """A run cut into periods by its changes and its second seed.

    The first period starts at 0 and sets the initial state. A later one may start at 0 too.
    """

    starts: Array
    """(period + 1,), ending in infinity."""
    seeds: Seeds
    """(period,)."""
    params: Array
    """(period, parameter), in the order of the model's table of parameters."""

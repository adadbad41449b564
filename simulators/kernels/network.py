"""What the two compartment solvers share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trajecta.simulators.base import Array
from trajecta.simulators.kernels.jit import inline

Outcome = tuple[int, float, float]
"""The transition whose rate was impossible or ran away, the time and that rate; or `FINISHED`."""

FINISHED = (-1, 0.0, 0.0)


class Network(NamedTuple):
    """Transitions between states.

    The solvers keep one vector of counts: each state, then "outside" (where births come from and
    exits go), then how often each transition has fired.
    """

    sources: NDArray[np.uint32]
    targets: NDArray[np.uint32]
    outside: int
    dynamics: int
    """The address of the formulas for the rates, or for an exact run of its loop over events."""
    outputs: int
    """The address of the formulas for the outputs."""
    step: float


@inline
def first_bad(rates: Array) -> int:
    """The first rate that is negative, infinite or NaN, or -1."""
    for j in range(len(rates)):
        if not 0.0 <= rates[j] < math.inf:
            return j
    return -1

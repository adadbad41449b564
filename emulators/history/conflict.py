"""Why a region is empty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trajecta.emulators.gp import Array
from trajecta.emulators.history.wave import Wave

# The search stops close to the least implausible point, not on it.
NEARLY = 0.9


@dataclass(frozen=True)
class Miss:
    """A target that holds the least implausible point back."""

    output: int
    emulated: float
    implausibility: float


@dataclass(frozen=True)
class Conflict:
    misses: Sequence[Miss]
    """The worst first."""
    mode_absent: bool
    """Whether it also counts that the mode nearest to the targets hardly occurs there."""


def find_conflict(waves: Sequence[Wave], nearest: Array) -> Conflict:
    """The targets that cannot all be met, given the least implausible point ``nearest`` (d,).

    No move from that point helps one of the targets that bind there without harming another, so
    they are the ones in conflict. Those of earlier waves bind where it lies on their region's edge.
    """
    x, last = nearest[None], waves[-1]
    mode = int(last.by_mode(x).argmin())
    edge = NEARLY * last.criteria.cutoff
    scores = np.max([wave.by_target(x)[wave.by_mode(x).argmin(), 0] for wave in waves], axis=0)
    misses = [
        Miss(int(i), float(last.emulators.moments[mode][i].mean(x).value[0]), float(scores[i]))
        for i in np.argsort(-scores)
        if scores[i] > edge
    ]
    return Conflict(misses, mode_absent=bool(last.rarity(x)[mode, 0] > edge))

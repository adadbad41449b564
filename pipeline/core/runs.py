"""Runs on their way to the store: asked for, then finished."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
RunIds = NDArray[np.intp]
Seeds = NDArray[np.int64]

DESIGN = 0
"""The stage of the space-filling design. Later designs, such as waves, count up from 1."""
PROPOSED = -1
"""The stage of a run chosen for its own seed. It is no fair replicate, so summaries omit it."""


class Status(IntEnum):
    UNUSED = 0
    PLANNED = 1
    DONE = 2
    FAILED = 3


@dataclass(frozen=True, eq=False)
class Jobs:
    """Runs that a method asks for: ``x`` (n, d) in the parameters' own units, ``seeds`` (n,).

    ``stage`` is 0 for the design, counts up for later ones, and is -1 if seeds were chosen.
    """

    x: Array
    seeds: Seeds
    stage: int = DESIGN

    def __post_init__(self) -> None:
        if self.x.ndim != 2 or self.seeds.shape != (len(self.x),):
            raise ValueError(
                f"Expected x (n, d) and seeds (n,), got {self.x.shape} and {self.seeds.shape}."
            )
        if not np.isfinite(self.x).all() or (self.seeds < 0).any():
            raise ValueError("Expected finite x and seeds of 0 or more.")

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, which: slice | NDArray[np.bool_] | RunIds) -> Jobs:
        return Jobs(self.x[which], self.seeds[which], self.stage)


@dataclass(frozen=True, eq=False)
class FinishedRuns:
    """Finished runs. A run failed if its error is not empty, and its values are then NaN."""

    runs: RunIds
    started: Array
    duration: Array
    worker: str
    errors: list[str]
    values: Mapping[str, Array] = field(default_factory=dict)
    """Per output, ``(runs, times)``."""
    staged: Mapping[str, Path] = field(default_factory=dict)
    """In place of `values` when the runs fill a chunk: per output, that chunk's file."""


def fingerprints(*tables: NDArray[np.float64] | NDArray[np.int64]) -> NDArray[np.uint64]:
    """A 64-bit hash of each row of some ``(n,)`` or ``(n, k)`` tables, for finding equal runs."""
    state = np.zeros(len(tables[0]), np.uint64)
    for table in tables:
        for column in np.atleast_2d(table.T):
            # Adding zero makes a contiguous copy, and turns -0.0 into 0.0.
            state ^= (column + 0).view(np.uint64)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                state ^= state >> np.uint64(31)
                state = state * np.uint64(multiplier) + np.uint64(1)
    return state


def firsts(keys: NDArray[np.integer]) -> RunIds:
    """The place of each key's first appearance, in rising order."""
    return np.sort(np.unique(keys, return_index=True)[1])

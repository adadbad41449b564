"""Telling from stored runs that a simulator makes no use of its seed."""

from __future__ import annotations

import numpy as np

from trajecta.pipeline.core.runs import Status, fingerprints
from trajecta.pipeline.store.table import RunTable

FIRST_RUNS = 2000
FEWEST_POINTS = 3
"""Outbreaks that die out at once look alike, so several distinct courses must each be repeated."""


def ignores_seed(table: RunTable) -> bool:
    """Whether every point that was run on several seeds gave the very same values on all."""
    runs = table.having(Status.DONE)[:FIRST_RUNS]
    _, point, counts = np.unique(fingerprints(table.x[runs]), False, True, True)
    runs = runs[counts[point] > 1]
    if not len(runs):
        return False
    courses = fingerprints(*(table.trajectories(name, runs) for name in table.outputs))
    pairs = np.unique(np.column_stack([fingerprints(table.x[runs]), courses]), axis=0)
    return len(pairs) == np.sum(counts > 1) and len(np.unique(courses)) >= FEWEST_POINTS

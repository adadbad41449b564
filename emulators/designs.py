"""Space-filling designs in the unit cube. Each gives ``(points, inputs)``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

if TYPE_CHECKING:
    from trajecta.emulators.gp import Array

# Past this size the closest pair hardly matters, and the matrix of distances would be large.
LARGEST_OPTIMISED = 2000


def maximin_latin_hypercube(points: int, inputs: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube whose closest points are pushed apart by swapping coordinates.

    It lowers Morris and Mitchell's criterion, the sum over pairs of distance to the power -16.
    """
    design = (_shuffled_cells(points, inputs, rng) + rng.random((points, inputs))) / points
    if not 2 < points <= LARGEST_OPTIMISED or inputs == 1:
        return design

    def crowding(rows: list[int]) -> Array:
        squared = cdist(design[rows], design, "sqeuclidean")
        squared[np.arange(len(rows)), rows] = np.inf
        terms: Array = squared**-8
        return terms

    terms = crowding(list(range(points)))
    for step in range(min(50 * points, 4000)):
        # Updating the totals in place would lose the small terms to rounding.
        if step % max(points // 50, 1) == 0:
            totals = terms.sum(axis=1)
            crowded = rng.choice(points, size=max(points // 50, 1), p=totals / totals.sum())
        first = int(crowded[step % len(crowded)])
        pair = [first, (first + int(rng.integers(1, points))) % points]
        column = int(rng.integers(inputs))
        design[pair, column] = design[pair[::-1], column]
        proposed = crowding(pair)
        if proposed.sum() < terms[pair].sum():
            terms[pair], terms[:, pair] = proposed, proposed.T
        else:
            design[pair, column] = design[pair[::-1], column]
    return design


def symmetric_latin_hypercube(points: int, inputs: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube that holds ``1 - x`` with every ``x``: the most spread of several drawn.

    See Ye, Li and Sudjianto, Algorithmic construction of optimal symmetric Latin hypercube designs.
    """

    def draw() -> Array:
        half = (_shuffled_cells(points // 2, inputs, rng) + 0.5) / points
        half = np.where(rng.random(half.shape) < 0.5, half, 1 - half)
        return np.vstack([half, np.full((points % 2, inputs), 0.5), 1 - half])

    tries = 100 if points <= LARGEST_OPTIMISED else 1
    return max((draw() for _ in range(tries)), key=_closest_pair)


def sobol(points: int, inputs: int, rng: np.random.Generator) -> Array:
    """The start of a scrambled Sobol sequence, so a larger design holds every smaller one."""
    from scipy.stats import qmc  # A second to import, which the other designs can spare.

    design: Array = qmc.Sobol(inputs, rng=rng).random_base2((points - 1).bit_length())
    return design[:points]


def _shuffled_cells(points: int, inputs: int, rng: np.random.Generator) -> Array:
    return rng.permuted(np.tile(np.arange(points, dtype=np.float64)[:, None], inputs), axis=0)


def _closest_pair(design: Array) -> float:
    return float(KDTree(design).query(design, k=[2])[0].min())

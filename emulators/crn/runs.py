"""The input of a common-random-number GP: a point and a seed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp import Array

Seeds = NDArray[np.int64]

NEW_SEED = -1
"""Stands for a seed that has never been run."""


@dataclass(frozen=True, eq=False)
class Runs:
    """The inputs of n runs. They can be indexed, and joined with ``+``.

    Args:
        x: Points of the unit cube, ``(n, d)``.
        seeds: Integers ``(n,)``, which are only labels.
    """

    x: Array
    seeds: Seeds

    def __post_init__(self) -> None:
        if self.x.ndim != 2 or self.seeds.shape != (len(self.x),):
            raise ValueError(
                f"Expected x (n, d) and seeds (n,), got {self.x.shape} and {self.seeds.shape}."
            )

    @classmethod
    def on_new_seed(cls, x: Array) -> Runs:
        """Returns a run at each point of ``x`` (n, d), all with the seed `NEW_SEED`."""
        return cls(x, np.full(len(x), NEW_SEED))

    @classmethod
    def none(cls, inputs: int) -> Runs:
        """Returns no runs, with ``x`` of shape ``(0, inputs)``."""
        return cls.on_new_seed(np.empty((0, inputs)))

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, which: slice | NDArray[Any]) -> Runs:
        return Runs(self.x[which], self.seeds[which])

    def __add__(self, other: Runs) -> Runs:
        return Runs(np.vstack([self.x, other.x]), np.concatenate([self.seeds, other.seeds]))

    def same_seed(self, other: Runs) -> NDArray[np.bool_]:
        """Returns which runs share a seed with each of ``other``, ``(len(self), len(other))``."""
        same: NDArray[np.bool_] = self.seeds[:, None] == other.seeds
        return same

    def among(self, other: Runs) -> NDArray[np.bool_]:
        """Returns which runs ``(n,)`` are in ``other`` too. A run on a new seed never is."""
        other = other[np.isin(other.seeds, self.seeds) & (other.seeds != NEW_SEED)]
        mine, theirs = np.nonzero(self.same_seed(other))
        equal = (np.abs(self.x[mine] - other.x[theirs]) < 1e-9).all(axis=1)
        return np.isin(np.arange(len(self)), mine[equal])

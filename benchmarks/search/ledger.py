"""The runs that one method makes against one truth."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from benchmarks.search.problems import Problem, distance
from trajecta.emulators.gp import Array


class BudgetSpent(Exception):
    pass


@dataclass
class Ledger:
    """Does the runs for one method against one truth, and keeps the score."""

    problem: Problem
    truth: int
    budget: int
    seeds: list[int] = field(default_factory=list)
    distances: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.true_x, self.observed = self.problem.truth(self.truth)
        self.inputs = len(self.problem.space)
        self.rng = np.random.default_rng([self.truth, 1])
        self._next_seed = 2**30 + 100_000 * self.truth

    @property
    def left(self) -> int:
        return self.budget - len(self.seeds)

    def new_seed(self) -> int:
        self._next_seed += 1
        return self._next_seed

    def run(self, unit: Array, seed: int) -> Array:
        if not self.left:
            raise BudgetSpent
        simulated = self.problem.simulate(unit, seed)
        self.seeds.append(seed)
        self.distances.append(distance(simulated, self.observed))
        return simulated

    def try_new_seed(self, unit: Array) -> float:
        self.run(unit, self.new_seed())
        return self.distances[-1]

    def score(self) -> tuple[int, int, float]:
        """Matching runs, distinct seeds among them, and the best distance."""
        matched = np.array(self.seeds)[np.array(self.distances) <= self.problem.tolerance]
        return len(matched), len(set(matched)), min(self.distances)

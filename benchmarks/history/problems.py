"""The two examples of hmer's vignette, from its own files or from our simulators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import exprel

from benchmarks.common import real_data
from trajecta.emulators.gp import Array
from trajecta.emulators.history import TrainingRuns
from trajecta.simulators import builtin


@dataclass(frozen=True)
class Example:
    model: str
    ranges: dict[str, tuple[float, float]]
    outputs: tuple[str, ...]
    times: tuple[float, ...]

    def from_unit(self, unit: Array) -> Array:
        low, high = np.array(list(self.ranges.values())).T
        values: Array = low + unit * (high - low)
        return values

    def read(self, file: str) -> TrainingRuns:
        """One of hmer's tables, whose columns are in the same order as ours."""
        x, y = np.hsplit(pd.read_csv(real_data(file)).to_numpy(float), [len(self.ranges)])
        low, high = np.array(list(self.ranges.values())).T
        return TrainingRuns.of((x - low) / (high - low), y)

    def simulate(self, unit: Array, rng: np.random.Generator) -> Array:
        """One run at each row, output by output and time by time."""
        model, times, rows = builtin(self.model), np.array(self.times), []
        for x, seed in zip(self.from_unit(unit), rng.integers(2**31, size=len(unit)), strict=True):
            run = model(dict(zip(self.ranges, x, strict=True)), int(seed), times)
            rows.append(np.concatenate([run[name] for name in self.outputs]))
        return np.array(rows, dtype=float)

    def runs(
        self, points: Array, replicates: int | list[int], rng: np.random.Generator
    ) -> TrainingRuns:
        x = np.repeat(points, replicates, axis=0)
        return TrainingRuns.of(x, self.simulate(x, rng))


BIRTH_DEATH = Example(
    "birth_death", {"birth": (0, 0.08), "death": (0.04, 0.13)}, ("population",), (15.0,)
)
SIRS = Example(
    "sirs",
    {"infection": (0.1, 0.8), "recovery": (0, 0.5), "waning": (0, 0.05)},
    ("infected", "recovered"),
    (10.0, 25.0, 50.0),
)


def birth_death_moments(unit: Array) -> tuple[Array, Array]:
    """The exact mean and variance at time 15 of a population that starts at 100."""
    birth, death = BIRTH_DEATH.from_unit(unit).T
    growth = 15 * (birth - death)
    return 100 * np.exp(growth), 100 * np.exp(growth) * 15 * (birth + death) * exprel(growth)


def takes_off(y: Array) -> NDArray[np.bool_]:
    """Whether I + R ever exceeds 50. This scores the emulators, and they are not told of it."""
    return np.asarray((y[:, :3] + y[:, 3:]).max(axis=1) > 50)


def rmse(estimates: Array, truth: Array) -> float:
    return float(np.sqrt(np.mean((estimates - truth) ** 2)))

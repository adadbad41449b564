"""A series' stated noise, as a likelihood of emulated curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from trajecta.emulators.calibration import Summaries
from trajecta.emulators.sampling import LogNormal, Prior
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.observations import Series
from trajecta.pipeline.observations.noise import Noise

NEARLY_NONE = 0.01
"""An emulator cannot tell a smaller share of one count from none, so none is never expected."""


def suited(series: Series) -> Array:
    """The simulated values that suit the data best: the data, unless a user's function differs."""
    return series.noise.centre if series.noise else series.values


@dataclass(frozen=True, eq=False)
class StatedNoise:
    """``x`` (k, d) is in the unit cube of ``space``, and ``own`` holds an estimated spread."""

    noise: Noise
    space: Space
    unknowns: Mapping[str, Prior]
    resolution: Array
    low: Array | float
    high: Array | float
    """With ``low``, the range to which an emulated value is kept."""

    @classmethod
    def of(cls, output: str, noise: Noise, space: Space, runs: Summaries) -> StatedNoise:
        name = noise.unknown.removeprefix(f"{output}_")
        unknowns = {name: LogNormal(*noise.prior)} if noise.prior else {}
        resolution, values = _resolution(noise), noise.centre
        least, most = min(map(np.min, runs.runs)), max(map(np.max, runs.runs))
        margin = NEARLY_NONE * np.minimum(resolution, np.abs(values).max() or 1)
        own = noise.family == "own"
        signed = noise.family == "normal" or (own and least < 0)
        shares = noise.family == "binomial" or (own and max(most, values.max()) <= 1)
        low, high = -np.inf if signed else margin, 1 - margin if shares else np.inf
        return cls(noise, space, unknowns, resolution, low, high)

    def log_density(self, expected: Array, x: Array, own: Array) -> Array:
        return self.noise.log_likelihood(expected.clip(self.low, self.high), self._params(x, own))

    def variance(self, expected: Array, x: Array, own: Array) -> Array:
        if self.noise.family == "lognormal":  # That of the log, carried back by its slope.
            return np.square(expected * self.noise.spreads(self._params(x, own)))
        if self.noise.family == "binomial":
            expected = np.minimum(expected, 1 - self.resolution)
        return self.noise.variance(expected, self._params(x, own))

    def working_values(self, expected: Array) -> Array:
        if self.noise.family != "lognormal":
            return self.noise.centre
        median = np.maximum(expected, self.resolution)
        return np.asarray(median * (1 + np.log(self.noise.observed / median)))

    def draw(self, expected: Array, x: Array, own: Array, rng: np.random.Generator) -> Array:
        """Data as they might have been, ``(k, n)``."""
        return self.noise.quantile(rng.random(expected.shape), expected, self._params(x, own))

    def _params(self, x: Array, own: Array) -> dict[str, Array]:
        if self.unknowns:
            return {self.noise.unknown: own[:, 0]}
        used = self.noise.parameter or self.noise.own
        return self.space.columns(self.space.from_unit(x)) if used else {}


def _resolution(noise: Noise) -> Array:
    values = noise.centre
    if noise.out_of is not None:
        return np.asarray(1 / noise.out_of.clip(min=2))
    if noise.family in ("normal", "own"):
        sds: Array = np.sqrt(noise.variance(values[None])[0])
        return sds
    return np.full(len(values), NEARLY_NONE * values.min() if noise.family == "lognormal" else 1.0)

"""Predicted epidemic curves: the shapes that they may take, and their landmarks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from trajecta.emulators.gp import Array
from trajecta.emulators.links import Link

Kind = Literal["new", "cumulative", "level"]

DEVIATE_90 = 1.6448536269514722
"""The half-width of a normal's central 90% interval, in sds."""


@dataclass(frozen=True, eq=False)
class Band:
    """A median and its 90% interval on the output's own scale, all ``(points, curves, times)``."""

    value: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Response:
    """An output as an emulator sees it."""

    times: Array
    kind: Kind
    link: Link

    def natural(self, linked: Array) -> Array:
        """Curves ``(..., times)`` on the output's own scale. A cumulative one never falls."""
        values = self.link.inverse(linked)
        return np.maximum.accumulate(values, axis=-1) if self.kind == "cumulative" else values

    def band(self, mean: Array, sd: Array) -> Band:
        """From normal beliefs on the link's scale about curves that are known to rise along axis 1.

        Sorting never takes an estimate further from a truth that is in order.
        """
        edges = (mean + deviate * sd for deviate in (0.0, -DEVIATE_90, DEVIATE_90))
        return Band(*(self.natural(np.sort(edge, axis=1)) for edge in edges))


@dataclass(frozen=True, eq=False)
class Curves:
    """Posterior draws of one output, a row for each draw of the unknowns."""

    emulator: Array
    """The calibrated simulator η on the output's own scale, ``(draws, times)``."""
    discrepancy: Array
    """δ on the link's scale, ``(draws, times)``."""
    epidemic: Array
    """η + δ on the output's own scale, ``(draws, times)``."""
    replicated: Array
    """The data as they might have been, error included, ``(draws, observations)``."""


def landmarks(curves: Array, times: Array, kind: Kind) -> dict[str, Array]:
    """``peak_time``, ``peak_size`` and, unless they are a level, ``total`` of curves (..., times).

    The peak of a count is the period with the most new events per unit of time, and its size is
    that period's count. What a cumulative curve holds at time 0 belongs to no period.
    """
    heights = np.diff(curves, prepend=0.0) if kind == "cumulative" else curves
    lengths = np.ones(len(times))
    if kind != "level" and len(times) > 1:
        first = times[0] if kind == "cumulative" else times[1] - times[0]
        lengths = np.r_[first if first > 0 else np.inf, np.diff(times)]
    peak = np.argmax(heights / lengths, axis=-1)
    found = {
        "peak_time": times[peak],
        "peak_size": np.take_along_axis(heights, peak[..., None], axis=-1)[..., 0],
    }
    return found if kind == "level" else found | {"total": heights.sum(axis=-1)}

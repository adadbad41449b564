"""What ``method.scale`` means, for distances and for emulators alike."""

from __future__ import annotations

from typing import Literal

import numpy as np

from trajecta.emulators.links import Link
from trajecta.pipeline.core.runs import Array

Scale = Literal["log", "sqrt", "raw"]

SMALL = 10


def link_for(scale: Scale, offset: float | None = None, floor: float = -np.inf) -> Link:
    """With no ``offset``, log(1 + y), √y or y."""
    if scale == "raw":
        return Link("identity", floor=floor)
    return Link(scale, float(scale == "log") if offset is None else offset, floor)


def rescale(values: Array, scale: Scale, unit: float = 1.0) -> Array:
    """Negative values, such as corrections in a report, keep their sign."""
    return np.copysign(link_for(scale)(np.abs(values) / unit), values)


def unscale(values: Array, scale: Scale, unit: float = 1.0) -> Array:
    return np.copysign(unit * link_for(scale).inverse(np.abs(values)), values)


def unit_of(values: Array, scale: Scale) -> float:
    """What the log scale counts in: log(1 + y / unit).

    The 1 suits counts, but would flatten shares and other small values until all runs were alike.
    """
    largest = float(np.abs(values).max())
    return largest / 100 if scale == "log" and largest < SMALL and (values % 1).any() else 1.0

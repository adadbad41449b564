"""What ``method.scale`` means, for distances and for emulators alike."""

from __future__ import annotations

from typing import Literal

import numpy as np

from trajecta.emulators.links import Link
from trajecta.pipeline.core.runs import Array

Scale = Literal["log", "sqrt", "raw"]


def link_for(scale: Scale, offset: float | None = None, floor: float = -np.inf) -> Link:
    """With no ``offset``, log(1 + y), √y or y."""
    if scale == "raw":
        return Link("identity", floor=floor)
    return Link(scale, float(scale == "log") if offset is None else offset, floor)


def rescale(values: Array, scale: Scale) -> Array:
    """Negative values, such as corrections in a report, keep their sign."""
    return np.copysign(link_for(scale)(np.abs(values)), values)


def unscale(values: Array, scale: Scale) -> Array:
    return np.copysign(link_for(scale).inverse(np.abs(values)), values)

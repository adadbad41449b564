"""Surveillance data: read as published, then joined to the simulator's times.

Names are imported on first use, so that a worker which unpickles a `Series` loads only NumPy.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from trajecta.pipeline.observations.joining import align
    from trajecta.pipeline.observations.observed import Observed
    from trajecta.pipeline.observations.reading import read_observations
    from trajecta.pipeline.observations.series import Series
    from trajecta.pipeline.observations.settings import ObservationSettings
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


__all__ = ["ObservationSettings", "Observed", "Series", "align", "read_observations"]

_MODULES = {
    "ObservationSettings": "settings",
    "Observed": "observed",
    "Series": "series",
    "align": "joining",
    "read_observations": "reading",
}

"""Surveillance data: read as published, then joined to the simulator's times.

Names are imported on first use, so that a worker which unpickles a `Series` loads only NumPy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from trajecta.pipeline.core.lazy import lazy_names

if TYPE_CHECKING:
    from trajecta.pipeline.observations.joining import align
    from trajecta.pipeline.observations.observed import Observed
    from trajecta.pipeline.observations.reading import read_observations
    from trajecta.pipeline.observations.series import Series
    from trajecta.pipeline.observations.settings import ObservationSettings
else:
    __getattr__ = lazy_names(
        __name__,
        ObservationSettings="settings",
        Observed="observed",
        Series="series",
        align="joining",
        read_observations="reading",
    )

__all__ = ["ObservationSettings", "Observed", "Series", "align", "read_observations"]

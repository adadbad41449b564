"""The ``[method]`` table of history matching."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from trajecta.pipeline.config.methods import MethodSettings
from trajecta.pipeline.config.study import Study


class HistorySettings(MethodSettings):
    USES_TARGETS = True

    emulator: Literal["auto", "deterministic", "variance", "multistate"] = "auto"
    validation: str | None = None
    """A file of runs for the diagnostics alone, in the form of ``simulator.runs``."""

    cutoff: PositiveFloat | None = None
    nth: PositiveInt | None = None
    match: Literal["run", "mean"] = "run"
    """Whether the targets are one realisation of the model, or its mean."""
    discrepancy: NonNegativeFloat = 0.0
    """The sd of the model's own error, as a share of each target."""
    observation_error: NonNegativeFloat = 0.1
    """For a series with no ``noise``, the sd of each observed value as a share of it."""
    times: NonNegativeInt | None = None
    """The most times of each series that become targets."""

    waves: PositiveInt | None = None
    points: PositiveInt | None = None
    replicates: PositiveInt | None = None
    """With `points`, the size of each design after the first."""
    least_cut: float = Field(default=0.05, ge=0, lt=1)
    least_uncertainty: float = Field(default=0.05, ge=0, lt=1)
    next_design: str | None = None


def settings_of(study: Study) -> HistorySettings:
    settings = study.settings.method
    assert isinstance(settings, HistorySettings)
    return settings

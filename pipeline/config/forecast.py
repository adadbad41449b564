"""The ``[forecast]`` and ``[scenarios]`` tables of the campaign file."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from trajecta.pipeline.core.section import Section, key_error
from trajecta.pipeline.observations.settings import Moment, Moments

BASELINE = "baseline"
MOST_SAMPLES = 100_000


class HubSettings(Section):
    """``[forecast.hubverse]``: how the forecast is named and cut into weeks for a hub."""

    team: str = "team"
    model: str = "trajecta"
    location: str = "unspecified"
    reference_date: dt.date | None = None
    targets: dict[str, str] | None = None
    """The hub's name for each output to submit. By default, the observed outputs."""
    samples: NonNegativeInt = 100
    scenarios: bool = False

    @field_validator("team", "model")
    @classmethod
    def _fits_a_file_name(cls, name: str) -> str:
        if not (name.isascii() and name.replace("_", "a").isalnum()):
            raise ValueError("a hub allows only letters, digits and underscores here.")
        return name

    @field_validator("location", mode="before")
    @classmethod
    def _is_text(cls, location: Any) -> Any:
        if isinstance(location, int):
            raise ValueError('put it in quotes, with any leading zero, as in location = "06".')
        return location


class ForecastSettings(Section):
    until: Moment | None = None
    horizon: PositiveInt = 4
    """How many periods to look ahead: in a backtest, and in a forecast with no `until`."""
    period: PositiveFloat | None = None
    samples: int = Field(default=200, ge=2, le=MOST_SAMPLES)
    source: Literal["matches", "runs", "emulator"] | None = None
    adjust: bool | None = None
    noise: Literal["none", "poisson", "negative_binomial"] | None = None
    """In place of each series' own."""
    dispersion: PositiveFloat | None = None
    cutoffs: Moments = ()
    hubverse: HubSettings = HubSettings()

    @field_validator("noise", mode="before")
    @classmethod
    def _from_switch(cls, noise: Any) -> Any:
        return ("negative_binomial" if noise else "none") if isinstance(noise, bool) else noise

    @model_validator(mode="after")
    def _dispersion_is_used(self) -> Self:
        if self.dispersion and self.noise != "negative_binomial":
            raise key_error("dispersion", 'it applies only with noise = "negative_binomial".')
        return self


class StepSettings(Section):
    """One step of a scenario: parameters that take other values from some time on."""

    model_config = ConfigDict(populate_by_name=True)

    since: Moment | None = Field(default=None, alias="from")
    set: dict[str, int | float] = Field(default_factory=dict)
    scale: dict[str, NonNegativeFloat] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not (self.set or self.scale):
            raise ValueError(
                "say what changes, as in set = { transmission = 0.5 } or "
                "scale = { transmission = 0.7 }."
            )
        for name in self.set.keys() & self.scale.keys():
            raise ValueError(f'"{name}" is in both set and scale. Keep one.')
        return self


def _as_steps(given: Any) -> Any:
    return [given] if isinstance(given, Mapping) else given


def _spares_the_baseline(scenarios: dict[str, Any]) -> dict[str, Any]:
    if BASELINE in scenarios:
        raise key_error(BASELINE, "the forecast with no change has that name. Choose another.")
    return scenarios


Steps = Annotated[list[StepSettings], BeforeValidator(_as_steps), Field(min_length=1)]
Scenarios = Annotated[dict[str, Steps], AfterValidator(_spares_the_baseline)]

"""The ``[method]`` table of a response surface, and the numbers that it takes from each run."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from trajecta.pipeline.config.methods import MethodSettings
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.section import Section, key_error
from trajecta.pipeline.methods.emulating import known_output, time_index
from trajecta.pipeline.observations.peaks import landmarks
from trajecta.pipeline.observations.settings import Moment
from trajecta.simulators import Kind

Statistic = Literal["peak_time", "peak_size", "final_size", "value"]


class SummarySettings(Section):
    """One entry of ``[method.summaries]``."""

    output: str | None = None
    """By default, the summary's name."""
    statistic: Statistic = "value"
    time: Moment | None = None
    """For a value. By default, the last."""

    @model_validator(mode="after")
    def _time_is_for_a_value(self) -> Self:
        if self.time is not None and self.statistic != "value":
            raise key_error("time", f"{self.statistic} takes in every time, so leave this out.")
        return self


class SurfaceSettings(MethodSettings):
    summaries: dict[str, SummarySettings] = Field(default_factory=dict)
    batch: PositiveInt | None = None
    """How many points are added between one fit and the next."""
    next_design: str | None = None


@dataclass(frozen=True, eq=False)
class Summary:
    name: str
    output: str
    kind: Kind
    statistic: Statistic
    times: Array
    index: int = -1

    @property
    def time(self) -> float:
        """NaN unless the summary is a value at one time."""
        return float(self.times[self.index]) if self.statistic == "value" else np.nan

    def of(self, trajectories: Array) -> Array:
        """From ``(n, times)`` to ``(n,)``."""
        if self.statistic == "value":
            return trajectories[:, self.index]
        found = landmarks(trajectories, self.times, self.kind)
        if self.statistic == "final_size":
            return found["total"] if self.kind == "new" else trajectories[:, -1]
        return found[self.statistic]

    def bounds(self, values: Array) -> tuple[float, float]:
        """The range that predictions keep to, given the values seen."""
        if self.statistic == "peak_time":
            return float(self.times[0]), float(self.times[-1])
        return (0.0 if values.min() >= 0 else -np.inf), np.inf


def settings_of(study: Study) -> SurfaceSettings:
    settings = study.settings.method
    assert isinstance(settings, SurfaceSettings)
    return settings


def summaries_of(study: Study) -> list[Summary]:
    """Those asked for. Otherwise each output's value if there is one time, or else its shape."""
    asked, times = settings_of(study).summaries, study.clock.times
    if asked:
        return [_resolve(study, name, given) for name, given in asked.items()]
    if len(times) == 1:
        return [Summary(name, name, kind, "value", times) for name, kind in study.outputs.items()]
    statistics: tuple[Statistic, ...] = ("peak_time", "peak_size", "final_size")
    return [
        Summary(f"{name}_{statistic}", name, kind, statistic, times)
        for name, kind in study.outputs.items()
        for statistic in statistics
    ]


def _resolve(study: Study, name: str, given: SummarySettings) -> Summary:
    key, times = f"method.summaries.{name}", study.clock.times
    if not re.fullmatch(r"(?!__)\w[\w -]*", name):
        raise InputError(f"{key}: use letters, digits, spaces, - and _ in a summary's name.")
    output = known_output(study, given.output or name, key=key)
    if given.statistic.startswith("peak") and len(times) == 1:
        raise InputError(f"{key}.statistic: runs recorded at one time have no peak.")
    index = time_index(study, given.time, key=f"{key}.time")
    return Summary(name, output, study.outputs[output], given.statistic, times, index)

"""The ``[targets]`` table: values that history matching must reproduce."""

from __future__ import annotations

from typing import Any, Self

from pydantic import NonNegativeFloat, model_validator

from trajecta.pipeline.core.section import Section
from trajecta.pipeline.observations.settings import Moment


class TargetSettings(Section):
    """One entry: an interval, or a value with an sd."""

    low: float | None = None
    high: float | None = None
    value: float | None = None
    sd: NonNegativeFloat | None = None
    discrepancy: NonNegativeFloat | None = None
    """The sd of the model's own error, in the output's units."""
    output: str | None = None
    """By default, the target's name."""
    time: Moment | None = None
    """By default, the last."""

    @model_validator(mode="before")
    @classmethod
    def _accept_a_pair(cls, given: Any) -> Any:
        if isinstance(given, list | tuple) and len(given) == 2:
            return {"low": given[0], "high": given[1]}
        if isinstance(given, int | float):
            raise ValueError(f"say how well it is known, as in {{ value = {given}, sd = ... }}.")
        return given

    @model_validator(mode="after")
    def _interval_or_value(self) -> Self:
        given = {key for key in ("low", "high", "value", "sd") if getattr(self, key) is not None}
        if given not in ({"low", "high"}, {"value", "sd"}):
            raise ValueError(
                "give either low and high, as in { low = 90, high = 110 }, or value and sd, as in "
                "{ value = 35, sd = 3.5 }."
            )
        low, high = self.ends
        if low > high:
            raise ValueError(f"low ({low:g}) is above high ({high:g}). Swap them.")
        return self

    @property
    def ends(self) -> tuple[float, float]:
        """The interval, or the value twice."""
        given = [end for end in (self.low, self.value, self.high) if end is not None]
        return given[0], given[-1]

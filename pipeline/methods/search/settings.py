"""The ``[method]`` table of a search."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from trajecta.cluster.units import Seconds
from trajecta.emulators.search import Emulator, Goal, Strategy
from trajecta.pipeline.config.methods import MethodSettings
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.section import key_error


class SearchSettings(MethodSettings):
    USES_PRIORS = True

    runs: PositiveInt = 200
    posterior: bool = True
    goal: Goal = "distinct"
    emulator: Emulator = "additive"
    candidates: Literal["adaptive", "uniform"] = "adaptive"
    partition: str = "time"
    """What the local CRNGP cuts into `parts`: time, or a parameter."""
    parts: int = Field(default=2, ge=2)
    matches: PositiveInt | None = None
    """Stop once this many distinct seeds have matched."""
    time_limit: Seconds | None = None
    reproducible: bool = False
    batch: PositiveInt = 8
    """The runs in each round of a reproducible search."""

    @model_validator(mode="after")
    def _no_key_is_idle(self) -> Self:
        defaults = type(self).model_fields
        for key in ("partition", "parts"):
            if self.emulator != "local" and getattr(self, key) != defaults[key].default:
                raise key_error(key, 'it applies only with emulator = "local".')
        if not self.reproducible and self.batch != defaults["batch"].default:
            raise key_error(
                "batch",
                "it applies only with reproducible = true. Otherwise each worker gets a run as "
                "soon as it is free.",
            )
        return self

    def strategy(self, parameters: list[str]) -> Strategy:
        choices = ["time", *parameters]
        if self.partition not in choices:
            raise InputError(
                f'method.partition: "{self.partition}" is neither "time" nor a parameter. '
                f"{suggest(self.partition, choices)}"
            )
        return Strategy(
            goal=self.goal,
            emulator=self.emulator,
            candidates=self.candidates,
            parts=self.parts,
            axis=None if self.partition == "time" else parameters.index(self.partition),
        )

"""The campaign file's ``[design]`` table."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import PositiveInt, model_validator

from trajecta.pipeline.core.section import Section
from trajecta.pipeline.tables import TableFormat

SeedPolicy = Literal["independent", "common"]


class DesignSettings(Section):
    """The ``[design]`` table. What it leaves out, the method chooses."""

    kind: Literal["maximin", "symmetric", "sobol"] = "maximin"
    file: str | None = None
    format: TableFormat = TableFormat()
    points: PositiveInt | None = None
    replicates: PositiveInt | None = None
    seeds: SeedPolicy | None = None

    @model_validator(mode="after")
    def _table_or_generated(self) -> Self:
        if self.file and (self.points or self.kind != "maximin"):
            raise ValueError("file gives the points, so leave out points and kind.")
        return self

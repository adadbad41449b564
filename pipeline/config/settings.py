"""The whole campaign file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import (
    Field,
    NonNegativeInt,
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from trajecta.cluster import KINDS, ClusterSettings
from trajecta.pipeline.config.design import DesignSettings
from trajecta.pipeline.config.forecast import ForecastSettings, Scenarios
from trajecta.pipeline.config.messages import explain
from trajecta.pipeline.config.methods import MethodSettings, known_methods, load_method
from trajecta.pipeline.config.simulator import SimulatorSettings
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.section import Section, key_error, refuse_unknown_keys
from trajecta.pipeline.core.space import Parameter
from trajecta.pipeline.observations import ObservationSettings
from trajecta.pipeline.observations.targets import TargetSettings

# Shell lines may hold passwords, and stores and reports are handed on.
PRIVATE_KEYS: dict[str, Any] = {"cluster": {"prologue": True, "driver": {"prologue"}}}


class CampaignSettings(Section):
    seed: NonNegativeInt = 1
    store: Path | None = None
    constraints: tuple[str, ...] | None = None
    simulator: SimulatorSettings
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    observations: dict[str, ObservationSettings] = Field(default_factory=dict)
    targets: dict[str, TargetSettings] = Field(default_factory=dict)
    design: DesignSettings = DesignSettings()
    method: SerializeAsAny[MethodSettings] = Field(default={}, validate_default=True)
    cluster: SerializeAsAny[ClusterSettings] = Field(default={}, validate_default=True)
    forecast: ForecastSettings = ForecastSettings()
    scenarios: Scenarios = Field(default_factory=dict)

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> CampaignSettings:
        try:
            return cls.model_validate(tables)
        except ValidationError as error:
            raise InputError(explain(error, tables)) from None

    def recorded(self) -> dict[str, Any]:
        """As the store keeps them, in plain JSON."""
        text = self.model_dump_json(
            exclude=PRIVATE_KEYS,
            exclude_none=True,
            by_alias=True,
            fallback=lambda value: type(value).__name__,
        )
        return dict(json.loads(text))

    @field_validator("constraints", mode="before")
    @classmethod
    def _accept_one(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given or None

    @field_validator("method", mode="before")
    @classmethod
    def _settings_of_the_method(cls, given: Any, info: ValidationInfo) -> Any:
        given = {"name": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping):
            return given
        name = str(given.get("name") or _default_method(info.data))
        if (method := load_method(name)) is None:
            raise key_error("name", f'"{name}" is not a method. {suggest(name, known_methods())}')
        return method.Settings.model_validate({**given, "name": name})

    @field_validator("cluster", mode="before")
    @classmethod
    def _settings_of_the_kind(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        kind = str(given.get("kind", "local"))
        if kind not in KINDS:
            raise key_error("kind", f'"{kind}" is not a kind of cluster. {suggest(kind, KINDS)}')
        refuse_unknown_keys(KINDS[kind], given)
        return KINDS[kind].model_validate({**given, "kind": kind})


def _default_method(tables: Mapping[str, Any]) -> str:
    if tables.get("targets"):
        return "history"
    can_run = "simulator" in tables and tables["simulator"].runs is None
    return "search" if can_run and tables.get("observations") else "ensemble"

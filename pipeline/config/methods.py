"""The methods by name, and the keys of ``[method]`` that they all have."""

from __future__ import annotations

import pkgutil
from importlib import metadata
from typing import Annotated, Any, ClassVar

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from trajecta.pipeline.core.section import Section
from trajecta.pipeline.matching.scales import Scale

ENTRY_POINTS = "trajecta.methods"
METHODS: dict[str, str | type] = {
    "ensemble": "trajecta.pipeline.methods.ensemble:Ensemble",
    "dynamic": "trajecta.pipeline.methods.dynamic:Dynamic",
    "history": "trajecta.pipeline.methods.history:HistoryMatching",
    "quantile": "trajecta.pipeline.methods.quantile:Quantile",
    "search": "trajecta.pipeline.methods.search:TrajectorySearch",
    "surface": "trajecta.pipeline.methods.surface:ResponseSurface",
}


def register_method(name: str, method: type) -> None:
    """Offer a method in this process. The entry points ``trajecta.methods`` do so for all.

    Args:
        name: What ``method.name`` is to be.
        method: A subclass of `Method`.
    """
    METHODS[name] = method


def known_methods() -> dict[str, str | type]:
    return {each.name: each.value for each in metadata.entry_points(group=ENTRY_POINTS)} | METHODS


def load_method(name: str) -> Any:
    """The class of that name, imported only now, or None."""
    found = METHODS.get(name) or known_methods().get(name)
    return pkgutil.resolve_name(found) if isinstance(found, str) else found


class MethodSettings(Section):
    """The keys of ``[method]`` that every method has. Each method's ``Settings`` adds its own."""

    USES_PRIORS: ClassVar[bool] = False
    USES_TARGETS: ClassVar[bool] = False

    name: str
    runs: PositiveInt | None = None
    """Runs done in all, the design included."""
    tolerance: PositiveFloat | dict[str, PositiveFloat] | None = None
    scale: Scale = "log"
    quantiles: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.05, 0.25, 0.5, 0.75, 0.95)
    """The levels of the ``summary`` group."""

    @field_validator("quantiles")
    @classmethod
    def _rising(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        if not levels or list(levels) != sorted(set(levels)):
            raise ValueError("give one or more levels in rising order, such as [0.05, 0.5, 0.95].")
        return levels

"""The calibration methods. Adding one is a module, and a line here."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from trajecta.pipeline.calibration.method import Method

METHODS = {
    "ensemble": "trajecta.pipeline.methods.ensemble:Ensemble",
    "dynamic": "trajecta.pipeline.methods.dynamic:Dynamic",
    "history": "trajecta.pipeline.methods.history:History",
    "quantile": "trajecta.pipeline.methods.quantile:Quantile",
    "search": "trajecta.pipeline.methods.search:Search",
    "surface": "trajecta.pipeline.methods.surface:ResponseSurface",
}
JUDGED_BY_MATCHES = frozenset({"ensemble", "search"})
"""Beside a posterior or a region, matches are a by-product, and having none is no bad sign."""


def method_class(name: str) -> type[Method]:
    method: type[Method] = pkgutil.resolve_name(METHODS[name])
    return method

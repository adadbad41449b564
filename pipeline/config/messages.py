"""Pydantic's findings as one message in the campaign file's own words."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails


def explain(error: ValidationError, tables: Mapping[str, Any]) -> str:
    """The first fault, as ``key.path: what is wrong``."""
    faults = [(_key_path(fault, tables), fault) for fault in error.errors()]
    # A key that takes several forms has a fault for each. The form that got furthest was meant.
    first = faults[0][0]
    rivals = [each for each in faults if each[0][: len(first)] == first]
    path, fault = max(
        rivals, key=lambda each: (len(each[0]), not each[1]["type"].endswith("_type"))
    )
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    return f"{key.removeprefix('.')}: {_complaint(fault)}".removeprefix(": ")


def _key_path(fault: ErrorDetails, tables: Any) -> list[str | int]:
    """The fault's place, without the names that pydantic gives to the forms of a union."""
    path: list[str | int] = []
    for part in fault["loc"]:
        in_table = isinstance(tables, Mapping) and part in tables
        in_list = isinstance(tables, list | tuple) and isinstance(part, int) and part < len(tables)
        if in_table or in_list:
            path.append(part)
            tables = tables[part]
    if fault["type"] == "missing":
        path.append(fault["loc"][-1])
    if fault["type"] == "key":
        path.append(fault["ctx"]["key"])
    return path


def _complaint(fault: ErrorDetails) -> str:
    kind, message = fault["type"], fault["msg"]
    if kind == "missing":
        return "this key is required. Add it."
    if kind in ("key", "value_error", "assertion_error"):
        return message.removeprefix("Value error, ").removeprefix("Assertion failed, ")
    if kind in ("dict_type", "model_type"):
        message = "Input should be a table of keys"
    given = json.dumps(fault["input"], default=str, ensure_ascii=False, skipkeys=True)
    given = given if len(given) <= 60 else f"{given[:57]}..."
    wanted = (
        message.split(", unable to")[0].replace("Input should be", "expected").replace("'", '"')
    )
    return f"{wanted}, but got {given}."

"""The base of every table in the campaign file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator
from pydantic_core import PydanticCustomError

from trajecta.pipeline.core.errors import suggest

_OWN = 'To judge runs your own way, set noise = "model.py:log_likelihood" in [observations.NAME].'
_TESTS = 'For positives out of tests, set noise = "binomial" and out_of in [observations.NAME].'
_ERRORS = (
    'For an error for each value, set noise = "normal" and sd = "COLUMN" in [observations.NAME].'
)
ELSEWHERE = {
    "constraints": "It belongs at the top of the file, above the first [table].",
    **dict.fromkeys(("distance", "likelihood", "log_likelihood", "loss"), _OWN),
    **dict.fromkeys(("denominator", "tests", "trials"), _TESTS),
    **dict.fromkeys(("weight", "weights"), _ERRORS),
}
"""Keys that are often looked for where they are not."""


class Section(BaseModel):
    """Immutable, finite, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        refuse_unknown_keys(cls, given)
        return given


def refuse_unknown_keys(model: type[BaseModel], given: Any, *, within: str = "") -> None:
    """Pydantic would refuse them too, but without offering the key that was meant."""
    keys = [field.alias or name for name, field in model.model_fields.items()]
    for key in given if isinstance(given, Mapping) else ():
        if key not in keys and key not in model.model_fields:
            hint = ELSEWHERE.get(key) or suggest(str(key), keys)
            raise key_error(f"{within}{key}", f"unknown key. {hint}")
        # A table from another package, such as [cluster.driver], does not check itself.
        default = model.model_fields[key].default if key in model.model_fields else None
        if isinstance(default, BaseModel) and not isinstance(default, Section):
            refuse_unknown_keys(type(default), given[key], within=f"{within}{key}.")


def key_error(key: str, message: str) -> PydanticCustomError:
    """An error from a table's validator that is about one key of that table."""
    return PydanticCustomError("key", "{message}", {"key": key, "message": message})

"""What a group of results rests on, which is how any reader tells that it is stale."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from trajecta.pipeline.matching.comparison import Comparison

Change = Literal["", "method", "data", "runs"]


class Basis(NamedTuple):
    """The root's attribute ``results`` has one for each group of results, as a list."""

    method: str
    data: str
    """A digest of the observations as compared, the targets, the ranges, priors and constraints."""
    runs: int

    @classmethod
    def of(cls, campaign: Mapping[str, Any], comparison: Comparison, runs: int) -> Basis:
        """``campaign`` is the settings as the store records them."""
        stated = [campaign.get("targets", {}), campaign["parameters"]]
        data = digest(as_json(comparison), *stated, *campaign.get("constraints", ()))
        return cls(campaign["method"]["name"], data, runs)

    def change_to(self, now: Basis) -> Change:
        """The gravest difference. With other runs alone, results are behind but still true."""
        if self.method != now.method:
            return "method"
        return "data" if self.data != now.data else "runs" if self.runs != now.runs else ""


def as_json(comparison: Comparison) -> Any:
    return comparison.to_dataset().to_dict() if comparison else None


def digest(*parts: Any) -> str:
    """A key for what a stored result was made from: arrays, or anything that JSON can hold."""
    text = json.dumps(parts, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:24]

"""The calibrated parameters, and the unit cube in which designs and emulators work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.priors import PriorSettings
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.section import Section

if TYPE_CHECKING:
    from trajecta.pipeline.core.constraints import Constraint

TRIAL_POINTS = 100_000
"""Constraints that none of this many uniform points meets are taken to leave nothing."""
ANCHORS = 500


class Parameter(Section):
    """One entry of ``[parameters]``."""

    low: float
    high: float
    log: bool = False
    integer: bool = False
    prior: PriorSettings = PriorSettings()

    @model_validator(mode="before")
    @classmethod
    def _accept_a_pair(cls, given: Any) -> Any:
        if isinstance(given, list | tuple) and len(given) == 2:
            return {"low": given[0], "high": given[1]}
        if isinstance(given, int | float):
            raise ValueError(
                "a calibrated parameter needs a range, such as { low = 0.5, high = 2 }. "
                "A single value belongs in simulator.fixed."
            )
        return given

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g}). Swap them.")
        if self.low == self.high:
            raise ValueError(
                f"low and high are both {self.low:g}. A single value belongs in simulator.fixed."
            )
        if self.log and self.low <= 0:
            raise ValueError(f"log = true needs low above 0, not {self.low:g}.")
        if self.integer and not (self.low.is_integer() and self.high.is_integer()):
            raise ValueError("integer = true needs whole numbers for low and high.")
        if self.prior.kind == "lognormal" and self.low < 0:
            raise ValueError(f"a lognormal prior needs low of 0 or more, not {self.low:g}.")
        return self

    @property
    def support(self) -> tuple[float, float]:
        """The range. Each whole number owns a cell of width one, so the ends are no rarer."""
        margin = 0.5 if self.integer else 0.0
        return self.low - margin, self.high + margin

    def nearest(self, values: Array) -> Array:
        """The nearest values that the parameter can take."""
        return np.clip(np.round(values) if self.integer else values, self.low, self.high)

    def to_unit(self, values: Array) -> Array:
        low, high = self._ends()
        return ((np.log(values) if self.log else values) - low) / (high - low)

    def from_unit(self, unit: Array) -> Array:
        low, high = self._ends()
        values = low + unit * (high - low)
        return self.nearest(np.exp(values) if self.log else values)

    def _ends(self) -> tuple[float, float]:
        low, high = self.support
        return (float(np.log(low)), float(np.log(high))) if self.log else (low, high)


@dataclass(frozen=True)
class Space:
    """Parameters in the order of x's columns. Arrays of points are ``(..., len(space))``."""

    parameters: Mapping[str, Parameter]
    constraints: tuple[Constraint, ...] = ()

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def names(self) -> list[str]:
        return list(self.parameters)

    def to_unit(self, x: Array) -> Array:
        columns = [each.to_unit(x[..., k]) for k, each in enumerate(self.parameters.values())]
        return np.stack(columns, axis=-1)

    def from_unit(self, unit: Array) -> Array:
        """Points in the parameters' own units, rounded where a parameter is an integer."""
        columns = [each.from_unit(unit[..., k]) for k, each in enumerate(self.parameters.values())]
        return np.stack(columns, axis=-1)

    def snap(self, unit: Array) -> Array:
        """The nearest points of the unit cube that can be run."""
        return self.to_unit(self.from_unit(unit))

    def allows(self, x: Array) -> NDArray[np.bool_]:
        """Which of the points ``x`` (..., d), in their own units, meet every constraint."""
        allowed = np.ones(x.shape[:-1], dtype=bool)
        for each in self.constraints:
            allowed &= each.holds(self.columns(x))
        return allowed

    def allows_unit(self, unit: Array) -> NDArray[np.bool_]:
        """`allows`, for points of the unit cube."""
        if not self.constraints:
            return np.ones(unit.shape[:-1], dtype=bool)
        return self.allows(self.from_unit(unit))

    @property
    def allowed_share(self) -> float:
        """Of the unit cube."""
        return len(self._allowed_points) / TRIAL_POINTS if self.constraints else 1.0

    def check_constraints(self) -> None:
        """Raises InputError if they leave nothing."""
        if self.allowed_share:
            return
        alone = [c for c in self.constraints if not Space(self.parameters, (c,)).allowed_share]
        texts = " and ".join(f'"{each.text}"' for each in alone[:1] or self.constraints)
        raise InputError(
            f"constraints: none of {TRIAL_POINTS:,} points within the ranges meets {texts}"
            f"{'' if alone else ' together'}. Correct that, or move the ranges in [parameters] to "
            "where it holds."
        )

    def confine(self, unit: Array) -> Array:
        """`snap`, and then move each point ``(n, d)`` that breaks a constraint just inside.

        Such points pile up at the boundary, so this suits a search and not a sample.
        """
        unit = self.snap(unit)
        if (broken := ~self.allows_unit(unit)).any():
            outside, anchors = unit[broken], self._allowed_points[:ANCHORS]
            inside = anchors[((anchors**2).sum(axis=1) - 2 * outside @ anchors.T).argmin(axis=1)]
            for _ in range(5):
                middle = self.snap((inside + outside) / 2)
                good = self.allows_unit(middle)[:, None]
                inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
            unit[broken] = inside
        return unit

    def columns(self, x: Array) -> dict[str, Array]:
        return {name: x[..., k] for k, name in enumerate(self.parameters)}

    def reordered(self, names: Sequence[str]) -> Space:
        """With fewer names, it keeps the constraints that are among those alone."""
        kept = tuple(each for each in self.constraints if each.parameters <= set(names))
        return Space({name: self.parameters[name] for name in names}, kept)

    def first_fault(self, x: Array) -> str | None:
        """A description of the first value in ``x`` (n, d) that the space does not hold."""
        for (name, each), values in zip(self.parameters.items(), x.T, strict=True):
            outside = (values < each.low) | (values > each.high)
            if outside.any():
                return (
                    f"{name} = {values[outside][0]:g} is outside its range, "
                    f"{each.low:g} to {each.high:g}"
                )
            if each.integer and (broken := values[values != np.round(values)]).size:
                return f"{name} = {broken[0]:g} is not a whole number"
        for rule in self.constraints:
            if (breaking := x[~rule.holds(self.columns(x))]).size:
                values = ", ".join(f"{n} = {v:g}" for n, v in self.columns(breaking[0]).items())
                return f'{values} breaks the constraint "{rule.text}"'
        return None

    @cached_property
    def _allowed_points(self) -> Array:
        unit = self.snap(np.random.default_rng(0).random((TRIAL_POINTS, len(self))))
        points: Array = unit[self.allows_unit(unit)]
        return points

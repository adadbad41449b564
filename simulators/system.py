"""A parsed compartment model: what the engine checks and the solvers compile."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from trajecta.simulators.expressions import Expression


@dataclass(frozen=True)
class Flow:
    key: str
    source: str | None
    target: str | None
    rate: Expression
    """Events per day in all, which is 0 whenever the source is empty."""
    checked: Expression
    """What to check at time 0: the rate, or the rate per person if that depends on no state."""

    def __str__(self) -> str:
        return f"{self.key} ({self.source or 'outside'} to {self.target or 'outside'})"


@dataclass(frozen=True, kw_only=True, eq=False)
class System:
    initial: Mapping[str, Expression]
    flows: Sequence[Flow]
    definitions: Mapping[str, Expression]
    totals: Mapping[str, Expression]
    """Each name given to transitions, as a sum of the keys of their flows."""
    outputs: Sequence[Expression]
    parameters: Mapping[str, str]
    """Each parameter, and the key of the first expression to use it."""
    exact: bool
    step: float

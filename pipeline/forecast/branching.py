"""The simulator as a forecast runs it. A simulator's process imports this, so it stays light."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.execution.model import BoundModel, accept
from trajecta.simulators import Change, Reseed, Simulator

EXTRA_COLUMNS = ("(scenario)", "(branch time)", "(branch seed)")
"""What follows the parameters in a forecast run's x, so that (x, seed) still says it all."""
NO_BRANCH = -1.0


@dataclass(frozen=True)
class Step:
    """From ``time`` on, some parameters have set values, and some a multiple of their first."""

    time: float
    values: Mapping[str, float]
    factors: Mapping[str, float]

    def applied(self, first: Mapping[str, float]) -> dict[str, float]:
        scaled = {name: factor * first[name] for name, factor in self.factors.items()}
        return {**self.values, **scaled}


@dataclass(frozen=True, eq=False)
class Branching:
    """A `Runnable` whose x ends in `EXTRA_COLUMNS`. ``scenarios`` are by their codes."""

    model: BoundModel
    simulator: Simulator
    scenarios: Mapping[int, Sequence[Step]]
    defaults: Mapping[str, float]
    """The simulator's own values of parameters that the campaign leaves out."""
    outset: float
    """A step at this time or before changes the whole run, which any simulator can do."""

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def outputs(self) -> Sequence[str]:
        return self.model.outputs

    @property
    def times(self) -> Array:
        return self.model.times

    def arguments(
        self, point: Sequence[float], steps: Sequence[Step]
    ) -> tuple[dict[str, float], list[Change]]:
        """The parameters that a run starts with, and the changes that follow."""
        params = self.model.params(point)
        first = {**self.defaults, **params}
        changes = [Change(step.time, step.applied(first)) for step in steps]
        for change in changes:
            params |= change.params if change.time <= self.outset else {}
        return params, [change for change in changes if change.time > self.outset]

    def run(self, x: Sequence[float], seed: int, into: Array) -> None:
        *point, scenario, branch_time, branch_seed = x
        params, changes = self.arguments(point, self.scenarios[int(scenario)])
        options: dict[str, Any] = {"changes": changes} if changes else {}
        if branch_seed != NO_BRANCH:
            options["reseed"] = Reseed(branch_time, int(branch_seed))
        accept(self.simulator(params, seed, self.times.copy(), **options), self.outputs, into)

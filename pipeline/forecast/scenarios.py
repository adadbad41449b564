"""The campaign's scenarios, checked against its simulator."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from trajecta.pipeline.config.forecast import BASELINE, StepSettings
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.forecast.branching import Branching, Step
from trajecta.pipeline.forecast.timeline import origin_of
from trajecta.pipeline.observations.observed import when
from trajecta.simulators import SimulatorError
from trajecta.simulators.model import Model as BuiltIn


@dataclass(frozen=True)
class Scenario:
    name: str
    steps: Sequence[Step] = ()

    @property
    def code(self) -> int:
        """A number that follows what the scenario does, so its runs outlive a change of name."""
        text = json.dumps([asdict(step) for step in self.steps], sort_keys=True)
        return int(hashlib.sha256(text.encode()).hexdigest()[:12], 16) if self.steps else 0


def scenarios_of(study: Study) -> list[Scenario]:
    """The baseline, then each table of ``[scenarios]``. Raises `InputError` for a bad one."""
    scenarios = [Scenario(BASELINE)]
    for name, given in study.settings.scenarios.items():
        key = f"scenarios.{name}"
        steps = sorted((_step(each, study, key) for each in given), key=lambda step: step.time)
        scenarios.append(Scenario(name, steps))
        _check(scenarios[-1], study, key)
    return scenarios


def branching(study: Study, scenarios: Sequence[Scenario], times: Array) -> Branching:
    if study.simulator is None or (model := study.model) is None:
        raise InputError(
            "simulator.runs: imported runs have no simulator that could run a scenario, or go "
            f"past their last time, {when(study.clock.times[-1], study.clock)}."
        )
    known = study.simulator.parameters if isinstance(study.simulator, BuiltIn) else {}
    return Branching(
        replace(model, times=times),
        study.simulator,
        {each.code: each.steps for each in scenarios},
        {name: each.default for name, each in known.items() if each.default is not None},
        min(0.0, float(times[0])),
    )


def describe(scenario: Scenario, study: Study) -> str:
    def changes(step: Step) -> Iterator[str]:
        yield from (f"{name} = {value:g}" for name, value in step.values.items())
        yield from (f"{name} × {factor:g}" for name, factor in step.factors.items())

    return "; ".join(
        f"{', '.join(changes(step))} from time {when(step.time, study.clock)}"
        for step in scenario.steps
    )


def _step(given: StepSettings, study: Study, key: str) -> Step:
    since = origin_of(study) if given.since is None else given.since
    return Step(study.clock.time_of(since, key=f"{key}.from"), given.set, given.scale)


def _check(scenario: Scenario, study: Study, key: str) -> None:
    runnable = branching(study, [scenario], study.clock.times)
    simulator = runnable.simulator
    ends = np.array([[0.0], [1.0]]).repeat(len(study.space), axis=1)
    corners = study.space.from_unit(study.space.confine(ends))
    valued = {*runnable.defaults, *runnable.model.params(corners[0].tolist())}
    for step in scenario.steps:
        for name in {*step.values, *step.factors} & set(study.space.names) - valued:
            raise InputError(f'{key}: "{name}" describes reporting, which no scenario can change.')
        for name in step.factors.keys() - valued:
            raise InputError(
                f'{key}.scale: "{name}" has no value to scale. {suggest(name, sorted(valued))}'
            )
        if step.time > runnable.outset and not simulator.branches:
            raise InputError(
                f"{key}: {simulator.name} cannot change parameters part-way through a run. "
                "A function can if it takes the keywords reseed and changes. Otherwise set "
                f"from = {runnable.outset:g}, to change the whole run."
            )
    try:
        for corner in corners:
            params, changes = runnable.arguments(corner.tolist(), scenario.steps)
            if isinstance(simulator, BuiltIn):
                simulator.schedule(params, 0, changes=changes)
            for change in (None, *changes):
                params |= change.params if change else {}
                simulator.validate(params, study.clock.times)
    except SimulatorError as error:
        raise InputError(f"{key}: {error}") from error

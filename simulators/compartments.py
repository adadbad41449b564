"""Stochastic compartment models, written as states, transitions and outputs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from trajecta.simulators.base import Kind, SimulatorError, hint
from trajecta.simulators.digest import digest_of, module_digest
from trajecta.simulators.engine import check, run
from trajecta.simulators.expressions import NAME, Expression, Operation, names_in, parse
from trajecta.simulators.model import Model, ModelParameter
from trajecta.simulators.system import Flow, System

DEFAULT_STEP = 0.25


@dataclass(frozen=True)
class Transition:
    """One person at a time moves from ``source`` to ``target``; None is outside the population."""

    source: str | None
    target: str | None
    rate: str | float | None = field(default=None, kw_only=True)
    """Events per day in all."""
    per_person: str | float | None = field(default=None, kw_only=True)
    """Or events per day for each person in ``source``."""
    name: str | None = field(default=None, kw_only=True)
    """In an output, this stands for the number of events so far. Transitions may share one."""


@dataclass(frozen=True)
class Output:
    value: str
    kind: Kind | None = None
    """By default ``cumulative`` if the value counts transitions and no state, else ``level``."""


@dataclass(frozen=True, kw_only=True)
class Compartments:
    """A flow diagram. Any name in it that is not otherwise defined is a parameter."""

    states: Mapping[str, str | float]
    """The number in each state at time 0, which may depend on parameters and is rounded."""
    transitions: Sequence[Transition]
    define: Mapping[str, str | float] = field(default_factory=dict)
    """Named expressions. Each may use those before it."""
    outputs: Mapping[str, Output] = field(default_factory=dict)
    """By default, every state."""
    method: Literal["exact", "tau"] = "tau"
    step: float | None = None

    def model(
        self, name: str = "compartments", parameters: Mapping[str, ModelParameter] | None = None
    ) -> Model:
        """The simulator. ``parameters`` gives defaults and limits to those that have them."""
        reader = _Reader(self)
        system, known = reader.system(), parameters or {}
        return Model(
            name=name,
            digest=digest_of(repr(self), repr(parameters), module_digest(__name__)),
            parameters={
                key: known.get(
                    key, ModelParameter(None, -math.inf, constant=reader.is_constant(key))
                )
                for key in system.parameters
            },
            offered=reader.kinds,
            run=partial(run, system),
            check=partial(check, system),
        )


class _Reader:
    """Parses and checks a `Compartments`. Each error starts with the key at fault."""

    def __init__(self, diagram: Compartments) -> None:
        self.diagram = diagram
        self.counters: dict[str, list[int]] = {}
        self.parameters: dict[str, str] = {}
        self.reads: dict[str, set[str]] = {}
        if not (diagram.states and diagram.transitions):
            raise SimulatorError("transitions: a model needs at least one state and transition.")
        self._check_names()
        self.definitions: dict[str, Expression] = {}
        for name, text in diagram.define.items():
            self.definitions[name] = self._parse(f"define.{name}", text)
            self.reads[name] = self._reads([self.definitions[name]])
        self.initial = {name: self._initial(name, text) for name, text in diagram.states.items()}
        flows = [self._flow(index, each) for index, each in enumerate(diagram.transitions)]
        # Tau-leaping takes the exits from a state together, and births first.
        order = [None, *diagram.states]
        self.flows = sorted(flows, key=lambda flow: order.index(flow.source))
        self.outputs: dict[str, Expression] = {}
        self.kinds: dict[str, Kind] = {}
        outputs = diagram.outputs or {name: Output(name) for name in diagram.states}
        for name, output in outputs.items():
            self._add_output(name, output)

    def system(self) -> System:
        totals = {
            name: _sum([f"transitions[{index}]" for index in indices])
            for name, indices in self.counters.items()
        }
        return System(
            initial=self.initial,
            flows=self.flows,
            definitions=self.definitions,
            totals=totals,
            outputs=list(self.outputs.values()),
            parameters=self.parameters,
            exact=self.diagram.method == "exact",
            step=self._step(),
        )

    def is_constant(self, parameter: str) -> bool:
        """Changing it would do nothing, or would rescale events that are already counted."""
        counts = [tree for name, tree in self.outputs.items() if self.kinds[name] != "level"]
        live = [*(flow.rate for flow in self.flows), *self.outputs.values()]
        return parameter in self._reads(counts) or parameter not in self._reads(live)

    def _check_names(self) -> None:
        for index, transition in enumerate(self.diagram.transitions):
            if transition.name is not None:
                self.counters.setdefault(transition.name, []).append(index)
        named = [(f"states.{name}", name) for name in self.diagram.states]
        named += [(f"define.{name}", name) for name in self.diagram.define]
        named += [(f"transitions[{at[0]}].name", name) for name, at in self.counters.items()]
        taken = {"t": "the time", "pi": "the number"}
        for key, name in named:
            if not NAME.fullmatch(name):
                raise SimulatorError(
                    f'{key}: "{name}" cannot be a name. Use a letter, then letters, digits or "_".'
                )
            if name in taken:
                raise SimulatorError(f'{key}: "{name}" already stands for {taken[name]}.')
            taken[name] = key

    def _parse(self, key: str, text: str | float, *, counters: bool = False) -> Expression:
        try:
            tree = parse(text) if isinstance(text, str) else float(text)
        except SimulatorError as error:
            raise SimulatorError(f"{key}: {error}") from None
        for name in names_in(tree):
            if name in self.diagram.define:
                if name not in self.definitions:
                    raise SimulatorError(f'{key}: "{name}" must be defined before it is used.')
            elif name in self.counters:
                if not counters:
                    raise SimulatorError(
                        f'{key}: "{name}" names a transition, which only an output can use. '
                        "If a parameter is meant, rename one of the two."
                    )
            elif name != "t" and name not in self.diagram.states:
                self.parameters.setdefault(name, key)
        return tree

    def _reads(self, trees: Iterable[Expression]) -> set[str]:
        """The names behind some expressions, once definitions are written out."""
        names = {name for tree in trees for name in names_in(tree)}
        return {found for name in names for found in self.reads.get(name, {name})}

    def _initial(self, state: str, text: str | float) -> Expression:
        tree = self._parse(f"states.{state}", text)
        if used := self._reads([tree]) & self.diagram.states.keys():
            raise SimulatorError(
                f"states.{state}: a starting number can use parameters, "
                f'but not the state "{min(used)}".'
            )
        return tree

    def _flow(self, index: int, transition: Transition) -> Flow:
        key, source, target = f"transitions[{index}]", transition.source, transition.target
        for end, state in (("from", source), ("to", target)):
            if state is not None and state not in self.diagram.states:
                raise SimulatorError(
                    f'{key}.{end}: "{state}" is not a state. {hint(state, self.diagram.states)}'
                )
        if source == target:
            raise SimulatorError(f"{key}: give from, to, or both, and make them differ.")
        checked = None
        if transition.rate is not None and transition.per_person is None:
            rate = self._parse(f"{key}.rate", transition.rate)
        elif transition.rate is None and transition.per_person is not None and source:
            hazard = self._parse(f"{key}.per_person", transition.per_person)
            rate = Operation("*", (hazard, source))
            checked = None if self._reads([hazard]) & self.diagram.states.keys() else hazard
        else:
            raise SimulatorError(
                f"{key}: give either rate (events per day in all) or, "
                "with from, per_person (events per day for each person there)."
            )
        if source is not None:
            rate = Operation("if", (source, rate, 0.0))
        return Flow(key, source, target, rate, rate if checked is None else checked)

    def _add_output(self, name: str, output: Output) -> None:
        self.outputs[name] = self._parse(f"outputs.{name}", output.value, counters=True)
        reads = self._reads([self.outputs[name]])
        counts = reads & self.counters.keys() and not reads & self.diagram.states.keys()
        self.kinds[name] = output.kind or ("cumulative" if counts else "level")

    def _step(self) -> float:
        step = self.diagram.step
        if self.diagram.method == "tau" or "t" in self._reads(flow.rate for flow in self.flows):
            if step is not None and not step > 0:
                raise SimulatorError(f"step: must be positive, not {step:g}.")
            return float(step or DEFAULT_STEP)
        if step is not None:
            raise SimulatorError('step: method "exact" takes no steps unless a rate depends on t.')
        return math.inf


def _sum(terms: Sequence[str]) -> Expression:
    half = len(terms) // 2
    return Operation("+", (_sum(terms[:half]), _sum(terms[half:]))) if half else terms[0]

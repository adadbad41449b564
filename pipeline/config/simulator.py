"""The campaign file's [simulator] table, and the simulator that it describes."""

from __future__ import annotations

import contextlib
import datetime as dt
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    ConfigDict,
    Field,
    StrictFloat,
    StrictInt,
    field_serializer,
    field_validator,
    model_validator,
)

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.section import Section, key_error
from trajecta.pipeline.tables import TableFormat
from trajecta.simulators import Kind, Simulator, SimulatorError, builtin
from trajecta.simulators.command import from_command
from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.function import from_callable, from_reference
from trajecta.simulators.model import Model

_SOURCES = ("model", "function", "command", "compartments", "runs")
_MOST_TIMES = 1_000_000


class TimeRange(Section):
    """Evenly spaced times, with ``stop`` included."""

    start: float = 0.0
    stop: float
    step: float = Field(default=1.0, gt=0)

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.stop < self.start:
            raise ValueError(f"stop ({self.stop:g}) is before start ({self.start:g}).")
        if (self.stop - self.start) / self.step > _MOST_TIMES:
            raise ValueError(f"that is more than {_MOST_TIMES:,} times. Use a larger step.")
        return self

    def grid(self) -> list[float]:
        # In decimal, three steps of 0.1 are the 0.3 that a data file holds.
        start, stop, step = (Decimal(repr(x)) for x in (self.start, self.stop, self.step))
        steps = int((stop - start) / step + Decimal("1e-9"))
        return [float(start + index * step) for index in range(steps + 1)]


class TransitionSettings(Section):
    model_config = ConfigDict(populate_by_name=True)

    source: str | None = Field(default=None, alias="from")
    to: str | None = None
    rate: str | float | None = None
    per_person: str | float | None = None
    name: str | None = None


class OutputSettings(Section):
    value: str
    kind: Kind | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return {"value": given} if isinstance(given, str) else given


class CompartmentSettings(Section):
    """[simulator.compartments]: see `trajecta.simulators.compartments.Compartments`."""

    states: dict[str, str | float]
    transitions: list[TransitionSettings]
    define: dict[str, str | float] = Field(default_factory=dict)
    outputs: dict[str, OutputSettings] = Field(default_factory=dict)
    method: Literal["exact", "tau"] = "tau"
    step: float | None = None

    def diagram(self) -> Compartments:
        return Compartments(
            states=self.states,
            transitions=[
                Transition(t.source, t.to, rate=t.rate, per_person=t.per_person, name=t.name)
                for t in self.transitions
            ],
            define=self.define,
            outputs={name: Output(o.value, o.kind) for name, o in self.outputs.items()},
            method=self.method,
            step=self.step,
        )


class SimulatorSettings(Section):
    """Which simulator to run, what to record from it and when."""

    model: str | None = None
    function: str | Callable[..., Any] | None = None
    command: Annotated[list[str], Field(min_length=1)] | None = None
    compartments: CompartmentSettings | None = None
    runs: str | None = None
    format: TableFormat = TableFormat()
    """How to read the file of ``runs``, where that cannot be told from the file."""

    outputs: dict[str, Kind] | list[str] | None = None
    """Each output's kind. A built-in or compartments knows these, so a list can pick some."""
    start: dt.date | None = None
    times: TimeRange | list[float] | None = None
    fixed: dict[str, StrictInt | StrictFloat] = Field(default_factory=dict)

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError(
                "no shell is used, so give a list of arguments, "
                'as in ["Rscript", "model.R", "{input}", "{output}"].'
            )
        return command

    @field_validator("fixed", mode="before")
    @classmethod
    def _from_numpy(cls, fixed: Any) -> Any:
        if not isinstance(fixed, Mapping):
            return fixed
        return {name: x.item() if isinstance(x, np.generic) else x for name, x in fixed.items()}

    @field_validator("times", mode="before")
    @classmethod
    def _from_sequence(cls, times: Any) -> Any:
        return [float(time) for time in times] if isinstance(times, np.ndarray | range) else times

    @field_validator("times")
    @classmethod
    def _increase(cls, times: TimeRange | list[float] | None) -> TimeRange | list[float] | None:
        if isinstance(times, list):
            if not times:
                raise ValueError("give at least one time.")
            for earlier, later in itertools.pairwise(times):
                if later <= earlier:
                    raise ValueError(f"times must increase, but {later:g} follows {earlier:g}.")
        return times

    @field_serializer("function", when_used="json-unless-none")
    def _function_name(self, function: str | Callable[..., Any]) -> str:
        if isinstance(function, str):
            return function
        return getattr(function, "__name__", type(function).__name__)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        given = [key for key in _SOURCES if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(_SOURCES)}{found}.")
        (source,) = given
        if source in ("model", "compartments"):
            if self.outputs is not None and not self.outputs:
                raise key_error("outputs", "name at least one, or leave this key out.")
        elif not (self.outputs and isinstance(self.outputs, dict)):
            raise key_error(
                "outputs",
                f"{source} needs outputs with the kind of each (new, cumulative or level), "
                'as in outputs = { cases = "cumulative" }.',
            )
        if source == "runs" and self.times is not None:
            raise key_error("times", "imported runs bring their own times. Leave this key out.")
        if source != "runs" and self.format != TableFormat():
            raise key_error("format", "this describes a file of imported runs. Leave it out.")
        if source not in ("model", "runs") and self.times is None:
            raise key_error(
                "times",
                f"{source} needs times, as in times = {{ start = 0, stop = 100, step = 1 }}.",
            )
        return self

    @property
    def declared_outputs(self) -> Mapping[str, Kind]:
        """The outputs of a function, a command or imported runs."""
        return self.outputs if isinstance(self.outputs, dict) else {}

    def time_grid(self) -> NDArray[np.float64]:
        """The times at which runs are recorded. Imported runs have their own."""
        if isinstance(self.times, TimeRange):
            return np.array(self.times.grid())
        if self.times is not None:
            return np.array(self.times)
        if self.model is None:
            raise InputError("simulator.runs: imported runs bring their own times.")
        with _blame("simulator.model: "):
            return np.array(builtin(self.model).default_times, np.float64)

    def build(
        self,
        directory: Path,
        *,
        timeout: float | None = None,
        ranks: int = 1,
        launcher: Sequence[str] = (),
    ) -> Simulator:
        """The simulator. Relative paths start at ``directory``.

        A command stops itself after ``timeout`` seconds, so that it can quote its standard error.
        The worker enforces that limit on every other kind. ``launcher`` starts its MPI ``ranks``.
        """
        if self.model is not None:
            with _blame("simulator.model: "):
                return self._recording(builtin(self.model))
        if self.compartments is not None:
            with _blame("simulator.compartments."):
                return self._recording(self.compartments.diagram().model())
        if self.function is not None:
            with _blame("simulator.function: "):
                if isinstance(self.function, str):
                    return from_reference(self.function, self.declared_outputs, directory=directory)
                return from_callable(self.function, self.declared_outputs)
        if self.command is not None:
            with _blame("simulator.command: "):
                return from_command(
                    self.command,
                    self.declared_outputs,
                    directory=directory,
                    timeout=timeout,
                    ranks=ranks,
                    launcher=launcher,
                )
        raise InputError("simulator.runs: imported runs have no simulator that could run more.")

    def _recording(self, model: Model) -> Model:
        """The model with the chosen outputs, whose ``new`` counts leave no gap between times."""
        with _blame("simulator.outputs: "):
            model = model.select(self.outputs) if self.outputs else model
        for name, kind in self.declared_outputs.items():
            if kind != model.outputs[name]:
                raise InputError(
                    f'simulator.outputs.{name}: {model.name} gives this as "{model.outputs[name]}"'
                    f', not "{kind}". Observations of another kind are converted for you.'
                )
        return replace(model, since_previous=True)


@contextlib.contextmanager
def _blame(prefix: str) -> Iterator[None]:
    try:
        yield
    except SimulatorError as error:
        raise InputError(f"{prefix}{error}") from error

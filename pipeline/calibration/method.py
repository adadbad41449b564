"""What a method is: it asks for runs, is told when they finish, and concludes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar, Protocol, runtime_checkable

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from trajecta.pipeline.core.runs import Array, Jobs, RunIds
from trajecta.pipeline.core.section import Section
from trajecta.pipeline.matching.comparison import Scale

if TYPE_CHECKING:
    from numpy.random import Generator

    from trajecta.pipeline.calibration.session import Workspace
    from trajecta.pipeline.config.study import Study


class MethodSettings(Section):
    """The keys of ``[method]`` that every method has. Each method's ``Settings`` adds its own."""

    USES_PRIORS: ClassVar[bool] = False

    name: str
    runs: PositiveInt | None = None
    """Runs done in all, the design included."""
    tolerance: PositiveFloat | dict[str, PositiveFloat] | None = None
    scale: Scale = "log"
    quantiles: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.05, 0.25, 0.5, 0.75, 0.95)
    """The levels of the ``summary`` group."""

    @field_validator("quantiles")
    @classmethod
    def _rising(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        if not levels or list(levels) != sorted(set(levels)):
            raise ValueError("give one or more levels in rising order, such as [0.05, 0.5, 0.95].")
        return levels


@dataclass(frozen=True)
class Findings:
    """A method's part of the closing summary, as whole sentences. The store keeps it too.

    A next step is a command with a comment, in which ``{store}`` and ``{file}`` are filled in.
    """

    lines: Sequence[str] = ()
    warnings: Sequence[str] = ()
    next_steps: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Prediction:
    """One statistic of one output on its own scale. The arrays are ``(points, times)``."""

    output: str
    statistic: str
    times: Array
    value: Array
    low: Array
    high: Array
    """With `low`, the emulator's 90% interval for `value`."""


class Method(Protocol):
    """Everything that a method knows comes from the store, so resuming is starting.

    The driver first tells it of every finished run in the store, then asks whenever workers are
    free. When nothing is asked for and nothing is pending, it calls `conclude`.
    """

    Settings: ClassVar[type[MethodSettings]]

    def __init__(self, study: Study, workspace: Workspace) -> None: ...

    @classmethod
    def check(cls, study: Study) -> None:
        """Raise `InputError` if the campaign does not suit the method. No work has started yet."""

    @classmethod
    def planned_runs(cls, study: Study) -> int:
        """About how many runs the whole campaign takes, for ``trajecta check``."""

    def tell(self, runs: RunIds) -> None:
        """These runs are now in the store, each done or failed."""

    def ask(self, free: int) -> Jobs:
        """Jobs for ``free`` idle workers, a whole stage at once, or none in order to wait.

        They are in ``workspace.runs`` as planned before the next call, in the order given. Planned
        runs of an earlier driver are run without being asked for again.
        """

    def conclude(self) -> Findings:
        """Store the method's results. Called again on every resume, so reuse what is stored."""


@runtime_checkable
class Predictor(Protocol):
    """A method with an emulator. It is built and told, but not asked, and cannot write."""

    def predict(self, x: Array) -> Sequence[Prediction]:
        """At points ``(n, d)`` in the parameters' own units."""


@runtime_checkable
class PointSampler(Protocol):
    """A method whose forecasts are new runs at plausible points, rather than its matches.

    Like a `Predictor`, it is built and told, but not asked, and cannot write.
    """

    def sample_points(self, count: int, rng: Generator) -> Array:
        """Equally weighted draws ``(count, d)`` in the parameters' own units. They may repeat."""


@runtime_checkable
class CurveSampler(Protocol):
    """A method whose emulator can stand in for the simulator, up to the last recorded time."""

    def sample_curves(self, count: int, rng: Generator) -> tuple[Array, Mapping[str, Array]]:
        """Points ``(count, d)``, and per emulated output a trajectory at each, ``(count, times)``.

        These are draws from the predictive distribution given the data, at all of the campaign's
        times and on the output's own scale, before any reporting fraction, delay or noise.
        """

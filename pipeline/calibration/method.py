"""What a method is: it asks for runs, is told when they finish, and concludes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, Protocol, runtime_checkable

import pandas as pd
from numpy.random import Generator

from trajecta.pipeline.calibration.context import CampaignView, MethodContext
from trajecta.pipeline.config.methods import MethodSettings, load_method
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.runs import Array, Jobs, RunIds
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.matching.matches import FEW_TRAJECTORIES
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Findings:
    """A method's part of the closing summary, as whole sentences. The store keeps it too.

    Args:
        lines: What was found.
        warnings: What to be wary of.
        next_steps: Commands with a comment, in which ``{store}`` and ``{file}`` are filled in.
    """

    lines: Sequence[str] = ()
    warnings: Sequence[str] = ()
    next_steps: Sequence[str] = ()

    def __add__(self, other: Findings) -> Findings:
        return Findings(*([*a, *b] for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, eq=False)
class Prediction:
    """One statistic of one output on its own scale.

    Args:
        output: The output's name.
        statistic: Such as "mean".
        times: ``(times,)``.
        value: ``(points, times)``.
        low: With ``high``, the emulator's 90% interval for ``value``, of the same shape.
    """

    output: str
    statistic: str
    times: Array
    value: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Verdict:
    """The top of the report.

    Args:
        tone: Its colour.
        headline: One sentence on whether the campaign worked.
        lines: Further sentences, which the report fills in.
        warnings: What to be wary of, which the report fills in.
    """

    tone: Literal["good", "caution", "bad"]
    headline: str
    lines: Sequence[str] = ()
    warnings: Sequence[str] = ()


Export = Callable[[Results], Iterable[pd.DataFrame]]
"""Gives a table, in pieces with the same columns."""


class Method(ABC):
    """Asks for runs, is told when they finish, concludes, and says how its results are shown.

    Everything that it knows comes from the store, so resuming is starting. The driver first tells
    it of every finished run, then asks whenever workers are free. When nothing is asked for and
    nothing is pending, it calls `conclude`.

    Args:
        study: The checked campaign.
        view: Its runs and results. `context` is the same, when they may be added to.
    """

    Settings: ClassVar[type[MethodSettings]] = MethodSettings
    GROUPS: ClassVar[tuple[str, ...]] = ()
    """The top-level groups that it may save. Concluding vouches for those that it has made."""
    TABLES: ClassVar[Mapping[str, Export]] = {}
    """What it adds to ``trajecta export --what``."""
    JUDGED_BY_MATCHES: ClassVar[bool] = False
    """Beside a posterior or a region, matches are a by-product, and having none is no bad sign."""
    LAST_STAGE: ClassVar[str] = ""
    """If figures are to pick out the runs of its last design, their label."""

    def __init__(self, study: Study, view: CampaignView) -> None:
        self.study, self.view = study, view

    @property
    def context(self) -> MethodContext:
        """For `ask` and `conclude`. Elsewhere it raises InputError."""
        return self.view.writable()

    @classmethod  # noqa: B027
    def check(cls, study: Study) -> None:
        """Raise `InputError` if the ``study`` does not suit the method. No work has started yet."""

    @classmethod
    @abstractmethod
    def planned_runs(cls, study: Study) -> int:
        """About how many runs the whole ``study`` takes, for ``trajecta check``."""

    def tell(self, runs: RunIds) -> None:  # noqa: B027
        """These ``runs`` (n,) are now in the store, each done or failed."""

    @abstractmethod
    def ask(self, free: int) -> Jobs:
        """Jobs for ``free`` idle workers, a whole stage at once, or none in order to wait.

        They are in ``view.runs`` as planned before the next call, in the order given. Planned
        runs of an earlier driver are run without being asked for again.
        """

    @abstractmethod
    def conclude(self) -> Findings:
        """Store the method's results. Called again on every resume, so reuse what is stored."""

    @classmethod
    def figures(cls) -> Sequence[Callable[..., Figure]]:
        """Its figures for the report, each made with `exhibit`. Import Matplotlib only in here."""
        return ()

    @classmethod
    def verdict(cls, results: Results) -> Verdict:
        """Whether the campaign worked, from the stored ``results``."""
        if not results.judged_by_matches:
            return Verdict("caution", f'The method "{results.method}" gives no verdict.')
        if not (count := len(results.matching.best_of_each_seed())):
            return Verdict("bad", "No run matches the data.")
        found = f"{count:,} distinct {'trajectory matches' if count == 1 else 'trajectories match'}"
        if count < FEW_TRAJECTORIES:
            return Verdict("caution", f"Only {found} the data.")
        return Verdict("good", f"{found} the data.")


def method_class(name: str) -> type[Method]:
    """One that is not installed here has no results of its own to show."""
    method: type[Method] = load_method(name) or Method
    return method


def uncalibrated(results: Results) -> Verdict:
    """For a campaign that set out only to run the model."""
    runs = counted(len(results.done), "run")
    return Verdict("good", f"{runs} of the model, with no calibration to data.")


@runtime_checkable
class Predictor(Protocol):
    """A method with an emulator. It is built and told, but not asked, and cannot write."""

    def predict(self, x: Array) -> Sequence[Prediction]:
        """At points ``(n, d)`` in the parameters' own units."""


@runtime_checkable
class PointSampler(Protocol):
    """A method whose forecasts can be new runs at plausible points, rather than its matches.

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

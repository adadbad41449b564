"""What sets one Bayesian method apart from another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal, Protocol, Self, TypeVar

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator, model_validator

from trajecta.emulators.calibration import (
    ErrorModel,
    Evidence,
    InputKernel,
    ObservedValues,
    Response,
    Style,
    Summaries,
)
from trajecta.emulators.sampling import TargetDensity
from trajecta.pipeline.config.methods import MethodSettings
from trajecta.pipeline.core.runs import Array


class BayesianSettings(MethodSettings):
    USES_PRIORS = True
    EMULATOR_KEYS: ClassVar[frozenset[str]] = frozenset(
        {"name", "scale", "offset", "kernel", "hyperparameters", "folds"}
    )
    """The keys on which the fitted emulator depends."""
    ERROR_KEYS: ClassVar[tuple[str, ...]] = ()
    """The keys that give the observation error of a series with no ``noise``."""

    offset: PositiveFloat = 1.0
    kernel: Style = "adaptive"
    hyperparameters: Literal["fitted", "sampled"] = "fitted"
    folds: NonNegativeInt = 5
    emulate: tuple[str, ...] = ()
    chains: Annotated[int, Field(ge=2)] = 4
    draws: Annotated[int, Field(ge=10)] | None = None

    @field_validator("folds")
    @classmethod
    def _leave_something_to_train_on(cls, folds: int) -> int:
        if folds == 1:
            raise ValueError("give 2 or more, or 0 to skip the validation.")
        return folds

    @model_validator(mode="after")
    def _offset_has_a_use(self) -> Self:
        if self.scale == "raw" and self.offset != type(self).model_fields["offset"].default:
            raise ValueError('offset has no effect with scale = "raw". Leave it out.')
        return self


class Emulator(Protocol):
    @property
    def response(self) -> Response: ...

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and variance ``(k, statistics, times)`` on the link's scale."""


E = TypeVar("E", bound=Emulator)


class EmulatorFamily(Protocol[E]):
    """A method's settings, and what they mean at array level. It is sent to the workers."""

    POINTS_PER_PARAMETER: ClassVar[int]
    REPLICATES: ClassVar[int]
    """With `POINTS_PER_PARAMETER`, the default design."""
    FURTHER_INPUTS: ClassVar[tuple[str, ...]]
    """Those of a series' own unknowns, the first ones, on which the emulated curve depends."""
    HAS_DISCREPANCY: ClassVar[bool]
    REVISION: ClassVar[int]
    """Of the fit. An emulator of an earlier one can be read, and a run replaces it."""

    @property
    def statistics(self) -> list[str]:
        """The names of the emulated curves."""

    @property
    def replicates_needed(self) -> int: ...

    def points_needed(self, inputs: int) -> int: ...

    def curves_of(self, summary: xr.Dataset, output: str) -> xr.DataArray:
        """What is emulated, ``(point, statistic, time)``, from the ``summary`` group."""

    def fit(self, summaries: Summaries, response: Response, rng: np.random.Generator) -> E:
        """With the hyperparameters at their mode."""

    def targets(self, emulator: E) -> list[TargetDensity]:
        """The posteriors of the hyperparameters, in independent blocks."""

    def with_draw(self, emulator: E, draw: Sequence[Array], rng: np.random.Generator) -> E:
        """The emulator at one draw from each of `targets`."""

    def to_dataset(self, members: Sequence[E]) -> xr.Dataset: ...

    def from_dataset(self, dataset: xr.Dataset, response: Response) -> list[E]: ...

    def exhibits(
        self, emulator: E, inputs: Sequence[str], rng: np.random.Generator
    ) -> Mapping[str, xr.Dataset]:
        """Further groups that show what the emulator has learnt, by name."""

    def curves_at(self, emulator: E, points: Array) -> Array:
        """Mean curves ``(k, times)`` on the link's scale, at the inputs and `FURTHER_INPUTS`."""

    def evidence(
        self, emulator: E, summaries: Summaries, observed: ObservedValues, noise: ErrorModel | None
    ) -> Evidence:
        """``emulator`` was fitted to ``summaries``. No ``noise`` means the paper's errors."""

    def cautions(self, output: str, summaries: Summaries, observed: Array | None) -> list[str]:
        """Warnings about settings that do not suit the runs, or the data if it has no noise."""


def kernel_to_dataset(kernel: InputKernel) -> xr.Dataset:
    return xr.Dataset(
        {
            "bend": ((), kernel.bend),
            "lengthscales": ("input", kernel.lengthscales),
            "bends": ("bent_input", kernel.bends),
            "directions": (("direction", "input"), kernel.directions),
        }
    )


def kernel_from_dataset(dataset: xr.Dataset) -> InputKernel:
    arrays = (dataset[name].to_numpy() for name in ("lengthscales", "bends", "directions"))
    return InputKernel(dataset["bend"].item(), *arrays)

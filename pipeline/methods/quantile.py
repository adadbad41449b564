"""Calibration of a stochastic simulator through an emulator of its quantile curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from trajecta.emulators.calibration import ErrorModel, Evidence, ObservedValues, Response, Summaries
from trajecta.emulators.quantile import (
    LEVELS,
    CountErrors,
    Hyperparameters,
    QuantileBasis,
    QuantileEmulator,
    QuantileEvidence,
    Scatter,
    fewest_replicates,
    kernel_basis,
)
from trajecta.emulators.sampling import TargetDensity
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.methods.bayesian.family import (
    BayesianSettings,
    kernel_from_dataset,
    kernel_to_dataset,
)
from trajecta.pipeline.methods.bayesian.method import Bayesian

MOST_KERNELS = 200

BASIS = {
    "x": ("point", "input"),
    "levels": ("level",),
    "counts": ("point",),
    "centre": ("level", "time"),
    "components": ("component", "time"),
    "weights": ("component", "point", "level"),
    "sampling_noise": ("component", "level", "other_level"),
    "truncation": ("time", "other_time"),
}


class QuantileSettings(BayesianSettings):
    EMULATOR_KEYS = BayesianSettings.EMULATOR_KEYS | {"quantiles", "components"}
    ERROR_KEYS = ("error_floor", "error_share")

    quantiles: Annotated[tuple[Annotated[float, Field(gt=0, lt=1)], ...], Field(min_length=2)] = (
        LEVELS
    )
    components: PositiveInt = 5
    error_floor: PositiveFloat = CountErrors.floor
    error_share: NonNegativeFloat = CountErrors.share
    scatter: bool = True
    discrepancy: bool = True
    discrepancy_width: PositiveFloat | None = None

    @model_validator(mode="after")
    def _width_has_a_use(self) -> Self:
        if self.discrepancy_width and not self.discrepancy:
            raise ValueError("discrepancy_width has no effect with discrepancy = false.")
        return self


@dataclass(frozen=True)
class QuantileFamily:
    POINTS_PER_PARAMETER: ClassVar[int] = 20
    REPLICATES: ClassVar[int] = 50
    FURTHER_INPUTS: ClassVar[tuple[str, ...]] = ("quantile",)
    HAS_DISCREPANCY: ClassVar[bool] = True
    REVISION: ClassVar[int] = 1

    settings: QuantileSettings

    @property
    def statistics(self) -> list[str]:
        return [f"q{level:g}" for level in self.settings.quantiles]

    @property
    def replicates_needed(self) -> int:
        return fewest_replicates(self.settings.quantiles)

    def points_needed(self, inputs: int) -> int:
        return inputs + 3

    def curves_of(self, summary: xr.Dataset, output: str) -> xr.DataArray:
        return summary[f"{output}_quantile"]

    def fit(
        self, summaries: Summaries, response: Response, rng: np.random.Generator
    ) -> QuantileEmulator:
        settings = self.settings
        return QuantileEmulator.fit(
            summaries,
            response,
            rng=rng,
            levels=settings.quantiles,
            components=settings.components,
            style=settings.kernel,
        )

    def targets(self, emulator: QuantileEmulator) -> list[TargetDensity]:
        return [gp.table.target(gp.hyperparameters) for gp in emulator.gps]

    def with_draw(
        self, emulator: QuantileEmulator, draw: Sequence[Array], rng: np.random.Generator
    ) -> QuantileEmulator:
        pairs = zip(emulator.gps, draw, strict=True)
        drawn = [gp.hyperparameters.with_draw(values) for gp, values in pairs]
        return QuantileEmulator.of(emulator.response, emulator.basis, drawn, emulator.widening)

    def to_dataset(self, members: Sequence[QuantileEmulator]) -> xr.Dataset:
        each = [
            xr.concat([_to_dataset(gp.hyperparameters) for gp in member.gps], "component")
            for member in members
        ]
        basis = {name: (dims, getattr(members[0].basis, name)) for name, dims in BASIS.items()}
        return (
            xr.concat(each, "member").assign(basis).assign(widening=("level", members[0].widening))
        )

    def from_dataset(self, dataset: xr.Dataset, response: Response) -> list[QuantileEmulator]:
        basis = QuantileBasis(**{name: dataset[name].to_numpy() for name in BASIS})
        components = range(len(basis.components))
        widening = dataset["widening"].to_numpy() if "widening" in dataset else None
        return [
            QuantileEmulator.of(
                response,
                basis,
                [_from_dataset(dataset.isel(member=member, component=k)) for k in components],
                widening,
            )
            for member in range(dataset.sizes["member"])
        ]

    def exhibits(
        self, emulator: QuantileEmulator, inputs: Sequence[str], rng: np.random.Generator
    ) -> Mapping[str, xr.Dataset]:
        basis = emulator.basis
        shown = xr.Dataset(
            {name: (BASIS[name], getattr(basis, name)) for name in ("centre", "components")},
            coords={"level": basis.levels, "time": emulator.response.times},
            attrs={"explained": basis.explained},
        )
        return {"basis": shown}

    def curves_at(self, emulator: QuantileEmulator, points: Array) -> Array:
        return emulator.at_level(points[:, :-1], points[:, -1])[0]

    def evidence(
        self,
        emulator: QuantileEmulator,
        summaries: Summaries,
        observed: ObservedValues,
        noise: ErrorModel | None,
    ) -> Evidence:
        settings = self.settings
        kernels = kernel_basis(emulator.response.times, settings.discrepancy_width)
        return QuantileEvidence(
            emulator,
            observed,
            errors=noise or CountErrors(settings.error_floor, settings.error_share),
            discrepancy=kernels if settings.discrepancy else None,
            scatter=Scatter.near(observed, emulator, summaries) if settings.scatter else None,
        )

    def cautions(self, output: str, summaries: Summaries, observed: Array | None) -> list[str]:
        settings, warnings = self.settings, []
        tail = min(settings.quantiles[0], 1 - settings.quantiles[-1])
        if (typical := np.median(summaries.counts)) * tail < 1 - 1e-9:
            warnings.append(
                f"With {typical:g} replicates at a point, the outer quantiles rest on the most "
                f"extreme run and lie too near the median. Use at least {np.ceil(1 / tail):g}."
            )
        if observed is not None and np.abs(observed).max() < settings.error_floor:
            warnings.append(
                f"observations.{output}: every value is below method.error_floor "
                f"({settings.error_floor:g}), so the data say little. Unless they are counts, "
                "lower it and method.offset to suit their units."
            )
        return warnings


class Quantile(Bayesian):
    Settings = QuantileSettings

    @classmethod
    def family(cls, settings: QuantileSettings) -> QuantileFamily:
        return QuantileFamily(settings)

    @classmethod
    def check(cls, study: Study) -> None:
        super().check(study)
        settings = study.settings.method
        assert isinstance(settings, QuantileSettings)
        least = 1.5 * np.ptp(study.clock.times) / MOST_KERNELS
        if settings.discrepancy_width and settings.discrepancy_width < least:
            raise InputError(
                f"method.discrepancy_width: {settings.discrepancy_width:g} would take over "
                f"{MOST_KERNELS} kernels. It is in simulator time; give at least {least:.3g}."
            )


_SCALARS = ("level_lengthscale", "precision", "nugget_precision")


def _to_dataset(hyper: Hyperparameters) -> xr.Dataset:
    scalars = {name: getattr(hyper, name) for name in _SCALARS}
    return kernel_to_dataset(hyper.kernel).assign(scalars | {"tilt": ("power", hyper.tilt)})


def _from_dataset(dataset: xr.Dataset) -> Hyperparameters:
    scalars = {name: float(dataset[name]) for name in _SCALARS}
    return Hyperparameters(kernel_from_dataset(dataset), tilt=dataset["tilt"].to_numpy(), **scalars)

"""Calibration through a dynamic linear model whose errors are a Gaussian process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat, PositiveInt

from trajecta.emulators.calibration import ErrorModel, Evidence, ObservedValues, Response, Summaries
from trajecta.emulators.dynamic import (
    Discounts,
    DynamicEmulator,
    DynamicEvidence,
    Specification,
    Trajectories,
    UnknownVariance,
    fewest_points,
)
from trajecta.emulators.dynamic.emulator import ORDER, PATHS
from trajecta.emulators.dynamic.errors import NOISE
from trajecta.emulators.dynamic.evidence import Lags
from trajecta.emulators.sampling import InverseGamma, TargetDensity
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.methods.bayesian.family import (
    BayesianSettings,
    kernel_from_dataset,
    kernel_to_dataset,
)
from trajecta.pipeline.methods.bayesian.method import Bayesian

Discount = Annotated[float, Field(gt=0, lt=1)]

DATA = {
    "x": ("point", "input"),
    "y": ("point", "time"),
    "counts": ("point",),
    "scatter": ("time", "other_time"),
}
BAND = (0.025, 0.5, 0.975)


class DynamicSettings(BayesianSettings):
    EMULATOR_KEYS = BayesianSettings.EMULATOR_KEYS | {"order", "discounts"}
    ERROR_KEYS = ("counting_noise", "noise_prior")

    offset: PositiveFloat = 0.5
    order: PositiveInt = ORDER
    discounts: tuple[Discount, Discount] | None = None
    lags: Lags = "integrated"
    counting_noise: bool = True
    noise_prior: tuple[PositiveFloat, PositiveFloat] = (NOISE.shape, NOISE.scale)


@dataclass(frozen=True)
class DynamicFamily:
    POINTS_PER_PARAMETER: ClassVar[int] = 30
    REPLICATES: ClassVar[int] = 1
    FURTHER_INPUTS: ClassVar[tuple[str, ...]] = ()
    HAS_DISCREPANCY: ClassVar[bool] = False
    REVISION: ClassVar[int] = 0

    settings: DynamicSettings

    @property
    def statistics(self) -> list[str]:
        return ["mean"]

    @property
    def replicates_needed(self) -> int:
        return 1

    def points_needed(self, inputs: int) -> int:
        return fewest_points(inputs, self.settings.order)

    def curves_of(self, summary: xr.Dataset, output: str) -> xr.DataArray:
        return summary[f"{output}_mean"].expand_dims("statistic", axis=1)

    def fit(
        self, summaries: Summaries, response: Response, rng: np.random.Generator
    ) -> DynamicEmulator:
        settings = self.settings
        return DynamicEmulator.fit(
            summaries,
            response,
            rng=rng,
            order=settings.order,
            style=settings.kernel,
            discounts=Discounts(*settings.discounts) if settings.discounts else None,
        )

    def targets(self, emulator: DynamicEmulator) -> list[TargetDensity]:
        return [emulator.data.target(emulator.specification)]

    def with_draw(
        self, emulator: DynamicEmulator, draw: Sequence[Array], rng: np.random.Generator
    ) -> DynamicEmulator:
        specification = emulator.specification.with_draw(draw[0])
        return DynamicEmulator.of(emulator.response, emulator.data, specification, rng)

    def to_dataset(self, members: Sequence[DynamicEmulator]) -> xr.Dataset:
        each = [
            kernel_to_dataset(member.specification.kernel).assign(
                nugget=member.specification.nugget,
                discounts=("discount", list(vars(member.specification.discounts).values())),
                coefficients=(("time", "term"), member.coefficients),
                variances=("time", member.variances),
            )
            for member in members
        ]
        data = {name: (dims, getattr(members[0].data, name)) for name, dims in DATA.items()}
        return xr.concat(each, "member").assign(data)

    def from_dataset(self, dataset: xr.Dataset, response: Response) -> list[DynamicEmulator]:
        data = Trajectories(**{name: dataset[name].to_numpy() for name in DATA})
        members = []
        for member in (dataset.isel(member=k) for k in range(dataset.sizes["member"])):
            specification = Specification(
                kernel_from_dataset(member),
                float(member["nugget"]),
                self.settings.order,
                Discounts(*member["discounts"].to_numpy().tolist()),
            )
            paths = member["coefficients"].to_numpy(), member["variances"].to_numpy()
            members.append(DynamicEmulator(response, data, specification, *paths))
        return members

    def exhibits(
        self, emulator: DynamicEmulator, inputs: Sequence[str], rng: np.random.Generator
    ) -> Mapping[str, xr.Dataset]:
        data, specification = emulator.data, emulator.specification
        coefficients, variances = data.unstandardise(*data.sample(specification, PATHS, rng))
        lags = [f"lag {lag}" for lag in range(1, specification.order + 1)]
        dynamics = xr.Dataset(
            {
                "coefficient": (("level", "time", "term"), np.quantile(coefficients, BAND, axis=0)),
                "variance": (("level", "time"), np.quantile(variances, BAND, axis=0)),
            },
            coords={
                "level": list(BAND),
                "time": emulator.response.times,
                "term": [*lags, "intercept", *inputs],
            },
            attrs={"discounts": vars(specification.discounts)},
        )
        return {"dynamics": dynamics}

    def curves_at(self, emulator: DynamicEmulator, points: Array) -> Array:
        return emulator.predict(points)[0]

    def evidence(
        self,
        emulator: DynamicEmulator,
        summaries: Summaries,
        observed: ObservedValues,
        noise: ErrorModel | None,
    ) -> Evidence:
        settings, whole = self.settings, np.array_equal(observed.values, np.round(observed.values))
        prior, counts = InverseGamma(*settings.noise_prior), settings.counting_noise and whole
        errors = noise or UnknownVariance(prior, counts)
        return DynamicEvidence(emulator, observed, errors=errors, lags=settings.lags)

    def cautions(self, output: str, summaries: Summaries, observed: Array | None) -> list[str]:
        return []


class Dynamic(Bayesian):
    Settings = DynamicSettings

    @classmethod
    def family(cls, settings: DynamicSettings) -> DynamicFamily:
        return DynamicFamily(settings)

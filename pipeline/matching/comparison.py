"""How far runs lie from the observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array, RunIds, Status
from trajecta.pipeline.matching.scales import Scale, rescale, unit_of
from trajecta.pipeline.observations.noise import Noise
from trajecta.pipeline.observations.series import Series

if TYPE_CHECKING:
    import xarray as xr

    from trajecta.pipeline.store.table import RunTable

LOG_TOLERANCE = 0.15


@dataclass(frozen=True, eq=False)
class Comparison:
    """The observed series, by output, with the scale and tolerances that define a match."""

    series: Mapping[str, Series]
    scale: Scale
    tolerances: Array
    """One per series."""
    units: Mapping[str, float] = field(default_factory=dict)
    """Of the series whose log scale does not count in ones."""
    noisy: frozenset[str] = frozenset()
    """The series that have noise and no stated tolerance. Their distance is in its sds."""

    @classmethod
    def of(
        cls, series: Sequence[Series], scale: Scale, tolerance: float | Mapping[str, float] | None
    ) -> Comparison:
        by_output = {each.output: each for each in series}
        if not isinstance(tolerance, Mapping):
            tolerance = {} if tolerance is None else dict.fromkeys(by_output, tolerance)
        for name in tolerance.keys() - by_output.keys():
            raise InputError(
                f'method.tolerance: "{name}" is not an observed series. {suggest(name, by_output)}'
            )
        noisy = {
            each.output: each.noise.limit
            for each in series
            if each.noise and each.output not in tolerance
        }
        tolerances = [
            tolerance.get(each.output) or noisy.get(each.output) or _usual_tolerance(each, scale)
            for each in series
        ]
        units = {each.output: unit_of(each.values, scale) for each in series}
        return cls(by_output, scale, np.array(tolerances), units, frozenset(noisy))

    @classmethod
    def stored(cls, observations: xr.Dataset | None, run_times: Array) -> Comparison:
        """From the store's ``observations`` group, with no need of the campaign's files."""
        if observations is None:
            return cls({}, "log", np.empty(0))
        names = observations.attrs["series"]
        series = {name: _stored_series(observations[name], run_times) for name in names}
        rules = {name: observations[name].attrs for name in names}
        return cls(
            series,
            observations.attrs["scale"],
            np.array([rule["tolerance"] for rule in rules.values()]),
            {name: rule.get("unit", 1.0) for name, rule in rules.items()},
            frozenset(name for name, rule in rules.items() if rule.get("noisy")),
        )

    def __bool__(self) -> bool:
        return bool(self.series)

    @property
    def needs_code(self) -> bool:
        """Whether distances take a function of the user's, which a store does not hold."""
        return any((noise := self.series[name].noise) and noise.own for name in self.noisy)

    def scaled(self, name: str, values: Array, params: Mapping[str, Array]) -> Array:
        """What runs say a series would be, ``(runs, times)``, on the scale of its distance."""
        if name in self.noisy and (noise := self.series[name].noise):
            return noise.residuals(values, params)
        return rescale(values, self.scale, self.units[name])

    def observed(self) -> dict[str, Array]:
        """Each series on the scale of its distance, ``(observed times,)``."""
        return {
            name: 0 * each.values if name in self.noisy else self.scaled(name, each.values, {})
            for name, each in self.series.items()
        }

    def expected(self, table: RunTable, runs: RunIds) -> dict[str, Array]:
        """What the runs say each series would be, in its own units, ``(runs, observed times)``."""
        params = dict(zip(table.parameters, table.x[runs].T, strict=True))
        return {
            name: each.simulated(table.trajectories(name, runs), params)
            for name, each in self.series.items()
        }

    def simulated(self, table: RunTable, runs: RunIds) -> dict[str, Array]:
        """The same, `scaled`. A run that is not done is NaN."""
        done = table.status[runs] == Status.DONE
        params = dict(zip(table.parameters, table.x[runs[done]].T, strict=True))
        simulated = self.expected(table, runs)
        for name, values in simulated.items():
            values[done] = self.scaled(name, values[done], params)
        return simulated

    def distances(self, table: RunTable, runs: RunIds) -> Array:
        """Root mean square differences, ``(runs, series)``."""
        return self.distances_of(self.simulated(table, runs))

    def distances_of(self, simulated: Mapping[str, Array]) -> Array:
        """The same, from values on the comparison's scale."""
        squares = [(simulated[name] - observed) ** 2 for name, observed in self.observed().items()]
        return np.column_stack([np.sqrt(each.mean(axis=1)) for each in squares])

    def to_dataset(self) -> xr.Dataset:
        """The store's ``observations`` group. A series is NaN at the times that it lacks."""
        import xarray as xr

        arrays = {
            name: xr.DataArray(
                each.values,
                coords={"time": each.times},
                dims="time",
                attrs={"kind": each.kind, "tolerance": float(tolerance), **rule_of(each)}
                | ({"unit": self.units[name]} if self.units[name] != 1 else {})
                | ({"noisy": True} if name in self.noisy else {}),
            )
            for (name, each), tolerance in zip(self.series.items(), self.tolerances, strict=True)
        }
        aligned = xr.align(*arrays.values(), join="outer")
        return xr.Dataset(
            dict(zip(arrays, aligned, strict=True)),
            attrs={"scale": self.scale, "series": list(arrays)},
        )


def _stored_series(array: xr.DataArray, run_times: Array) -> Series:
    known, rule = array.dropna("time"), array.attrs
    return Series(
        str(array.name),
        rule["kind"],
        known["time"].to_numpy(),
        known.to_numpy(),
        np.array([-np.inf if start is None else start for start in rule["starts"]]),
        rule.get("output_kind", rule["kind"]),
        run_times,
        np.reshape(rule["gaps"], (-1, 3)),
        rule["fraction"],
        tuple(rule["delay"]) if isinstance(rule["delay"], list) else rule["delay"],
        noise=Noise.from_rule(rule["noise"], known.to_numpy()) if "noise" in rule else None,
    )


def rule_of(series: Series) -> dict[str, Any]:
    """How a series follows from a run, in plain JSON."""
    noise = series.noise and {"output_kind": series.output_kind, "noise": series.noise.rule()}
    return (noise or {}) | {
        "starts": [start if np.isfinite(start) else None for start in series.starts.tolist()],
        "gaps": series.gaps.tolist(),
        "fraction": series.fraction,
        "delay": series.delay,
    }


def _usual_tolerance(series: Series, scale: Scale) -> float:
    """0.15 on the log scale; on another, the distance of a curve that is as much too high."""
    if scale == "log":
        return LOG_TOLERANCE
    too_high = rescale(series.values * np.exp(LOG_TOLERANCE), scale)
    return float(np.sqrt(np.mean((too_high - rescale(series.values, scale)) ** 2))) or LOG_TOLERANCE

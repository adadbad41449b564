"""How far runs lie from the observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array, RunIds
from trajecta.pipeline.matching.scales import Scale, rescale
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
        tolerances = [
            tolerance.get(each.output) or _usual_tolerance(each, scale) for each in series
        ]
        return cls(by_output, scale, np.array(tolerances))

    @classmethod
    def stored(cls, observations: xr.Dataset | None, run_times: Array) -> Comparison:
        """From the store's ``observations`` group, with no need of the campaign's files."""
        if observations is None:
            return cls({}, "log", np.empty(0))
        names = observations.attrs["series"]
        series = {name: _stored_series(observations[name], run_times) for name in names}
        tolerances = np.array([observations[name].attrs["tolerance"] for name in names])
        return cls(series, observations.attrs["scale"], tolerances)

    def __bool__(self) -> bool:
        return bool(self.series)

    def observed(self) -> dict[str, Array]:
        """Each series on the comparison's scale, ``(observed times,)``."""
        return {name: rescale(each.values, self.scale) for name, each in self.series.items()}

    def simulated(self, table: RunTable, runs: RunIds) -> dict[str, Array]:
        """What the runs say each series would be, on that scale, ``(runs, observed times)``."""
        params = dict(zip(table.parameters, table.x[runs].T, strict=True))
        return {
            name: rescale(each.simulated(table.trajectories(name, runs), params), self.scale)
            for name, each in self.series.items()
        }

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
                attrs={"kind": each.kind, "tolerance": float(tolerance), **_rule_of(each)},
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
        rule["kind"],
        run_times,
        np.reshape(rule["gaps"], (-1, 3)),
        rule["fraction"],
        tuple(rule["delay"]) if isinstance(rule["delay"], list) else rule["delay"],
    )


def _rule_of(series: Series) -> dict[str, Any]:
    """How a series follows from a run, in plain JSON."""
    return {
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

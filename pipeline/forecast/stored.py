"""A stored forecast, and the figures that follow from it. This needs only the store."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.text import counted, figure
from trajecta.pipeline.observations.amounts import amounts
from trajecta.pipeline.observations.peaks import landmarks, trailing
from trajecta.pipeline.observations.series import Kind
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    import xarray as xr

GROUP = "forecast"
REPORTED = "_reported"
INTERVAL = (0.5, 0.05, 0.95)
"""The median, and the ends of the 90% interval."""
SOURCES = {
    "matches": "matching trajectories with distinct seeds",
    "runs": "new runs at plausible points",
    "emulator": "draws from the emulator",
}


@dataclass(frozen=True, eq=False)
class Forecast:
    """Wraps the ``forecast`` group. Arrays are ``(scenario, sample, ...)``."""

    dataset: xr.Dataset

    @classmethod
    def of(cls, results: Results) -> Forecast:
        return cls(results.group(GROUP, "trajecta forecast makes one.").load())

    @property
    def clock(self) -> Clock:
        start = self.dataset.attrs["start"]
        return Clock(self.dataset["time"].to_numpy(), start and dt.date.fromisoformat(start))

    @property
    def origin(self) -> float:
        return float(self.dataset.attrs["origin"])

    @property
    def period(self) -> float:
        return float(self.dataset.attrs["period"])

    @property
    def scenarios(self) -> list[str]:
        return [str(name) for name in self.dataset["scenario"].to_numpy()]

    @property
    def outputs(self) -> list[str]:
        return list(self.dataset.attrs["outputs"])

    @property
    def main_outputs(self) -> list[str]:
        """The observed outputs, or all if none is."""
        return list(self.dataset.attrs["observed"]) or self.outputs

    @property
    def arrays(self) -> list[str]:
        """Each output, and then each that has an array as reported."""
        reported = [name + REPORTED for name in self.outputs]
        return [name for name in (*self.outputs, *reported) if name in self.dataset]

    def kind(self, name: str) -> Kind:
        kind: Kind = self.dataset[name].attrs["kind"]
        return kind

    def values(self, name: str) -> Array:
        return self.dataset[name].to_numpy()

    def as_reported(self, output: str) -> str:
        """The name of the array to set beside surveillance data."""
        return output + REPORTED if output + REPORTED in self.dataset else output

    def noise(self, name: str) -> str:
        """An array's reporting noise in words, if it has any."""
        return str(self.dataset[name].attrs.get("noise", ""))

    def amounts(self, name: str, starts: Array, ends: Array) -> Array:
        return amounts(self.values(name), self.clock.times, self.kind(name), starts, ends)

    def curve(self, name: str) -> tuple[Array, Array]:
        """Times, and at each the level or the count in the period that ends then."""
        return trailing(self.values(name), self.clock.times, self.kind(name), self.period)

    def totals(self, name: str) -> Array:
        """The running total of a count, or a level as it is."""
        values = self.values(name)
        return values.cumsum(axis=-1) if self.kind(name) == "new" else values

    def quantities(self, name: str) -> dict[str, Array]:
        """What one asks of each trajectory, ``(scenario, sample)``."""
        last = self.totals(name)[..., -1]
        if self.kind(name) == "level":
            amount = {"final": last}
        else:
            ahead = self.amounts(name, np.array([self.origin]), self.clock.times[-1:])
            amount = {"ahead": ahead[..., 0], "total": last}
        if self.noise(name):  # Its peak would be that of the noise.
            return amount
        found = landmarks(self.values(name), self.clock.times, self.kind(name), self.period)
        return amount | {key: found[key] for key in ("peak_size", "peak_time")}

    def summary(self) -> pd.DataFrame:
        """Medians and 90% intervals, and those of each paired difference from the baseline."""
        rows = []
        noisy = [name for name in self.arrays if self.noise(name)]
        for output in (*self.outputs, *noisy):
            for quantity, values in self.quantities(output).items():
                for scenario, own in zip(self.scenarios, values, strict=True):
                    both = np.quantile([own, own - values[0]], INTERVAL, axis=1)
                    rows.append((scenario, output, quantity, *both.T.ravel()))
        names = ["median", "low", "high", "difference", "difference_low", "difference_high"]
        table = pd.DataFrame(rows, columns=["scenario", "output", "quantity", *names])
        table.loc[table["scenario"] == self.scenarios[0], names[3:]] = np.nan
        return table

    def sentences(self) -> Iterator[str]:
        """The forecast in words."""
        clock, attributes = self.clock, self.dataset.attrs
        start, end = (clock.date_of(t) or f"time {t:g}" for t in (self.origin, clock.times[-1]))
        count = attributes["trajectories"]
        worth = round(attributes.get("effective_trajectories", count))
        weighted = f", worth {worth:,} of equal weight" if worth < 0.85 * count else ""
        yield (
            f"Forecast from {start} to {end}: {counted(self.dataset.sizes['sample'], 'sample')} "
            f"from {count:,} {SOURCES[attributes['source']]}{weighted}."
        )
        for output in self.main_outputs:
            quantities = self.quantities(output)
            level = self.kind(output) == "level"
            headline = "final" if level else "ahead"
            ending = "at the end" if level else "more by then"
            yield f"{output}: {interval(quantities[headline][0])} {ending}."
            if noise := self.noise(reported := self.as_reported(output)):
                seen = interval(self.quantities(reported)[headline][0])
                yield f"{output} as reported: {seen}, with {noise}."
            total = quantities["peak_size" if level else "total"]
            for scenario, own in zip(self.scenarios[1:], total[1:], strict=True):
                fewer = np.median(own - total[0]) <= 0
                change = interval(total[0] - own if fewer else own - total[0])
                verb = "lowers" if fewer else "raises"
                yield f"{scenario} {verb} {'peak' if level else 'total'} {output} by {change}."

    def frames(self) -> Iterator[pd.DataFrame]:
        """A row per scenario, sample and time."""
        samples = self.dataset.sizes["sample"]
        for place, scenario in enumerate(self.scenarios):
            index = self._times(samples, scenario=scenario)
            index.insert(1, "sample", np.arange(samples).repeat(len(self.clock.times)))
            columns = {name: self.values(name)[place].ravel() for name in self.arrays}
            yield pd.concat([index, pd.DataFrame(columns)], axis=1)

    def quantile_frames(self, levels: Array) -> Iterator[pd.DataFrame]:
        """A row per scenario, output and time, and a column per level."""
        for place, scenario in enumerate(self.scenarios):
            for name in self.arrays:
                quantiles = np.quantile(self.values(name)[place], levels, axis=0)
                columns = {f"q{level:g}": row for level, row in zip(levels, quantiles, strict=True)}
                yield self._times(1, scenario=scenario, output=name).assign(**columns)

    def _times(self, repeats: int, **labels: str) -> pd.DataFrame:
        clock = self.clock
        dates = [clock.date_of(time) for time in clock.times] * repeats
        return pd.DataFrame({**labels, "time": np.tile(clock.times, repeats), "date": dates})


def interval(values: Array) -> str:
    median, low, high = (figure(value) for value in np.quantile(values, INTERVAL))
    return f"{median} (90% interval {low} to {high})"

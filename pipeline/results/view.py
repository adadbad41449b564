"""What a store holds, in the forms that figures want. It needs none of the campaign's files."""

from __future__ import annotations

import datetime as dt
import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array, RunIds, Status
from trajecta.pipeline.core.space import Parameter, Space
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.matching.matches import Matching
from trajecta.pipeline.methods import JUDGED_BY_MATCHES
from trajecta.pipeline.observations.series import Kind, Series
from trajecta.pipeline.observations.targets import TargetSettings
from trajecta.pipeline.store.reader import Store

if TYPE_CHECKING:
    import xarray as xr


class NothingToDraw(InputError):
    """The store lacks what a figure shows. The report then leaves that figure out."""


class TargetBand(NamedTuple):
    """An interval, or a value with three standard deviations either side."""

    name: str
    output: str
    time: float
    low: float
    high: float


class Results:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.store = Store(path)
        self.root = self.store.attributes()
        self.campaign: dict[str, Any] = self.root["campaign"]
        self.method: str = self.campaign["method"]["name"]
        self.runs = self.store.runs()
        self.done = self.runs.having(Status.DONE)

    @classmethod
    def of(cls, source: Source) -> Results:
        return source if isinstance(source, Results) else cls(source)

    @cached_property
    def clock(self) -> Clock:
        start = self.campaign["simulator"].get("start")
        return Clock(self.runs.times, start and dt.date.fromisoformat(start))

    @property
    def counts_days(self) -> bool:
        return self.clock.start is not None or "model" in self.campaign["simulator"]

    @cached_property
    def space(self) -> Space:
        given = self.campaign["parameters"]
        return Space({name: Parameter.model_validate(given[name]) for name in self.runs.parameters})

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison.stored(self.store.load("observations"), self.runs.times)

    @cached_property
    def targets(self) -> list[TargetBand]:
        """Those stated in ``[targets]``."""
        targets = []
        for name, given in self.campaign.get("targets", {}).items():
            each = TargetSettings.model_validate(given)
            when = self.runs.times[-1] if each.time is None else each.time
            (low, high), slack = each.ends, 3 * (each.sd or 0)
            time = self.clock.time_of(when, key=name)
            targets.append(TargetBand(name, each.output or name, time, low - slack, high + slack))
        return targets

    @cached_property
    def matching(self) -> Matching:
        scores = Matching(self.comparison, self.runs)
        scores.update(self.done)
        return scores

    @cached_property
    def distinct_matches(self) -> RunIds:
        """The best match of each seed, best first."""
        matches = self.matching.matches()
        return matches[np.sort(np.unique(self.runs.seed[matches], return_index=True)[1])]

    @property
    def judged_by_matches(self) -> bool:
        return bool(self.comparison) and self.method in JUDGED_BY_MATCHES

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.group("forecast"))

    def kind(self, output: str) -> Kind:
        return cast("Kind", self.runs.outputs[output])

    def outputs(self, wanted: str | None = None) -> list[str]:
        """The one asked for; or else the outputs with data or targets, or else all."""
        if wanted is None:
            known = [*self.comparison.series, *(each.output for each in self.targets)]
            return list(dict.fromkeys(known) or self.runs.outputs)
        return [chosen(wanted, list(self.runs.outputs), "output")]

    def group(self, name: str, *, method: str | None = None) -> xr.Dataset:
        """A group, read lazily. What another method has left behind does not count."""
        maker = self.store.attributes(name).get("method", method or self.method)
        if not self.store.has(name) or maker != self.method:
            raise self.lacks(f'"{name}"')
        return self.store.open(name)

    def children(self, group: str) -> list[str]:
        folders = sorted((self.store.path / group).glob("*/"))
        return [each.name for each in folders if self.store.has(f"{group}/{each.name}")]

    def lacks(self, what: str) -> NothingToDraw:
        return NothingToDraw(f"{self.store.path} has no {what} to draw.")

    def seen(self, series: Series, runs: RunIds) -> Array:
        """What some runs say a series would be, on its own scale."""
        values = self.runs.trajectories(series.output, runs)
        return series.simulated(values, self.space.columns(self.runs.x[runs]))


Source = str | os.PathLike[str] | Results
"""A store's path."""


def at_every_time(series: Series) -> Series:
    """The series' rule at all recorded times, so that runs are drawn whole. Counts keep periods."""
    times = series.run_times[series.run_times > series.starts[0]]
    if series.kind == "new":
        length = float(np.median(series.times - series.starts))
        later = np.arange(series.times[-1] + length, series.run_times[-1] + 1e-9, length)
        starts = np.append(series.starts, later - length)
        return replace(series, times=np.append(series.times, later), starts=starts)
    return replace(series, times=times, starts=np.full(len(times), series.starts[0]))


def chosen(wanted: str, choices: list[str], key: str) -> str:
    if wanted not in choices:
        raise InputError(f'{key}: there is no "{wanted}". {suggest(wanted, choices)}')
    return wanted


def thinned(items: RunIds, most: int) -> RunIds:
    """At most so many, evenly spread, with the first and the last."""
    count = min(most, len(items))
    return items[np.linspace(0, len(items) - 1, count).round().astype(np.intp)]

"""The one reader of results, for exports, figures and verdicts. It needs only the store."""

from __future__ import annotations

import datetime as dt
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from trajecta.pipeline.config.methods import load_method
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.constraints import read_constraints
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array, RunIds, Status
from trajecta.pipeline.core.space import Parameter, Space
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.matching.matches import Matching
from trajecta.pipeline.observations.series import Kind, Series
from trajecta.pipeline.observations.targets import TargetSettings
from trajecta.pipeline.results.basis import Basis, Change, as_json, digest
from trajecta.pipeline.results.status import judged_by_matches
from trajecta.pipeline.store.reader import Store

if TYPE_CHECKING:
    import xarray as xr


NO_RESULTS = {"runs", "summary", "observations", "matches", "snapshots", "projections", "backtest"}
"""The groups that no method makes, and that never go stale."""


class NoResults(InputError):
    """The store lacks what was asked for. The report then leaves that figure out."""


class TargetBand(NamedTuple):
    """An interval, or a value with three standard deviations either side."""

    name: str
    output: str
    time: float
    low: float
    high: float


class Results:
    """A store's runs and results, with those that are stale withheld.

    Args:
        path: The store.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.store = Store(path)
        self.root = self.store.attributes()
        self.campaign: dict[str, Any] = self.root["campaign"]
        self.method: str = self.campaign["method"]["name"]
        self.runs = self.store.runs()
        self.read: set[str] = set()
        """The top-level groups that have been asked for."""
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
        parameters = {name: Parameter.model_validate(given[name]) for name in self.runs.parameters}
        texts, fixed = self.campaign.get("constraints", ()), self.campaign["simulator"]["fixed"]
        return Space(parameters, read_constraints(texts, parameters, fixed))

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
        scores = Matching(self.comparison, self.runs, self.space)
        if self.comparison.needs_code:
            scores.restore(self.store.load("matches"))
        else:
            scores.update(self.done)
        return scores

    @property
    def judged_by_matches(self) -> bool:
        return bool(self.comparison) and judged_by_matches(self.store)

    def kind(self, output: str) -> Kind:
        return cast("Kind", self.runs.outputs[output])

    def outputs(self, wanted: str | None = None) -> list[str]:
        """The one asked for; or else the outputs with data or targets, or else all."""
        if wanted is None:
            known = [*self.comparison.series, *(each.output for each in self.targets)]
            return list(dict.fromkeys(known) or self.runs.outputs)
        return [chosen(wanted, list(self.runs.outputs), "output")]

    @cached_property
    def basis(self) -> Basis:
        """What results made now would rest on."""
        return Basis.of(self.campaign, self.comparison, len(self.done))

    @cached_property
    def bases(self) -> dict[str, Basis]:
        """What each group of results does rest on."""
        if "results" not in self.root:
            return self._unrecorded_bases()
        return {group: Basis(*basis) for group, basis in self.root["results"].items()}

    def change_since(self, group: str) -> Change:
        """What has changed since a group was made, if anything."""
        if (top := group.partition("/")[0]) in NO_RESULTS:
            return ""
        return self.bases[top].change_to(self.basis) if top in self.bases else "data"

    def group(self, name: str, hint: str = "") -> xr.Dataset:
        """A group, read lazily. Raises InputError if it is stale, or with ``hint`` if it is absent.

        A forecast is the exception: it remains what was forecast, whatever has happened since.
        """
        if not self.store.has(name):
            ending = f"yet. {hint}" if hint else "to draw or export."
            raise NoResults(f'{self.store.path} has no "{name}" {ending}')
        if name != "forecast" and (change := self.change_since(name)) in ("method", "data"):
            source = "by another method" if change == "method" else "from other data or ranges"
            raise NoResults(
                f'{self.store.path} has no "{name}" for its present campaign: the one in it was '
                f"made {source}. Do trajecta run with a method that gives one. {hint}".strip()
            )
        self.read.add(name.partition("/")[0])
        return self.store.open(name)

    def jobs(self, runs: RunIds) -> pd.DataFrame:
        """A row for each run, with its number, seed and parameters."""
        parameters = dict(zip(self.runs.parameters, self.runs.x[runs].T, strict=True))
        return pd.DataFrame({"run": runs, "seed": self.runs.seed[runs], **parameters})

    def scored(self, chosen: xr.Dataset) -> pd.DataFrame:
        """`jobs` and distances, for a group like ``matches``."""
        frame, distances = self.jobs(chosen["run"].to_numpy()), chosen["distance"].to_numpy()
        frame[free_name("distance", frame)] = distances.max(axis=1)
        if distances.shape[1] > 1:
            for name, values in zip(chosen["output"].to_numpy(), distances.T, strict=True):
                frame[free_name(f"distance_{name}", frame)] = values
        return frame

    def children(self, group: str) -> list[str]:
        folders = sorted((self.store.path / group).glob("*/"))
        return [each.name for each in folders if self.store.has(str(Path(group, each.name)))]

    def lacks(self, what: str) -> NoResults:
        return NoResults(f"{self.store.path} has no {what} to draw.")

    def seen(self, series: Series, runs: RunIds) -> Array:
        """What some runs say a series would be, on its own scale."""
        values = self.runs.trajectories(series.output, runs)
        return series.simulated(values, self.space.columns(self.runs.x[runs]))

    def _unrecorded_bases(self) -> dict[str, Basis]:
        """In a store of release 0.1.0, from the marks that some of its groups bear."""
        own, bases = getattr(load_method(self.method), "GROUPS", ()), {}
        for group in set(self.children("")) - NO_RESULTS:
            about = self.store.attributes(group)
            maker = about.get("method", self.method if group in own else "")
            # An unfinished campaign may hold what was made before its data changed.
            runs = len(self.done) if self.root.get("findings") else -1
            bases[group] = self.basis._replace(method=maker, runs=runs)
            if group == "forecast":
                then = digest(len(self.done), self.method, as_json(self.comparison))[:16]
                same = about["basis"] == then
                bases[group] = self.basis if same else self.basis._replace(data="")
        return bases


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


def free_name(name: str, frame: pd.DataFrame) -> str:
    """A column name that overwrites no parameter of the user's."""
    return free_name(f"{name}_", frame) if name in frame else name


def chosen(wanted: str, choices: list[str], key: str) -> str:
    if wanted not in choices:
        raise InputError(f'{key}: there is no "{wanted}". {suggest(wanted, choices)}')
    return wanted


def thinned(items: RunIds, most: int) -> RunIds:
    """At most so many, evenly spread, with the first and the last."""
    count = min(most, len(items))
    return items[np.linspace(0, len(items) - 1, count).round().astype(np.intp)]

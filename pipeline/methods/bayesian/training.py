"""From the store's runs to what the emulators are trained on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from trajecta.emulators.calibration import Response, Summaries
from trajecta.pipeline.calibration.context import MethodContext
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, RunIds, fingerprints
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.matching.scales import link_for
from trajecta.pipeline.methods.bayesian.family import BayesianSettings, EmulatorFamily

MOST_POINTS = 1000
"""A fit takes time in proportion to the cube of this."""
MOST_RUNS = 100
"""Per point, to learn how runs scatter. The quantiles and means come from all of them."""


def reporting_parameters(study: Study) -> list[str]:
    """Those, such as a reporting fraction, that the simulator and so the emulator never see."""
    used = {name for series in study.comparison.series.values() for name in series.parameters}
    return [name for name in study.space.names if name in used]


def simulator_space(study: Study) -> Space:
    reporting = reporting_parameters(study)
    return study.space.reordered([name for name in study.space.names if name not in reporting])


def to_unit(study: Study, x: Array) -> Array:
    """The emulator's inputs, from points ``(n, d)`` with every parameter in its own units."""
    space = simulator_space(study)
    return space.to_unit(x[:, [study.space.names.index(name) for name in space.names]])


def points_needed(study: Study, family: EmulatorFamily[Any], folds: int) -> int:
    """Enough to fit the emulator even with a fold held out."""
    fewest = family.points_needed(len(simulator_space(study)))
    return math.ceil(fewest * folds / (folds - 1)) if folds else fewest


@dataclass(frozen=True, eq=False)
class Training:
    context: MethodContext
    settings: BayesianSettings
    family: EmulatorFamily[Any]

    @cached_property
    def points(self) -> RunIds:
        """The rows of the summary that are used."""
        context, needed = self.context, self.family.replicates_needed
        counts = context.summary()["count"].to_numpy()
        usable = np.flatnonzero(counts >= needed)
        fewest = points_needed(context.study, self.family, self.settings.folds)
        if len(usable) < fewest:
            raise InputError(self._shortage(counts, len(usable), fewest))
        if len(usable) > MOST_POINTS:
            rng = context.study.rng("thinning")
            usable = np.sort(rng.choice(usable, MOST_POINTS, replace=False))
        return usable

    @cached_property
    def x(self) -> Array:
        """The points in the parameters' own units."""
        x: Array = self.context.summary()["x"].to_numpy()[self.points]
        return x

    def left_out(self) -> list[str]:
        counts = self.context.summary()["count"].to_numpy()
        needed, notes = self.family.replicates_needed, []
        if thin := int(np.sum(counts < needed)):
            notes.append(
                f"The emulator leaves out {counted(thin, 'point')} with fewer than {needed} "
                "finished runs, too few for method.quantiles."
            )
        if len(counts) - thin > MOST_POINTS:
            notes.append(
                f"The emulator uses a random {MOST_POINTS:,} of the {len(counts) - thin:,} points."
            )
        return notes

    def summaries(self, output: str) -> Summaries:
        context = self.context
        summary = context.summary().isel(point=self.points)
        values = context.runs.trajectories(output, np.concatenate(self._runs))
        return Summaries(
            x=to_unit(context.study, self.x),
            counts=summary["count"].to_numpy().astype(np.float64),
            curves=self.family.curves_of(summary, output).to_numpy(),
            runs=np.split(values, np.cumsum([len(runs) for runs in self._runs[:-1]])),
        )

    def response(self, output: str, summaries: Summaries) -> Response:
        study, scale = self.context.study, self.settings.scale
        least = min(summaries.curves.min(), *(runs.min() for runs in summaries.runs))
        if least < -1e-6 and scale != "raw":
            raise InputError(
                f'method.scale: "{output}" goes down to {least:g}, so it has no {scale}. '
                'Set method.scale = "raw".'
            )
        # Counts that are never zero, such as cases that include the first, are predicted so too.
        counts = least >= 1 and all(np.array_equal(r, np.round(r)) for r in summaries.runs)
        floor = -np.inf if least < -1e-6 else float(counts)
        link = link_for(scale, self.settings.offset, floor)
        return Response(study.clock.times, study.outputs[output], link)

    @cached_property
    def _runs(self) -> list[RunIds]:
        table = self.context.runs
        runs = table.replicates()
        keys = fingerprints(table.x[runs])
        order = np.argsort(keys, kind="stable")
        first, last = (
            np.searchsorted(keys[order], fingerprints(self.x), side) for side in ("left", "right")
        )
        return [runs[order[a:b][:MOST_RUNS]] for a, b in zip(first, last, strict=True)]

    def _shortage(self, counts: RunIds, usable: int, fewest: int) -> str:
        imported = self.context.study.simulator is None
        if len(counts) < fewest:
            return (
                f"{'simulator.runs' if imported else 'design.points'}: the emulator needs at least "
                f"{fewest} distinct points with finished runs, and there are {len(counts)}. "
                "Add more points."
            )
        return (
            f"{'simulator.runs' if imported else 'design.replicates'}: method.quantiles needs at "
            f"least {self.family.replicates_needed} replicates at each of {fewest} points, and "
            f"{usable} have that many (the median is {np.median(counts):g}). Add replicates, ask "
            'for fewer and less extreme quantiles, or use the method "dynamic".'
        )

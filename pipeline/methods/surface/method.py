"""Response surfaces: a few runs, a GP of each summary, and more runs where it is least sure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from trajecta.emulators.designs import sobol
from trajecta.emulators.surface import Surface, fit_surface, most_uncertain
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.design import design_jobs, design_size, replicate
from trajecta.pipeline.calibration.method import (
    Export,
    Findings,
    Method,
    Prediction,
    Verdict,
    uncalibrated,
)
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, Jobs, Status
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.methods.emulating import allowed_region, unit_points, write_next_design
from trajecta.pipeline.methods.surface.records import (
    Data,
    fit_and_describe,
    is_current,
    sobol_table,
    surface_of,
)
from trajecta.pipeline.methods.surface.summaries import (
    Summary,
    SurfaceSettings,
    settings_of,
    summaries_of,
)
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS_PER_PARAMETER = 5
FEWEST_POINTS = 3
CANDIDATES = 512
LARGEST_BATCH = CANDIDATES // 4
DOUBTFUL_R_HAT = 1.2


class ResponseSurface(Method):
    Settings = SurfaceSettings
    GROUPS = ("surfaces",)
    TABLES: ClassVar[Mapping[str, Export]] = {"sobol": sobol_table}

    def __init__(self, study: Study, view: CampaignView) -> None:
        super().__init__(study, view)
        self._settings = settings_of(study)
        self._summaries = summaries_of(study)
        self._replicates = study.settings.design.replicates or 1

    @classmethod
    def check(cls, study: Study) -> None:
        settings, design = settings_of(study), _design_runs(study)
        summaries_of(study)
        if settings.next_design and (study.simulator is not None or not settings.runs):
            raise InputError(
                "method.next_design: a design is written only for imported runs, when method.runs "
                "asks for more than there are. Remove it."
            )
        if study.simulator is None:
            return
        if design < FEWEST_POINTS * (study.settings.design.replicates or 1):
            raise InputError(f"design: a surface needs {FEWEST_POINTS} or more points.")
        if settings.runs and settings.runs < design:
            raise InputError(
                f"method.runs: {settings.runs} is fewer than the design's {design} runs. Raise "
                "it, or leave it out."
            )

    @classmethod
    def planned_runs(cls, study: Study) -> int:
        return settings_of(study).runs or _design_runs(study)

    def ask(self, free: int) -> Jobs:
        study, context, runs = self.study, self.context, self.context.runs
        if study.simulator is None or runs.count(Status.PLANNED):
            return study.no_jobs()
        if len(jobs := design_jobs(study, context, points=_design_points(study), replicates=1)):
            return jobs
        # Failed runs are made up for, but not for ever.
        if not self._runs_left() or runs.count(Status.FAILED) >= self.planned_runs(study):
            return study.no_jobs()
        batch = self._settings.batch or max(len(runs) // self._replicates // 4, 4)
        jobs = replicate(
            study,
            context,
            self._further_points(batch),
            replicates=self._replicates,
            seeds=study.settings.design.seeds or "independent",
            stage=int(runs.stage.max()) + 1,
        )
        return jobs[: self._runs_left()]

    @classmethod
    def figures(cls) -> Sequence[Callable[..., Figure]]:
        from trajecta.pipeline.methods.surface.figures import FIGURES

        return FIGURES

    @classmethod
    def verdict(cls, results: Results) -> Verdict:
        return uncalibrated(results)

    def conclude(self) -> Findings:
        lines, warnings = [], []
        groups = self._store_surfaces()
        for summary, group in zip(self._summaries, groups, strict=True):
            lines.append(_sentence(summary, group))
            if group.attrs["r_hat"] > DOUBTFUL_R_HAT:
                warnings.append(
                    f"The chains for the hyperparameters of {summary.name} disagree (R-hat "
                    f"{group.attrs['r_hat']:.2f}), so its intervals are rough."
                )
        if self.study.space.constraints:
            lines.append(
                "The indices are over what the constraints allow. A first-order index there "
                "includes the effect of any parameter that a constraint ties to this one."
            )
        if self.study.simulator is None and self._runs_left():
            x = self._further_points(self._settings.batch or LARGEST_BATCH)
            path = write_next_design(self.context, x, self._settings.next_design)
            lines.append(f"The {counted(len(x), 'point')} of greatest variance are in {path.name}.")
        elif self._runs_left():
            warnings.append(
                f"Stopped {counted(self._runs_left(), 'run')} short of method.runs: too many runs "
                "failed, or every point has been run. For the latter, raise design.replicates."
            )
        steps = [
            "trajecta predict {file} POINTS.csv   # the surfaces at your own points",
            "trajecta export {store} --what sobol   # how much each parameter matters",
        ]
        return Findings(lines, warnings, steps)

    def predict(self, x: Array) -> Sequence[Prediction]:
        unit = unit_points(self.study.space, x, key="points")
        predictions: list[Prediction] = []
        for summary, group in zip(self._summaries, self._stored(), strict=True):
            if group is None:
                raise InputError(
                    f"{self.view.store.path} has no surface of {summary.name} for its "
                    "present runs. Do trajecta run first, or wait for it to finish."
                )
            predictions += _predictions(summary, surface_of(group), unit)
        return predictions

    def _runs_left(self) -> int:
        return max((self._settings.runs or 0) - self.context.runs.count(Status.DONE), 0)

    def _further_points(self, batch: int) -> Array:
        space, runs = self.study.space, self.context.runs
        count = min(batch, LARGEST_BATCH, math.ceil(self._runs_left() / self._replicates))
        rng = self.study.rng("surface", len(runs))
        if space.constraints:
            spread = allowed_region(space, CANDIDATES, rng).points
        else:
            spread = sobol(CANDIDATES, len(space), rng)
        candidates = np.unique(space.from_unit(spread), axis=0)
        # Whole-number parameters can land on a point that has been run, which adds no job.
        fresh = ~(candidates[:, None] == np.unique(runs.x, axis=0)).all(axis=2).any(axis=1)
        if not fresh.any():
            return candidates[:0]
        unit, fit = space.to_unit(candidates[fresh]), partial(_fit_roughly, seed=self._seed())
        surfaces = self.context.compute(fit, list(self._data()))
        with threadpool_limits(1):
            chosen = most_uncertain(surfaces, unit, count, replicates=self._replicates)
        return space.from_unit(chosen)

    def _data(self) -> Iterator[Data]:
        """Each summary with its points and values, sorted so that the runs' order is no matter."""
        table, runs = self.view.runs, self.view.runs.replicates()
        unit = unit_points(self.study.space, table.x[runs], key="simulator.runs")
        if (points := len(np.unique(unit, axis=0))) < FEWEST_POINTS:
            raise InputError(
                f"design: a surface needs runs at {FEWEST_POINTS} or more points, not {points}."
            )
        for summary in self._summaries:
            blocks = (table.trajectories(summary.output, block) for block in table.blocks(runs))
            values = np.concatenate([summary.of(block) for block in blocks])
            order = np.lexsort([values, *unit.T])
            yield Data(summary, unit[order], values[order])

    def _seed(self) -> int:
        done = self.context.runs.count(Status.DONE)
        return int(self.study.rng("surface", "fit", done).integers(2**31))

    def _stored(self) -> list[xr.Dataset | None]:
        """Each summary's group, if it was fitted to the present runs."""
        groups = [self.view.store.load(f"surfaces/{summary.name}") for summary in self._summaries]
        return [
            group if group and is_current(group, data, self.study.space) else None
            for group, data in zip(groups, self._data(), strict=True)
        ]

    def _store_surfaces(self) -> list[xr.Dataset]:
        context, wanted = self.context, {summary.name for summary in self._summaries}
        for folder in context.store.path.glob("surfaces/*/"):
            if folder.is_dir() and folder.name not in wanted:
                context.remove(f"surfaces/{folder.name}")
        stored = self._stored()
        stale = [data for data, group in zip(self._data(), stored, strict=True) if group is None]
        fit = partial(fit_and_describe, space=self.study.space, seed=self._seed())
        fitted = context.compute(fit, stale)
        for data, group in zip(stale, fitted, strict=True):
            context.save(f"surfaces/{data.summary.name}", group)
        return [fitted.pop(0) if group is None else group for group in stored]


def _fit_roughly(data: Data, *, seed: int) -> Surface:
    """A few draws are enough to tell where to run next."""
    return fit_surface(data.unit, data.values, seed=seed, chains=1, draws=80)


def _design_points(study: Study) -> int:
    """The default size of the design, which keeps within the budget."""
    usual, budget = max(POINTS_PER_PARAMETER * len(study.space), 10), settings_of(study).runs
    return min(usual, budget // (study.settings.design.replicates or 1)) if budget else usual


def _design_runs(study: Study) -> int:
    return design_size(study, points=_design_points(study), replicates=1)


def _sentence(summary: Summary, group: xr.Dataset) -> str:
    values = group["value"].to_numpy()
    if np.ptp(values) == 0:
        return f"{summary.name} is {values[0]:g} in every run."
    noise = float(group["hyperparameters"].sel(hyperparameter="noise sd").median())
    low, middle, high = group["sobol_total"].to_numpy()
    names = group["parameter"].to_numpy()
    indices = ", ".join(
        f"{names[k]} {middle[k]:.2f} ({low[k]:.2f} to {high[k]:.2f})"
        for k in np.argsort(-middle)[:5]
    )
    return (
        f"{summary.name}: {values.min():.4g} to {values.max():.4g} over "
        f"{counted(len(values), 'run')}, with noise sd {noise:.3g}. Total Sobol indices: {indices}."
    )


def _predictions(summary: Summary, surface: Surface, unit: Array) -> Iterator[Prediction]:
    of_surface, of_run = surface.predict(unit)
    bounds = summary.bounds(surface.y)
    noises = of_run.variances - of_surface.variances
    squares = of_run.variances + (of_run.means - of_run.mean) ** 2
    statistics = {
        "mean": np.clip([of_surface.mean, *map(of_surface.quantile, (0.05, 0.95))], *bounds),
        "run": np.clip([of_run.quantile(level) for level in (0.5, 0.05, 0.95)], *bounds),
        "variance": [of_run.variance, *np.quantile(squares, [0.05, 0.95], axis=0)],
        "noise_variance": np.quantile(noises, [0.5, 0.05, 0.95], axis=0),
    }
    for name, interval in statistics.items():
        value, low, high = np.array(interval)[:, :, None]
        low, high = np.minimum(low, value), np.maximum(high, value)
        yield Prediction(summary.name, name, np.array([summary.time]), value, low, high)

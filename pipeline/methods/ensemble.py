"""The plain ensemble: design points times replicates, summarised per point, and its posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.design import design_jobs, design_points, design_size, replicate
from trajecta.pipeline.calibration.method import Export, Findings, Method, Verdict, uncalibrated
from trajecta.pipeline.config.methods import MethodSettings
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, Jobs
from trajecta.pipeline.methods.posterior import seed_average
from trajecta.pipeline.methods.posterior.groups import posterior_table
from trajecta.pipeline.methods.posterior.seed_average import SeedAverage
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS_PER_PARAMETER = 10
REPLICATES = 10


class EnsembleSettings(MethodSettings):
    USES_PRIORS = True

    posterior: bool = True


class Ensemble(Method):
    Settings: ClassVar[type[MethodSettings]] = EnsembleSettings
    GROUPS: ClassVar[tuple[str, ...]] = seed_average.GROUPS
    TABLES: ClassVar[Mapping[str, Export]] = {"posterior": posterior_table}
    JUDGED_BY_MATCHES = True

    def __init__(self, study: Study, view: CampaignView) -> None:
        super().__init__(study, view)
        self._designed = False

    @classmethod
    def default_design(cls, study: Study) -> tuple[int, int]:
        """Points and replicates, where ``[design]`` does not give them."""
        return POINTS_PER_PARAMETER * len(study.space), REPLICATES

    @classmethod
    def check(cls, study: Study) -> None:
        design, runs = study.settings.design, study.settings.method.runs
        points = design.points if study.design_table is None else len(study.design_table)
        if runs and points and runs < points * (design.replicates or 1):
            raise InputError(
                f"method.runs: {runs} is fewer than the design's {points} points x "
                f"{design.replicates or 1} replicates. Raise it, or leave it out."
            )

    @classmethod
    def planned_runs(cls, study: Study) -> int:
        points, replicates = cls.default_design(study)
        return study.settings.method.runs or design_size(
            study, points=points, replicates=replicates
        )

    def ask(self, free: int) -> Jobs:
        if self._designed or self.study.simulator is None:
            return self.study.no_jobs()
        self._designed = True
        if wanted := self.study.settings.method.runs:
            return self._jobs_to_reach(wanted)
        points, replicates = self.default_design(self.study)
        return design_jobs(self.study, self.context, points=points, replicates=replicates)

    @classmethod
    def verdict(cls, results: Results) -> Verdict:
        if not results.comparison:
            return uncalibrated(results)
        return SeedAverage.verdict(results, super().verdict(results))

    @classmethod
    def figures(cls) -> Sequence[Callable[..., Figure]]:
        return SeedAverage.figures()

    def sample_points(self, count: int, rng: np.random.Generator) -> Array:
        return self._seed_average().sample_points(count, rng)

    def conclude(self) -> Findings:
        if not len(self.context.runs.replicates()):
            return Findings()
        counts = self.context.summary()["count"].to_numpy()
        each = f"{counts.min():,}" + (
            f" to {counts.max():,}" if counts.max() > counts.min() else ""
        )
        step = "trajecta export {store} --what summary   # quantiles and moments per point"
        summarised = Findings(
            [f"Summarised {len(counts):,} points with {each} runs each."], [], [step]
        )
        return summarised + self._seed_average().conclude()

    def _seed_average(self) -> SeedAverage:
        wanted = cast(EnsembleSettings, self.study.settings.method).posterior
        return SeedAverage(self.view, wanted and bool(self.study.comparison))

    def _jobs_to_reach(self, wanted: int) -> Jobs:
        """Grow the design to a total: by points, or for the user's table by replicates."""
        study, context, design = self.study, self.context, self.study.settings.design
        x, replicates = study.design_table, design.replicates
        if x is None:
            usual = self.default_design(study)[1]
            replicates = replicates or (wanted // design.points if design.points else usual)
            x = design_points(study, context, math.ceil(wanted / replicates))
        replicates = max(replicates or 1, math.ceil(wanted / len(x)))
        jobs = replicate(
            study, context, x, replicates=replicates, seeds=design.seeds or "independent"
        )
        return jobs[: max(wanted - len(context.runs), 0)]

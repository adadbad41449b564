"""The plain ensemble: design points times replicates, summarised per point."""

from __future__ import annotations

import math
from typing import ClassVar

from trajecta.pipeline.calibration.design import design_jobs, design_points, design_size, replicate
from trajecta.pipeline.calibration.method import Findings, MethodSettings
from trajecta.pipeline.calibration.session import Workspace
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Jobs, RunIds

POINTS_PER_PARAMETER = 10
REPLICATES = 10


class Ensemble:
    Settings: ClassVar[type[MethodSettings]] = MethodSettings

    def __init__(self, study: Study, workspace: Workspace) -> None:
        self._study = study
        self._workspace = workspace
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

    def tell(self, runs: RunIds) -> None:
        """The design does not depend on any result."""

    def ask(self, free: int) -> Jobs:
        if self._designed or self._study.simulator is None:
            return self._study.no_jobs()
        self._designed = True
        if wanted := self._study.settings.method.runs:
            return self._jobs_to_reach(wanted)
        points, replicates = self.default_design(self._study)
        return design_jobs(self._study, self._workspace, points=points, replicates=replicates)

    def conclude(self) -> Findings:
        if not self._workspace.has_replicates():
            return Findings()
        counts = self._workspace.summary()["count"].to_numpy()
        each = f"{counts.min():,}" + (
            f" to {counts.max():,}" if counts.max() > counts.min() else ""
        )
        return Findings(
            lines=[f"Summarised {len(counts):,} points with {each} runs each."],
            next_steps=[
                "trajecta export {store} --what summary   # quantiles and moments per point"
            ],
        )

    def _jobs_to_reach(self, wanted: int) -> Jobs:
        """Grow the design to a total: by points, or for the user's table by replicates."""
        study, workspace, design = self._study, self._workspace, self._study.settings.design
        x, replicates = study.design_table, design.replicates
        if x is None:
            usual = self.default_design(study)[1]
            replicates = replicates or (wanted // design.points if design.points else usual)
            x = design_points(study, workspace, math.ceil(wanted / replicates))
        replicates = max(replicates or 1, math.ceil(wanted / len(x)))
        jobs = replicate(
            study, workspace, x, replicates=replicates, seeds=design.seeds or "independent"
        )
        return jobs[: max(wanted - len(workspace.runs), 0)]

"""Trajectory search: a design, then (x, seed) pairs proposed whenever workers come free."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

from pydantic import PositiveInt

from trajecta.emulators import search
from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.pipeline.design import design_jobs
from trajecta.pipeline.errors import InputError
from trajecta.pipeline.methods.base import Findings, MethodSettings
from trajecta.pipeline.runs import PROPOSED, Jobs, RunIds, Status
from trajecta.pipeline.study import Study
from trajecta.pipeline.workspace import Workspace


class SearchSettings(MethodSettings):
    runs: PositiveInt = 200


class Search:
    Settings: ClassVar[type[MethodSettings]] = SearchSettings

    def __init__(self, study: Study, workspace: Workspace) -> None:
        self._study, self._workspace = study, workspace
        comparison = study.comparison
        targets = [
            search.Target(comparison.series[name].times, observed, float(tolerance))
            for (name, observed), tolerance in zip(
                comparison.observed().items(), comparison.tolerances, strict=True
            )
        ]
        self._search = search.Search(
            targets, len(study.space), snap=study.space.snap, background=ThreadPoolExecutor(1)
        )
        self._designed = False

    @classmethod
    def check(cls, study: Study) -> None:
        if not study.comparison:
            raise InputError("observations: a search needs a series to match.")

    def tell(self, runs: RunIds) -> None:
        table = self._workspace.runs
        for block in table.blocks(runs):
            simulated = self._study.comparison.simulated(table, block)
            self._search.tell(self._runs(block), list(simulated.values()))

    def ask(self, free: int) -> Jobs:
        study, workspace, table = self._study, self._workspace, self._workspace.runs
        room = (study.settings.method.runs or 0) - len(table) + table.count(Status.FAILED)
        if not self._designed:
            self._designed = True
            jobs = design_jobs(study, workspace, points=10, replicates=2)[: max(room, 0)]
            if len(jobs):
                return jobs
        pending = table.having(Status.PLANNED)
        if room <= 0 or (len(pending) and not self._search.ready):
            return study.no_jobs()
        rng = study.rng("search", len(table))
        chosen = self._search.ask(min(free, room), rng, pending=self._runs(pending))
        seeds = chosen.seeds.copy()
        new = seeds == NEW_SEED
        seeds[new] = workspace.fresh_seeds(int(new.sum()))
        return Jobs(study.space.from_unit(chosen.x), seeds, PROPOSED)

    def conclude(self) -> Findings:
        return Findings()

    def _runs(self, runs: RunIds) -> Runs:
        table = self._workspace.runs
        return Runs(self._study.space.to_unit(table.x[runs]), table.seed[runs])

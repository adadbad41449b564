"""A campaign's waves: those in the store, and the making of the next."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from trajecta.emulators.history import (
    Criteria,
    Region,
    TrainingRuns,
    UnsuitableRuns,
    Wave,
    find_conflict,
    fit_wave,
    last_implausibility,
    narrow,
    thin,
)
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, RunIds
from trajecta.pipeline.methods.emulating import allowed_region
from trajecta.pipeline.methods.history import sentences
from trajecta.pipeline.methods.history.problem import Problem
from trajecta.pipeline.methods.history.records import Record, load_records, save_wave
from trajecta.pipeline.methods.history.settings import settings_of

SCREENED_POINTS = 10_000
REGION_POINTS = 2000


class Waves:
    """Emulators are not stored. A wave's runs give the same ones again when they are needed."""

    def __init__(self, view: CampaignView) -> None:
        self._view = view
        self._study = view.study
        self.problem = Problem.of(view.study)
        self._validation = self.problem.validation_runs(view.warn)
        self._key = self.problem.key(self._validation)
        self.records = load_records(view, self._key)
        self._fitted: list[Wave] = []

    def fitted(self) -> list[Wave]:
        """The emulators of every recorded wave."""
        for record in self.records[len(self._fitted) :]:
            self._fitted.append(self._fit_next(record.runs))
        return self._fitted

    def add(self, runs: RunIds, viable: Viable, *, replacing_last: bool = False) -> None:
        """Fit a wave to ``runs``, narrow the region, and store both."""
        if replacing_last:
            self.records.pop()
            del self._fitted[len(self.records) :]
        waves = self.fitted()
        waves.append(wave := self._fit_next(runs))
        with threadpool_limits(1):
            region = self._narrow(waves, viable)
            matching = bool(wave.criteria.targets) and not region.empty
            record = Record(
                runs,
                region,
                wave.emulators.choice.kind,
                wave.emulators.choice.reason,
                wave.emulator_share(region.points) if matching else None,
                list(sentences.describe_verdicts(self.problem, wave)),
                self._conflict(waves, region, viable),
                viable.failed,
            )
            save_wave(self._view.writable(), self.problem, waves, record, self._key, viable)
        self.records.append(record)

    def design(self, points: int) -> Array:
        """Points spread over the last region and away from its runs, in their own units."""
        record, space = self.records[-1], self._study.space
        if record.region.empty:
            return np.empty((0, len(space)))
        existing = space.to_unit(np.unique(self._view.runs.x[record.runs], axis=0))
        return space.from_unit(thin(space.snap(record.region.points), points, existing=existing))

    def untargeted(self) -> tuple[Problem, Wave] | None:
        """Emulators of the outputs that have no target, over the whole space."""
        problem = self.problem.untargeted()
        if not problem.quantities:
            return None
        runs = problem.stored_runs(self._view.runs, self.records[-1].runs)
        return problem, self._fit(runs, Criteria([]), [], None)

    def _fit_next(self, runs: RunIds) -> Wave:
        stored = self.problem.stored_runs(self._view.runs, runs)
        return self._fit(stored, self.problem.criteria, self._fitted, self._validation)

    def _fit(
        self,
        runs: TrainingRuns,
        criteria: Criteria,
        earlier: Sequence[Wave],
        validation: TrainingRuns | None,
    ) -> Wave:
        kind = settings_of(self._study).emulator
        try:
            with threadpool_limits(1):
                return fit_wave(
                    runs,
                    criteria,
                    earlier=earlier,
                    kind=None if kind == "auto" else kind,
                    validation=validation,
                    mapper=self._view.compute,
                )
        except UnsuitableRuns as error:
            more = "Raise design.points or design.replicates"
            more = "Add runs to the file" if self._study.simulator is None else more
            other = "" if kind == "auto" else ", or leave out method.emulator"
            raise InputError(f"method.emulator: {error}. {more}{other}.") from None

    def _narrow(self, waves: Sequence[Wave], viable: Viable) -> Region:
        space, criteria = self._study.space, waves[-1].criteria
        rng = self._study.rng("history", len(waves))
        if not criteria.targets and not viable.failed:
            return allowed_region(space, REGION_POINTS, rng)
        # Where runs fail is learnt anew with each wave, and what it ruled out before may come back.
        if self.records and not self.records[-1].failed:
            region, first = self.records[-1].region, len(waves)
        else:
            region, first = allowed_region(space, SCREENED_POINTS, rng), 1
        size = max(REGION_POINTS, 4 * (settings_of(self._study).points or 0))
        for number in range(first, len(waves) + 1):
            if not region.empty:
                score = partial(_implausibility, waves[:number], viable)
                region = narrow(region, score, cutoff=criteria.cutoff, size=size, rng=rng)
        return region

    def _conflict(self, waves: Sequence[Wave], region: Region, viable: Viable) -> str:
        if region.nearest is None:
            return ""
        space, rng = self._study.space, self._study.rng("history", "conflict")
        earlier = [record.region.points[:200] for record in self.records]
        spread = allowed_region(space, REGION_POINTS, rng).points
        points = space.snap(np.vstack([spread, *earlier, region.nearest]))
        if not viable(points).any():
            return "The non-implausible region is empty, as runs fail nearly everywhere."
        points = points[viable(points)]
        conflict = find_conflict(waves, points, rng, snap=space.snap, allowed=viable)
        return sentences.describe_conflict(self.problem, conflict, failing=bool(viable.failed))


def _implausibility(waves: Sequence[Wave], viable: Viable, unit: Array) -> Array:
    unit = viable.space.snap(unit)
    scores = np.where(kept := viable(unit), 0, np.inf)
    if waves[-1].criteria.targets and kept.any():
        scores[kept] = last_implausibility(waves)(unit[kept])
    return scores

"""When a search asks for what. How it chooses is in `trajecta.emulators.search`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from trajecta.emulators import search
from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.posterior import Cover
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.design import design_jobs, design_size
from trajecta.pipeline.calibration.method import (
    Export,
    Findings,
    Method,
    Prediction,
    Verdict,
)
from trajecta.pipeline.config.design import SeedPolicy
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import PROPOSED, Array, Jobs, RunIds, Status, fingerprints
from trajecta.pipeline.core.text import counted, timespan
from trajecta.pipeline.methods.posterior import seed_average
from trajecta.pipeline.methods.posterior.groups import posterior_table
from trajecta.pipeline.methods.posterior.question import Unknowns
from trajecta.pipeline.methods.posterior.seed_average import SeedAverage
from trajecta.pipeline.methods.search import findings, results
from trajecta.pipeline.methods.search.settings import SearchSettings
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Enough for the driver to tell a bad corner of the design from a model that never works.
OPENING_RUNS = 12


class TrajectorySearch(Method):
    Settings = SearchSettings
    GROUPS = ("pareto", *seed_average.GROUPS)
    TABLES: ClassVar[Mapping[str, Export]] = {
        "pareto": results.pareto_table,
        "posterior": posterior_table,
    }
    JUDGED_BY_MATCHES = True

    def __init__(self, study: Study, view: CampaignView) -> None:
        super().__init__(study, view)
        self._table = view.runs
        self._settings = settings = cast(SearchSettings, study.settings.method)
        comparison = study.comparison
        series = zip(comparison.observed().items(), comparison.tolerances.tolist(), strict=True)
        self._search = search.Search(
            [
                search.ObservedSeries(comparison.series[name].times, y, limit)
                for (name, y), limit in series
            ],
            len(study.space),
            settings.strategy(study.space.names),
            snap=study.space.confine,
            background=None if settings.reproducible else ThreadPoolExecutor(1, "refit"),
        )
        self._unknowns, self._cover = Unknowns(study.space, comparison), None
        if settings.posterior and settings.goal == "distinct":
            self._cover = Cover(self._unknowns.question(), study.space.confine, study.settings.seed)
        self._deadline = time.monotonic() + (settings.time_limit or math.inf)
        self._design: Jobs | None = None
        self._summarised = False
        self._libraries = ThreadpoolController()

    @classmethod
    def check(cls, study: Study) -> None:
        settings = cast(SearchSettings, study.settings.method)
        if study.simulator is None:
            raise InputError(
                'method.name: "search" chooses new runs, and simulator.runs cannot do any. Name a '
                'simulator, or use "ensemble" to find the matches among the imported runs.'
            )
        if not study.comparison:
            raise InputError(
                'observations: "search" needs a series to match. Add a table such as '
                f"[observations.{next(iter(study.outputs))}]."
            )
        settings.strategy(study.space.names)
        points, replicates = search.usual_design(len(study.space), settings.runs)
        if (size := design_size(study, points=points, replicates=replicates)) > settings.runs:
            raise InputError(
                f"method.runs: {settings.runs:,} is fewer than the design's {size:,} runs, which "
                "it includes. Raise it, or make [design] smaller."
            )

    @classmethod
    def planned_runs(cls, study: Study) -> int:
        return cast(SearchSettings, study.settings.method).runs

    def tell(self, runs: RunIds) -> None:
        # The order in which runs finish is chance, so a reproducible search reads them by number.
        if not self._settings.reproducible:
            self._learn(runs)

    def ask(self, free: int) -> Jobs:
        if self._design is None:
            self._design = self._missing_design()
        if time.monotonic() > self._deadline:
            return self.study.no_jobs()
        if len(self._design):
            size = max(free, OPENING_RUNS) if self._settings.time_limit else len(self._design)
            jobs, self._design = self._design[:size], self._design[size:]
            return jobs
        self._summarise_design()
        # At these sizes more threads are no faster, and the rounding would depend on their number.
        with self._libraries.limit(limits=1):
            runs = self._next_round() if self._settings.reproducible else self._next_runs(free)
        seeds, new = runs.seeds.copy(), runs.seeds == NEW_SEED
        seeds[new] = self.context.fresh_seeds(int(new.sum()))
        return Jobs(self.study.space.from_unit(runs.x), seeds, PROPOSED)

    def conclude(self) -> Findings:
        if self._settings.reproducible:
            self._learn(np.arange(len(self._search.history), len(self._table)))
        results.save_pareto_set(self.context)
        with self._libraries.limit(limits=1):
            found = findings.describe(self.context, self._search, stopped=self._why_stopped())
        return SeedAverage(self.view, self._settings.posterior).conclude() + found

    @classmethod
    def verdict(cls, results: Results) -> Verdict:
        return SeedAverage.verdict(results, super().verdict(results))

    @classmethod
    def figures(cls) -> Sequence[Callable[..., Figure]]:
        return SeedAverage.figures()

    def sample_points(self, count: int, rng: np.random.Generator) -> Array:
        return SeedAverage(self.view, self._settings.posterior).sample_points(count, rng)

    def predict(self, x: Array) -> Sequence[Prediction]:
        with self._libraries.limit(limits=1):
            return results.predict(self.view, x)

    def _next_runs(self, free: int) -> Runs:
        rng = self.study.rng("search", len(self._table))
        runs = self._search.fill(
            0 if self._has_enough() else free,
            rng,
            pending=self._runs(self._table.having(Status.PLANNED)),
            room=self._room(),
            budget=self._settings.runs,
        )
        return self._cover.revise(runs, rng, room=self._room()) if self._cover else runs

    def _next_round(self) -> Runs:
        """The rest of the present round, which depends only on the runs before that round."""
        table, batch = self._table, self._settings.batch
        if table.count(Status.PLANNED) or not self._room():
            return Runs.none(len(self.study.space))
        first_proposed = int(np.flatnonzero(table.stage != PROPOSED).max(initial=-1)) + 1
        taken = (len(table) - first_proposed) % batch
        start = len(table) - taken
        self._learn(np.arange(len(self._search.history), start))
        if self._has_enough():
            return Runs.none(len(self.study.space))
        rng = self.study.rng("search", start)
        runs = self._search.ask(batch, rng)
        if self._cover:
            room = self._settings.runs - int(np.count_nonzero(table.status[:start] == Status.DONE))
            runs = self._cover.revise(runs, rng, room=room)
        runs = runs[taken:]
        # Only if settings or data have changed since the round began can it repeat a stored run.
        repeats = runs.among(self._runs(np.arange(start, len(table))))
        return Runs(runs.x, np.where(repeats, NEW_SEED, runs.seeds))[: self._room()]

    def _room(self) -> int:
        """How many more runs may be planned. A failed run is replaced, up to a budget's worth."""
        budget, failed = self._settings.runs, self._table.count(Status.FAILED)
        return 0 if failed >= budget else max(budget - len(self._table) + failed, 0)

    def _has_enough(self) -> bool:
        wanted = self._settings.matches
        return wanted is not None and self._search.history.distinct_matches >= wanted

    def _why_stopped(self) -> str | None:
        settings, failed = self._settings, self._table.count(Status.FAILED)
        if self._table.count(Status.DONE) >= settings.runs:
            return None
        if self._has_enough():
            return f"Stopped early, as method.matches = {settings.matches} was reached."
        if failed >= settings.runs:
            return f"Stopped early, as {counted(failed, 'run')} failed: as many as method.runs."
        limit = timespan(settings.time_limit or 0)
        return f"Stopped at the time limit of {limit}. The same command carries on."

    def _missing_design(self) -> Jobs:
        """Every point's first run, then every point's second, so that any part of it is spread."""
        study, table = self.study, self._table
        points, replicates = search.usual_design(len(study.space), self._settings.runs)
        asked = study.settings.design
        if not (asked.points or asked.replicates or asked.file) and (
            len(table) >= points * replicates or (table.stage == PROPOSED).any()
        ):
            return study.no_jobs()
        usual: SeedPolicy = "common" if self._search.strategy.shares_design_seeds else "independent"
        jobs = design_jobs(study, self.context, points=points, replicates=replicates, seeds=usual)
        if not len(jobs):
            return jobs
        keys = fingerprints(jobs.x)
        ends = np.flatnonzero(np.r_[keys[1:] != keys[:-1], True])
        places = np.arange(len(jobs))
        order = np.argsort(places - ends[np.searchsorted(ends, places)], kind="stable")
        # New seeds stay in the campaign's order, which a resumed design would carry on with.
        seeds = jobs.seeds[order] if (asked.seeds or usual) == "common" else jobs.seeds
        return Jobs(jobs.x[order], seeds)[: self._room()]

    def _summarise_design(self) -> None:
        table = self._table
        if self._summarised or (table.stage[table.having(Status.PLANNED)] != PROPOSED).any():
            return
        self._summarised = True
        if len(self.context.runs.replicates()):
            self.context.summary()

    def _learn(self, runs: RunIds) -> None:
        table, comparison = self._table, self.study.comparison
        for block in table.blocks(runs):
            # A run that breaks a constraint stated later is no more use than one that failed.
            allowed = self.study.space.allows(table.x[block])[:, None]
            simulated = comparison.simulated(table, block).values()
            self._search.tell(self._runs(block), [np.where(allowed, y, np.nan) for y in simulated])
            if self._cover:
                told = self._unknowns.fair_runs(table.x[block], comparison.expected(table, block))
                self._cover.tell(table.seed[block].tolist(), told, table.stage[block] != PROPOSED)

    def _runs(self, runs: RunIds) -> Runs:
        return Runs(self.study.space.to_unit(self._table.x[runs]), self._table.seed[runs])

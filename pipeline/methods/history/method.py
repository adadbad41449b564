"""History matching: run a design, emulate it, rule out what is implausible, and run again."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from trajecta.emulators.history import Wave, waves_passed
from trajecta.emulators.history.emulators import IDENTICAL
from trajecta.emulators.history.moments import FEWEST_POINTS
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.design import design_jobs, replicate
from trajecta.pipeline.calibration.failures import Viable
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
from trajecta.pipeline.methods.emulating import unit_points, write_next_design
from trajecta.pipeline.methods.history import sentences
from trajecta.pipeline.methods.history.problem import Problem
from trajecta.pipeline.methods.history.records import WAVE_GROUPS, Record, overview, region_table
from trajecta.pipeline.methods.history.settings import HistorySettings, settings_of
from trajecta.pipeline.methods.history.waves import Waves
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS_PER_PARAMETER = 10
FEWEST_DEFAULT_POINTS = 20
REPLICATES = 10
WAVES = 5
IDLE = (
    "method.observation_error has no effect, since every series has its own noise. Remove it, or "
    "allow for the model's error with method.discrepancy."
)


class HistoryMatching(Method):
    Settings = HistorySettings
    GROUPS = ("history", *WAVE_GROUPS)
    TABLES: ClassVar[Mapping[str, Export]] = {"region": region_table}
    LAST_STAGE = "Runs of the last wave"

    def __init__(self, study: Study, view: CampaignView) -> None:
        super().__init__(study, view)
        self._settings = settings_of(study)
        self._waves = Waves(view)
        self._matching = bool(self._waves.problem.criteria.targets)

    @classmethod
    def check(cls, study: Study) -> None:
        settings, problem = settings_of(study), Problem.of(study)
        problem.key(problem.validation_runs(lambda _: None))
        series = study.comparison.series.values()
        given = "observation_error" in settings.model_fields_set
        if given and series and all(each.noise for each in series) and IDLE not in study.warnings:
            study.warnings.append(IDLE)
        if study.simulator is None:
            if settings.replicates:
                raise InputError(
                    "method.replicates: the next design for imported runs lists each point once, "
                    "and its replicates are up to you. Remove it."
                )
            return
        if settings.next_design:
            raise InputError(
                "method.next_design: only imported runs need it, as Trajecta runs a simulator's "
                "designs itself. Remove it."
            )
        points, replicates = _first_design(study)
        if points < FEWEST_POINTS:
            raise InputError(f"design: an emulator needs {FEWEST_POINTS} or more points.")
        fewest = {"variance": 2, "multistate": 3}.get(settings.emulator, 1)
        if replicates < fewest:
            raise InputError(
                f"design.replicates: a {settings.emulator} emulator needs {fewest} or more."
            )
        if settings.runs and settings.runs < points * replicates:
            raise InputError(
                f"method.runs: {settings.runs} is fewer than the design's {points} points x "
                f"{replicates} replicates. Raise it, or leave it out."
            )

    @classmethod
    def planned_runs(cls, study: Study) -> int:
        settings, (points, replicates) = settings_of(study), _first_design(study)
        if not Problem.of(study).criteria.targets:
            return points * replicates
        later = (settings.points or points) * (settings.replicates or replicates)
        most = points * replicates + ((settings.waves or WAVES) - 1) * later
        return min(settings.runs or most, most) if settings.waves else settings.runs or most

    def ask(self, free: int) -> Jobs:
        study, context = self.study, self.context
        if study.simulator is None or context.runs.count(Status.PLANNED):
            return study.no_jobs()
        # Once there are waves, the first design grows only if [design] itself says so.
        points, replicates = (1, 1) if self._waves.records else _first_design(study)
        if len(jobs := design_jobs(study, context, points=points, replicates=replicates)):
            return jobs
        self._catch_up()
        if self._stop():
            return study.no_jobs()
        points, replicates = self._next_size()
        x, stage = self._waves.design(points), len(self._waves.records)
        seeds = study.settings.design.seeds or "independent"
        jobs = replicate(study, context, x, replicates=replicates, seeds=seeds, stage=stage)
        return jobs[: self._runs_left()]

    @classmethod
    def figures(cls) -> Sequence[Callable[..., Figure]]:
        from trajecta.pipeline.methods.history.figures import FIGURES

        return FIGURES

    @classmethod
    def verdict(cls, results: Results) -> Verdict:
        history = results.group("history")
        if not history.sizes.get("target"):
            return uncalibrated(results)
        if not (volume := float(history["volume"][-1])):
            return Verdict("bad", "No setting of the parameters meets the targets.")
        return Verdict("good", f"{100 * volume:.3g}% of the parameter space is not ruled out.")

    def conclude(self) -> Findings:
        viable = self._catch_up()
        problem, records = self._waves.problem, self._waves.records
        last, stop = records[-1], self._stop()
        if self.study.simulator is not None:
            stop = stop or "the last design gave no new runs"
        design = self._waves.design(self._next_size()[0] if self._matching else 0)
        self.context.save("history", overview(problem, records, design, stop))
        lines, warnings = [], [last.conflict] if last.conflict else []
        warnings += viable.warnings("region") if self._matching else ()
        for number, record in enumerate(records, 1):
            lines.append(sentences.describe_wave(number, records, targets=self._matching))
            for note in record.notes:
                (warnings if note.startswith("set") else lines).append(f"Wave {number} {note}")
        steps = ["trajecta predict {file} POINTS.csv   # the emulators at your own points"]
        if not self._matching:
            lines.append("With no [targets] or [observations], nothing is ruled out.")
        elif not last.region.empty:
            lines.append(sentences.describe_ranges(problem, last.region.points))
            lines += sentences.describe_limits(problem)
            lines += [f"No further wave is called for: {stop}."] if stop else []
            lines += self._hand_over(design)
            steps.append("trajecta export {store} --what region   # points not ruled out")
        return Findings(lines, warnings, steps)

    def predict(self, x: Array) -> Sequence[Prediction]:
        """Each point goes to the last wave that was trained on its part of the space."""
        self._last_record()
        unit, waves = unit_points(self.study.space, x, key="points"), self._waves.fitted()
        predictions = list(_predictions(self._waves.problem, waves, unit))
        if untargeted := self._waves.untargeted():
            predictions += _predictions(untargeted[0], [untargeted[1]], unit)
        return predictions

    def sample_points(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform over the region that the last wave left."""
        last = self._last_record()
        if not self._matching:
            raise InputError("targets: with none, nothing is calibrated. Add some and run again.")
        if last.region.empty:
            raise InputError(last.conflict)
        rows = np.resize(rng.permutation(len(last.region.points)), count)
        return self.study.space.from_unit(last.region.points[rows])

    def _catch_up(self) -> Viable:
        """Fit a wave if there are runs, or telling failures, that the last one has not seen."""
        runs, records = self.context.runs.replicates(), self._waves.records
        viable = Viable.of(self.context)
        if (
            records
            and np.array_equal(runs, records[-1].runs)
            and viable.failed == records[-1].failed
        ):
            return viable
        if not len(runs):
            raise InputError("simulator: no run is done, so there is nothing to emulate.")
        closed = bool(records) and (
            not self._matching or records[-1].region.empty or len(records) >= self._most_waves()
        )
        self._waves.add(runs, viable, replacing_last=closed)
        self.context.say(sentences.describe_wave(len(records), records, targets=self._matching))
        return viable

    def _stop(self) -> str:
        """Why no further wave is needed, or nothing if one is."""
        settings, records = self._settings, self._waves.records
        last = records[-1]
        if last.uncertainty is None:
            return "the region is empty" if self._matching else "there are no targets"
        if len(records) > 1:
            if last.uncertainty < settings.least_uncertainty:
                return (
                    f"the emulators add only {last.uncertainty:.1%} to the variance against which "
                    "targets are judged (method.least_uncertainty)"
                )
            cut = 1 - last.region.volume / records[-2].region.volume
            # A region grows if runs turn out to fail in less of the space than it seemed.
            if abs(cut) < settings.least_cut:
                return f"the last one cut only {max(cut, 0):.1%} of the region (method.least_cut)"
        if len(records) >= self._most_waves():
            return f"{counted(len(records), 'wave')} is the limit (method.waves)"
        return "the budget is spent (method.runs)" if self._runs_left() == 0 else ""

    def _most_waves(self) -> float:
        bounded = self._settings.runs or self.study.simulator is None
        return self._settings.waves or (math.inf if bounded else WAVES)

    def _runs_left(self) -> int | None:
        budget = self._settings.runs
        return budget and max(budget - self.context.runs.count(Status.DONE), 0)

    def _next_size(self) -> tuple[int, int]:
        points, replicates = _first_design(self.study)
        if self._waves.records[-1].reason == IDENTICAL:
            replicates = 1
        return self._settings.points or points, self._settings.replicates or replicates

    def _hand_over(self, design: Array) -> list[str]:
        """With imported runs, the next wave is the user's to run."""
        if self.study.simulator is not None:
            return []
        if not len(design):
            return ["There is no next design, as every point that is left has been run."]
        path = write_next_design(self.context, design, self._settings.next_design)
        return [
            f"The next design, {counted(len(design), 'point')}, is in {path.name}. For another "
            f"wave, add its runs to {self.study.settings.simulator.runs} and run again."
        ]

    def _last_record(self) -> Record:
        if not self._waves.records:
            raise InputError(
                f"{self.view.store.path} has no emulators for these targets and settings. "
                "Do trajecta run first."
            )
        return self._waves.records[-1]


def _first_design(study: Study) -> tuple[int, int]:
    """Points and replicates. Left to itself, it takes at most a third of the budget."""
    settings, design = settings_of(study), study.settings.design
    share = settings.runs // 3 if settings.runs else math.inf
    usual = max(POINTS_PER_PARAMETER * len(study.space), FEWEST_DEFAULT_POINTS)
    points = design.points or max(min(usual, share // (design.replicates or 1)), FEWEST_POINTS)
    points = points if study.design_table is None else len(study.design_table)
    replicates = 1 if settings.emulator == "deterministic" else min(REPLICATES, share / points)
    return int(points), design.replicates or max(int(replicates), 1)


def _predictions(problem: Problem, waves: Sequence[Wave], unit: Array) -> Iterator[Prediction]:
    # Earlier waves may lack the modes of later ones, and cannot give the same statistics.
    modes = len(waves[-1].emulators.moments)
    first = min(k for k, wave in enumerate(waves) if len(wave.emulators.moments) == modes)
    serving = np.maximum(waves_passed(waves[:-1], unit), first)
    columns: dict[tuple[str, str], dict[float, Array]] = defaultdict(dict)
    for index, quantity in enumerate(problem.quantities):
        name = f"observed_{quantity.output}" if quantity.observed else quantity.output
        for number in np.unique(serving):
            rows = serving == number
            for statistic, interval in (
                waves[number].emulators.statistics(unit[rows], index).items()
            ):
                own = columns[name, statistic].setdefault(quantity.time, np.empty((3, len(unit))))
                own[:, rows] = interval
    for (name, statistic), by_time in columns.items():
        times = sorted(by_time)
        value, low, high = np.stack([by_time[time] for time in times], axis=-1)
        yield Prediction(name, statistic, np.array(times), value, low, high)

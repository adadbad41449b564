"""What a campaign asks history matching to emulate and to match."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from trajecta.emulators.history import Criteria, OutputTarget, TrainingRuns, usual_cutoff
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, RunIds, fingerprints
from trajecta.pipeline.methods.emulating import known_output, time_index, unit_points
from trajecta.pipeline.methods.history.margins import margins, noise_of
from trajecta.pipeline.methods.history.settings import settings_of
from trajecta.pipeline.observations import Series
from trajecta.pipeline.store.table import RunTable
from trajecta.pipeline.tables import read_runs

# Neighbouring times say much the same, and each target is one more chance to rule out the truth.
OBSERVED_TIMES = 8
MANY_TARGETS = 10
TRAIT_TIMES = 4


@dataclass(frozen=True)
class Quantity:
    """One number of each run."""

    name: str
    output: str
    time: float
    index: int
    """Among the run's times or, if ``observed``, among those of the output's series."""
    observed: bool = False
    """Whether it is the run as the series would report it, not the output itself."""
    target: OutputTarget | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    quantities: Sequence[Quantity]
    """The targets, or if there are none every output at every time."""
    traits: Sequence[Quantity]
    """What tells a run's mode."""

    @classmethod
    def of(cls, study: Study) -> Problem:
        stated = list(_stated(study))
        places = _observed_places(study, stated)
        cutoff, _ = _rule(study, len(stated) + sum(map(len, places.values())))
        observed = [
            each for name in places for each in _observed(study, name, places[name], cutoff)
        ]
        everything = _evenly(len(study.clock.times), settings_of(study).times or None)
        quantities = stated + observed or _plain(study, list(study.outputs), everything)
        # Late times tell best whether an outbreak took off, whatever the targets' times.
        steps = _evenly(len(study.clock.times), TRAIT_TIMES)
        return cls(study, quantities, _plain(study, list(study.outputs), steps))

    @property
    def criteria(self) -> Criteria:
        targets = [each.target for each in self.quantities if each.target]
        return Criteria(targets, *_rule(self.study, len(targets)))

    def untargeted(self) -> Problem:
        """The outputs that have no target, at the times of those that have."""
        study, targeted = self.study, {each.output for each in self.quantities}
        nearest = {int(np.abs(study.clock.times - each.time).argmin()) for each in self.quantities}
        others = [name for name in study.outputs if name not in targeted]
        return replace(self, quantities=_plain(study, others, sorted(nearest)))

    def stored_runs(self, table: RunTable, runs: RunIds) -> TrainingRuns:
        blocks = [
            self._columns(
                table.x[block], {name: table.trajectories(name, block) for name in table.outputs}
            )
            for block in table.blocks(runs)
        ]
        x, y, traits = (np.vstack(column) for column in zip(*blocks, strict=True))
        return TrainingRuns.of(unit_points(self.study.space, x, key="simulator.runs"), y, traits)

    def validation_runs(self, warn: Callable[[str], object]) -> TrainingRuns | None:
        study, file = self.study, settings_of(self.study).validation
        if file is None:
            return None
        read = read_runs(
            study.directory / file,
            parameters=study.space.names,
            outputs=list(study.outputs),
            start=study.clock.start,
            key="method.validation",
            form=study.settings.simulator.format,
            form_key="simulator.format",
        )
        for text in read.warnings:
            warn(text)
        if not np.array_equal(read.times.round(9), study.clock.times.round(9)):
            raise InputError(
                f"method.validation: the runs in {file} are not recorded at the campaign's times. "
                "With several times, give a row per run and time, with run and time columns."
            )
        whole = np.all([np.isfinite(each).all(axis=1) for each in read.values.values()], axis=0)
        if not whole.any():
            raise InputError(f"method.validation: every run in {file} lacks some of its values.")
        x, y, traits = self._columns(read.x[whole], {n: v[whole] for n, v in read.values.items()})
        return TrainingRuns.of(unit_points(study.space, x, key="method.validation"), y, traits)

    def key(self, validation: TrainingRuns | None) -> str:
        """Everything but the runs that a wave depends on. A change starts the waves afresh."""
        study, criteria = self.study, self.criteria
        observed = {each.output for each in self.quantities if each.observed}
        parts = {
            "quantities": [asdict(each, dict_factory=_unless_even) for each in self.quantities],
            "series": [_reporting(study.comparison.series[name]) for name in sorted(observed)],
            "rule": [criteria.cutoff, criteria.nth, settings_of(study).emulator],
            "ranges": [(*each.support, each.log) for each in study.space.parameters.values()],
            "validation": validation and int(fingerprints(validation.x, validation.y).sum()),
        }
        if study.space.constraints:
            parts["constraints"] = sorted(each.text for each in study.space.constraints)
        return json.dumps(parts)

    def _columns(self, x: Array, trajectories: dict[str, Array]) -> tuple[Array, Array, Array]:
        study = self.study
        reported = {
            name: series.simulated(trajectories[name], study.space.columns(x))
            for name, series in study.comparison.series.items()
        }

        def table(quantities: Sequence[Quantity]) -> Array:
            sources = [(reported if each.observed else trajectories, each) for each in quantities]
            return np.column_stack([source[each.output][:, each.index] for source, each in sources])

        return x, table(self.quantities), table(self.traits)


def _stated(study: Study) -> Iterator[Quantity]:
    for name, given in study.settings.targets.items():
        key = f"targets.{name}"
        output = known_output(study, given.output or name, key=key)
        index = time_index(study, given.time, key=f"{key}.time")
        target = _target(study, *given.ends, sd=given.sd or 0.0, discrepancy=given.discrepancy)
        yield Quantity(name, output, float(study.clock.times[index]), index, target=target)


def _rule(study: Study, targets: int) -> tuple[float, int]:
    """The cutoff, and which largest implausibility it applies to."""
    settings = settings_of(study)
    if settings.nth and settings.nth > targets:
        raise InputError(
            f"method.nth: {settings.nth} is more than the number of targets, {targets}."
        )
    nth = settings.nth or (2 if targets > MANY_TARGETS else 1)
    return settings.cutoff or usual_cutoff(targets, nth), nth


def _observed_places(study: Study, stated: Sequence[Quantity]) -> dict[str, list[int]]:
    """Which values of each series are targets."""
    places = {}
    for name, series in study.comparison.series.items():
        most = settings_of(study).times
        if most is None and study.settings.observations[name].at is None:
            most = OBSERVED_TIMES
        # A stated total does not stand for the count of the period that ends with it.
        alike = series.kind == series.output_kind
        taken = {each.time for each in stated if each.output == name and alike}
        places[name] = [k for k in _evenly(len(series.times), most) if series.times[k] not in taken]
    return places


def _observed(study: Study, name: str, places: list[int], cutoff: float) -> Iterator[Quantity]:
    series = study.comparison.series[name]
    noise = noise_of(series, settings_of(study).observation_error)
    found = margins(noise, places, cutoff, study.space).T.tolist()
    for index, (value, below, above) in zip(places, found, strict=True):
        target = _target(study, value, value, sd=above, discrepancy=None)
        target = replace(target, sd_below=None if below == above else below)
        time = float(series.times[index])
        quantity = Quantity(f"{name} at {time:g}", name, time, index, True, target)
        if (columns := series.plain_columns()) is not None and series.fraction == 1:
            quantity = replace(quantity, index=int(columns[index]), observed=False)
        yield quantity


def _target(
    study: Study, low: float, high: float, *, sd: float, discrepancy: float | None
) -> OutputTarget:
    settings = settings_of(study)
    if discrepancy is None:
        discrepancy = settings.discrepancy * abs(low + high) / 2
    return OutputTarget(low, high, sd, discrepancy, single_run=settings.match == "run")


def _plain(study: Study, outputs: Sequence[str], steps: Sequence[int]) -> list[Quantity]:
    times = study.clock.times.tolist()
    return [
        Quantity(f"{name} at {times[step]:g}" if len(times) > 1 else name, name, times[step], step)
        for name in outputs
        for step in steps
    ]


def _evenly(count: int, most: int | None) -> list[int]:
    """At most so many of ``range(count)``, evenly spaced back from the last."""
    if most is None or count <= most:
        return list(range(count))
    return [round(count * step / most) - 1 for step in range(1, most + 1)]


def _unless_even(fields: list[tuple[str, object]]) -> dict[str, object]:
    """A target whose error is not skewed has the key that it had in release 0.1.0."""
    return {name: value for name, value in fields if (name, value) != ("sd_below", None)}


def _reporting(series: Series) -> list[object]:
    return [
        series.kind,
        series.fraction,
        series.delay,
        series.starts.tolist(),
        series.gaps.tolist(),
    ]

"""A campaign with its files read and everything checked, before any store is touched."""

from __future__ import annotations

import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from trajecta.pipeline.config.settings import CampaignSettings
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.constraints import read_constraints
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array, Jobs
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.execution.model import BoundModel
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.observations import Observed, align, read_observations
from trajecta.pipeline.observations.noise_keys import with_noise
from trajecta.pipeline.store.table import RESERVED_NAMES
from trajecta.pipeline.tables import ImportedRuns, read_points, read_runs
from trajecta.simulators import Kind, Simulator, SimulatorError


@dataclass(frozen=True, eq=False)
class Study:
    settings: CampaignSettings
    directory: Path
    """Where relative paths start."""
    space: Space
    clock: Clock
    outputs: Mapping[str, Kind]
    simulator: Simulator | None
    """None when the runs are imported."""
    imported: ImportedRuns | None
    observed: Mapping[str, Observed]
    """The series as read. `comparison` has them as compared."""
    comparison: Comparison
    design_table: Array | None
    warnings: list[str]
    """What was doubtful in the files."""

    @classmethod
    def of(cls, settings: CampaignSettings, directory: Path) -> Study:
        if not settings.parameters:
            raise InputError(
                "parameters: name at least one parameter to vary, as in "
                "[parameters] transmission = { low = 0.7, high = 1.4 }."
            )
        given = settings.simulator
        constraints = read_constraints(settings.constraints or (), settings.parameters, given.fixed)
        space = Space(settings.parameters, constraints)
        _check_space(settings, space)
        simulator = imported = None
        if given.runs is None:
            runs = settings.cluster
            simulator = given.build(
                directory,
                timeout=runs.run_timeout,
                ranks=runs.run_tasks,
                launcher=runs.run_launcher,
            )
            outputs, times = simulator.outputs, given.time_grid()
        else:
            outputs = given.declared_outputs
            imported = read_runs(
                directory / given.runs,
                parameters=space.names,
                outputs=list(outputs),
                start=given.start,
                key="simulator.runs",
                form=given.format,
            )
            times = imported.times
        _check_names(settings, outputs)
        clock = Clock(times, given.start)
        observed = read_all_observations(settings, directory)
        series = [
            with_noise(
                align(observed[name], each, output_kind=outputs[name], clock=clock),
                observed[name],
                each,
                clock=clock,
                directory=directory,
                middles=middles(space),
            )
            for name, each in settings.observations.items()
        ]
        comparison = Comparison.of(series, settings.method.scale, settings.method.tolerance)
        notices = [
            text
            for each in (*observed.values(), *series, imported)
            if each is not None
            for text in each.warnings
        ]
        notices += [
            f'parameters.{name}.prior: the method "{settings.method.name}" gives no posterior, so '
            'it uses the range alone. "search", "ensemble", "quantile" and "dynamic" use priors.'
            for name, each in space.parameters.items()
            if each.prior.kind != "uniform" and not settings.method.USES_PRIORS
        ]
        if settings.targets and not settings.method.USES_TARGETS:
            notices.append('targets: only the method "history" uses them.')
        table = _read_design(settings, directory, space, notices)
        study = cls(
            settings,
            directory,
            space,
            clock,
            outputs,
            simulator,
            imported,
            observed,
            comparison,
            table,
            list(dict.fromkeys(notices)),
        )
        study._check_parameters()
        return study

    @property
    def model(self) -> BoundModel | None:
        """The simulator as the workers call it. Parameters of the reporting model are withheld."""
        if self.simulator is None:
            return None
        reporting = {name for each in self.comparison.series.values() for name in each.parameters}
        inputs = [
            (name, column, parameter.integer)
            for column, (name, parameter) in enumerate(self.space.parameters.items())
            if name not in reporting
        ]
        fixed = self.settings.simulator.fixed
        return BoundModel(
            self.simulator.name, self.simulator, inputs, fixed, list(self.outputs), self.clock.times
        )

    def rng(self, *purpose: str | int) -> np.random.Generator:
        """A generator that depends only on the campaign's seed and on ``purpose``."""
        key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in purpose]
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=key))

    def no_jobs(self) -> Jobs:
        return Jobs(np.empty((0, len(self.space))), np.empty(0, np.int64))

    def ordered_like(self, parameters: list[str], outputs: list[str]) -> Study:
        """The same study with a store's order of columns, which the file is free to change."""
        columns = [self.space.names.index(name) for name in parameters]
        return replace(
            self,
            space=self.space.reordered(parameters),
            outputs={name: self.outputs[name] for name in outputs},
            imported=self.imported and replace(self.imported, x=self.imported.x[:, columns]),
            design_table=None if self.design_table is None else self.design_table[:, columns],
        )

    def _check_parameters(self) -> None:
        names = self.space.names
        for name in set(self.settings.simulator.fixed) & set(names):
            raise InputError(
                f"parameters.{name}: it is in simulator.fixed too. Remove it from one of the two."
            )
        if self.simulator is None or (model := self.model) is None:
            return
        # The middle, and each parameter at each of its ends.
        steps = 0.5 * np.vstack([np.zeros(len(names)), np.eye(len(names)), -np.eye(len(names))])
        for x in self.space.from_unit(self.space.confine(0.5 + steps)):
            try:
                self.simulator.validate(model.params(x.tolist()), self.clock.times)
            except SimulatorError as error:
                raise InputError(f"simulator: {error}") from error


def read_all_observations(settings: CampaignSettings, directory: Path) -> dict[str, Observed]:
    start, parameters = settings.simulator.start, settings.parameters
    return {
        name: read_observations(name, each, directory=directory, start=start, parameters=parameters)
        for name, each in settings.observations.items()
    }


def middles(space: Space) -> dict[str, float]:
    """The allowed point that is nearest to the middle of the ranges."""
    point = space.from_unit(space.confine(np.full((1, len(space)), 0.5)))[0]
    return dict(zip(space.names, point.tolist(), strict=True))


def _check_space(settings: CampaignSettings, space: Space) -> None:
    lows = {name: parameter.low for name, parameter in space.parameters.items()}
    for output, each in settings.observations.items():
        each.check_parameters(lows, key=f"observations.{output}")
    space.check_constraints()


def _check_names(settings: CampaignSettings, outputs: Mapping[str, Kind]) -> None:
    for name in outputs:
        if (
            name in RESERVED_NAMES
            or name == "zarr.json"
            or not re.fullmatch(r"(?!__)\w[^/\\]*", name)
        ):
            raise InputError(
                f'simulator.outputs: "{name}" cannot name an array in the store. Start it with a '
                f"letter, and avoid slashes and these names: {', '.join(sorted(RESERVED_NAMES))}."
            )
    for name in settings.parameters.keys() & {"run", "seed", "time"}:
        raise InputError(
            f'parameters.{name}: tables of runs have a "{name}" of their own. Rename it.'
        )
    for name in settings.observations.keys() - outputs.keys():
        raise InputError(
            f'observations.{name}: the simulator has no output "{name}". {suggest(name, outputs)}'
        )


def _read_design(
    settings: CampaignSettings, directory: Path, space: Space, notices: list[str]
) -> Array | None:
    if settings.design.file is None:
        return None
    x = read_points(
        directory / settings.design.file,
        space.names,
        key="design.file",
        form=settings.design.format,
        warn=notices.append,
    )
    if fault := space.first_fault(x):
        raise InputError(
            f"design.file: in {settings.design.file}, {fault}. Correct the file or [parameters]."
        )
    return x

"""An ensemble, an emulator of each output, and a posterior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from trajecta.emulators.calibration import Summaries
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.method import (
    Export,
    Findings,
    Prediction,
    Verdict,
    uncalibrated,
)
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.methods.bayesian.emulation import Emulation, band
from trajecta.pipeline.methods.bayesian.family import BayesianSettings, EmulatorFamily
from trajecta.pipeline.methods.bayesian.misses import outside_the_ensemble
from trajecta.pipeline.methods.bayesian.posterior import Posterior
from trajecta.pipeline.methods.bayesian.training import (
    Training,
    points_needed,
    simulator_space,
    to_unit,
)
from trajecta.pipeline.methods.ensemble import Ensemble
from trajecta.pipeline.methods.posterior import diagnostics
from trajecta.pipeline.methods.posterior.groups import POSTERIOR_GROUPS, posterior_table
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_DEFAULT_POINTS = 30
MISSED = "The model does not fit the data, so the posterior cannot be relied on."


class Bayesian(Ensemble, ABC):
    """A subclass gives its ``Settings`` and the `EmulatorFamily` that is made from them."""

    GROUPS = (*POSTERIOR_GROUPS, "emulation", "chains")
    TABLES: ClassVar[Mapping[str, Export]] = {"posterior": posterior_table}
    JUDGED_BY_MATCHES = False

    def __init__(self, study: Study, view: CampaignView) -> None:
        super().__init__(study, view)
        self._settings = _settings(study)
        self._family = self.family(self._settings)

    @classmethod
    @abstractmethod
    def family(cls, settings: Any) -> EmulatorFamily[Any]: ...

    @classmethod
    def default_design(cls, study: Study) -> tuple[int, int]:
        family = cls.family(_settings(study))
        points = family.POINTS_PER_PARAMETER * len(simulator_space(study))
        return max(points, LEAST_DEFAULT_POINTS), max(family.REPLICATES, family.replicates_needed)

    @classmethod
    def check(cls, study: Study) -> None:
        super().check(study)
        _check_names(study)
        if study.simulator is not None:
            cls._check_design(study)

    @classmethod
    def figures(cls) -> Sequence[Callable[..., Figure]]:
        from trajecta.pipeline.methods.bayesian.figures import FIGURES

        return FIGURES

    @classmethod
    def verdict(cls, results: Results) -> Verdict:
        if not results.store.has("posterior"):
            return uncalibrated(results)
        if results.store.attributes("posterior").get("misses"):
            return Verdict("bad", MISSED)
        if all(each.attrs.get("converged", True) for each in results.group("posterior").values()):
            return Verdict("good", "The model is calibrated, and the chains have converged.")
        return Verdict(
            "bad", "The chains have not converged, so the posterior cannot be relied on."
        )

    def conclude(self) -> Findings:
        if not len(self.context.runs.replicates()):
            return Findings()
        # First, so that no report can pair an old posterior with new data if the rest is cut short.
        if not self._posterior.is_current:
            for group in POSTERIOR_GROUPS:
                self.context.remove(group)
        training = Training(self.context, self._settings, self._family)
        summaries, warnings = self._varying(training)
        self._emulate(training, summaries)
        emulated = [self._emulations[output] for output in summaries]
        warnings += [text for each in emulated for text in each.warnings()]
        warnings += self._cautions(summaries)
        posterior, found = self._calibrate(training, summaries)
        for each in emulated:
            each.save_main_effects(self._centre(posterior, each.output))
        return Findings(
            lines=[*(line for each in emulated for line in each.lines()), *found.lines],
            warnings=[*warnings, *found.warnings],
            next_steps=[
                *found.next_steps,
                "trajecta predict {file} POINTS.csv   # the emulator at other parameter values",
            ],
        )

    def predict(self, x: Array) -> Sequence[Prediction]:
        wanted = [self._emulations[name] for name in self._outputs()]
        stored = [each for each in wanted if each.is_stored]
        if not stored:
            raise InputError(
                f"{self.view.store.path} holds no emulator of these runs with these "
                "settings. Do trajecta run first."
            )
        for each in wanted:
            if each not in stored:
                self.view.warn(f'The store holds no emulator of "{each.output}".')
        predictions = []
        for each in stored:
            parts = vars(band(each.members, to_unit(self.study, x))).values()
            predictions += [
                Prediction(each.output, name, self.study.clock.times, *(p[:, k] for p in parts))
                for k, name in enumerate(self._family.statistics)
            ]
        return predictions

    def sample_points(self, count: int, rng: np.random.Generator) -> Array:
        return self._draw(count, rng)[0]

    def sample_curves(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Array, Mapping[str, Array]]:
        """Of the observed outputs only: nothing ties the others' curves to the data."""
        x, places = self._draw(count, rng)
        predictive = self.view.store.open("posterior_predictive")
        return x, {
            output: np.concatenate(predictive[output].to_numpy())[places]
            for output in self.study.comparison.series
        }

    def _outputs(self) -> list[str]:
        wanted = {*self.study.comparison.series, *self._settings.emulate}
        return [output for output in self.study.outputs if output in wanted or not wanted]

    @cached_property
    def _emulations(self) -> dict[str, Emulation[Any]]:
        stage = self.view, self._settings, self._family
        return {output: Emulation(*stage, output) for output in self.study.outputs}

    @cached_property
    def _posterior(self) -> Posterior:
        observed = {name: self._emulations[name] for name in sorted(self.study.comparison.series)}
        return Posterior(self.view, self._settings, self._family, observed)

    def _varying(self, training: Training) -> tuple[dict[str, Summaries], list[str]]:
        """The outputs that there is something to learn about, and warnings of what is left out."""
        summaries, warnings = {}, training.left_out()
        outputs = self._outputs()
        for output in outputs:
            each = training.summaries(output)
            if np.ptp(each.curves, axis=0).max() > 1e-12 * np.abs(each.curves).max():
                summaries[output] = each
                continue
            fault = f'"{output}" is constant: it is the same at all {len(each.x)} design points'
            if output in self.study.comparison.series or (output == outputs[-1] and not summaries):
                raise InputError(
                    f"simulator: {fault}, so it says nothing about the parameters. Check that the "
                    "simulator uses them, or widen their ranges."
                )
            warnings.append(f"{fault}, so it is not emulated.")
        return summaries, warnings

    def _emulate(self, training: Training, summaries: Mapping[str, Summaries]) -> None:
        for output, each in self._emulations.items():
            if not each.is_current:
                self.context.remove(each.group)
                if output in summaries:
                    each.fit(training, summaries[output])

    def _calibrate(
        self, training: Training, summaries: Mapping[str, Summaries]
    ) -> tuple[xr.Dataset | None, Findings]:
        if not self.study.comparison:
            return None, Findings(["There are no [observations], so nothing was calibrated."])
        if not self._posterior.is_current:
            self._posterior.sample(summaries, list(self._misses(training, summaries)))
        draws = self._posterior.load()
        misses = draws.attrs["misses"]
        steps = ["trajecta export {store} --what posterior   # the draws"]
        if not misses:
            steps.append("trajecta forecast {file}   # look ahead, under any [scenarios]")
        return draws, Findings(
            lines=[
                *diagnostics.posterior_table(draws),
                *([MISSED] if misses else self._posterior.lines()),
            ],
            warnings=[
                *misses,
                *self._posterior.viable.warnings("posterior"),
                *diagnostics.unconverged(draws),
                *diagnostics.against_the_edge(draws, self.study.space),
                *diagnostics.against_the_prior(draws, self.study.space),
            ],
            next_steps=steps,
        )

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
        """Points from the posterior, and their places among its pooled draws."""
        if not self.study.comparison:
            raise InputError("observations: there are none, so there is no posterior to draw from.")
        if not self._posterior.is_stored:
            raise InputError(
                f"{self.view.store.path} holds no posterior for these runs, observations and "
                "settings. Do trajecta run first."
            )
        draws = self._posterior.load()
        x = np.column_stack([draws[name].to_numpy().ravel() for name in self.study.space.names])
        places = rng.choice(len(x), count, replace=count > len(x))
        return x[places], places

    def _misses(self, training: Training, summaries: Mapping[str, Summaries]) -> Iterator[str]:
        space = self.study.space
        for output, series in self.study.comparison.series.items():
            runs = summaries[output].runs
            x = np.repeat(training.x, [len(each) for each in runs], axis=0)
            yield from outside_the_ensemble(
                series, series.simulated(np.vstack(runs), space.columns(x))
            )

    def _cautions(self, summaries: Mapping[str, Summaries]) -> Iterator[str]:
        settings, observed = self._settings, self.study.comparison.series
        plain = {output: each.values for output, each in observed.items() if not each.noise}
        for output, each in summaries.items():
            yield from self._family.cautions(output, each, plain.get(output))
            if settings.scale != "raw" and each.curves.max() <= settings.offset:
                yield (
                    f'"{output}" never exceeds method.offset ({settings.offset:g}), which suits '
                    f"counts, so its {settings.scale} scale is almost linear. Lower the offset to "
                    "suit its units."
                )
        for output, values in plain.items():
            if settings.scale != "raw" and (values < 0).any():
                yield (
                    f"observations.{output}: negative values have no {settings.scale}, so they "
                    "are taken as 0."
                )
        for key in settings.ERROR_KEYS if observed and not plain else ():
            if key in settings.model_fields_set:
                yield f"method.{key} has no effect, since every series states its noise. Remove it."

    def _centre(self, posterior: xr.Dataset | None, output: str) -> Array:
        """The posterior mean of the emulator's inputs in the unit cube, or else its middle."""
        space, further = simulator_space(self.study), self._family.FURTHER_INPUTS
        centre = np.full(len(space) + len(further), 0.5)
        if posterior is not None:
            for k, (name, parameter) in enumerate(space.parameters.items()):
                centre[k] = parameter.to_unit(posterior[name].to_numpy()).mean()
            if output in self.study.comparison.series:
                centre[len(space) :] = [posterior[f"{output}_{name}"].mean() for name in further]
        return centre

    @classmethod
    def _check_design(cls, study: Study) -> None:
        """Refuse a design that is too small before any of it is run."""
        settings, design = _settings(study), study.settings.design
        family = cls.family(settings)
        given = design.points if study.design_table is None else len(study.design_table)
        points, replicates = cls.default_design(study)
        points, replicates = given or points, design.replicates or replicates
        if settings.runs and given and not design.replicates:
            replicates = settings.runs // given
        elif settings.runs and study.design_table is None:
            points = -(-settings.runs // replicates)
        elif settings.runs:
            replicates = max(replicates, settings.runs // points)
        if replicates < family.replicates_needed:
            key = "design.replicates" if design.replicates else "method.runs"
            raise InputError(
                f"{key}: {replicates} replicates at each point are too few for method.quantiles, "
                f"which needs at least {family.replicates_needed}. Raise it, ask for fewer and "
                'less extreme quantiles, or use the method "dynamic".'
            )
        if points < (fewest := points_needed(study, family, settings.folds)):
            key = "design.file" if design.file else "design.points" if given else "method.runs"
            raise InputError(
                f"{key}: {points} points are too few for the emulator, which needs at least "
                f"{fewest}. About {cls.default_design(study)[0]} would suit."
            )


def _settings(study: Study) -> BayesianSettings:
    settings = study.settings.method
    assert isinstance(settings, BayesianSettings)
    return settings


def _check_names(study: Study) -> None:
    for name in set(_settings(study).emulate) - study.outputs.keys():
        raise InputError(
            f'method.emulate: the simulator has no output "{name}". {suggest(name, study.outputs)}'
        )
    if not simulator_space(study):
        raise InputError(
            "parameters: all of them describe reporting, so there is nothing to emulate. "
            "Add a parameter of the simulator."
        )
    series = study.comparison.series
    endings = ("time", "observed", "emulator", "discrepancy", "peak_time", "peak_size", "total")
    for name in series.keys() & {"chain", "draw", *(f"{a}_{b}" for a in series for b in endings)}:
        raise InputError(
            f'observations.{name}: the posterior predictive has a "{name}" of its own. '
            "Rename the output."
        )
    unknowns = ("quantile", "error_precision", "discrepancy_precision", "noise_variance", "scatter")
    own = {f"{output}_{ending}" for output in series for ending in unknowns}
    for name in study.space.names:
        if name in {"chain", "draw", *own} or "/" in name or name.startswith("__"):
            raise InputError(
                f'parameters.{name}: the store\'s posterior cannot have a parameter "{name}". '
                "Rename it."
            )

"""The first stage: each output's emulator, fitted once and kept in ``emulation/<output>``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np
import xarray as xr

from trajecta.emulators.calibration import Band, Response, Summaries
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.matching.scales import link_for
from trajecta.pipeline.methods.bayesian.chains import Chains, Effort, stacked
from trajecta.pipeline.methods.bayesian.family import (
    BayesianSettings,
    E,
    Emulator,
    EmulatorFamily,
)
from trajecta.pipeline.methods.bayesian.training import Training, simulator_space
from trajecta.pipeline.methods.posterior.diagnostics import Convergence
from trajecta.pipeline.results.basis import digest

# Every evaluation of the hyperparameters' likelihood factors a matrix, so batches gain nothing.
HYPERPARAMETER_EFFORT = Effort(chains=2, particles=100, tries=1)
HYPERPARAMETER_DRAWS = (1000, 2000, 4000)
MOST_HYPERPARAMETER_R_HAT = 1.1
MEMBERS = 8
"""How many draws of sampled hyperparameters are averaged over."""
EFFECT_STEPS = 7


def band(members: Sequence[Emulator], x: Array) -> Band:
    """The prediction at ``x`` in the unit cube, with the members' disagreement in its variance."""
    means, variances = zip(*(member.moments(x) for member in members), strict=True)
    variance = np.mean(variances, axis=0) + np.var(means, axis=0)
    return members[0].response.band(np.mean(means, axis=0), np.sqrt(variance))


@dataclass(frozen=True, eq=False)
class _Fit(Generic[E]):
    family: EmulatorFamily[E]
    summaries: Summaries
    response: Response
    rng: np.random.Generator

    def run(self) -> E:
        return self.family.fit(self.summaries, self.response, self.rng)


@dataclass(frozen=True, eq=False)
class Emulation(Generic[E]):
    """An emulator is a list of *members*: one, or one for each draw of its hyperparameters."""

    view: CampaignView
    settings: BayesianSettings
    family: EmulatorFamily[E]
    output: str

    @property
    def group(self) -> str:
        return f"emulation/{self.output}"

    @cached_property
    def key(self) -> str:
        """Neither the observations nor the priors enter into it."""
        study, table = self.view.study, self.view.runs
        return digest(
            self.output,
            self.settings.model_dump(mode="json", include=set(self.settings.EMULATOR_KEYS)),
            simulator_space(study).names,
            [each.model_dump(exclude={"prior"}) for each in study.space.parameters.values()],
            study.settings.seed,
            table.replicates(),
        )

    @property
    def is_stored(self) -> bool:
        return self.view.store.attributes(f"{self.group}/model").get("key") == self.key

    @property
    def is_current(self) -> bool:
        """Whether it is stored, and of the family's present revision."""
        revision = self.view.store.attributes(f"{self.group}/model").get("revision", 0)
        return self.is_stored and revision == self.family.REVISION

    @cached_property
    def members(self) -> list[E]:
        """As stored, so that a fresh campaign and a resumed one use the very same numbers."""
        dataset = self.view.store.load(f"{self.group}/model")
        assert dataset is not None
        study = self.view.study
        link = link_for(self.settings.scale, self.settings.offset, float(dataset["floor"]))
        response = Response(study.clock.times, study.outputs[self.output], link)
        return self.family.from_dataset(dataset, response)

    def fit(self, training: Training, summaries: Summaries) -> None:
        """Fit and validate on the workers. The model is stored last, to mark the rest as whole."""
        context, study = self.view.writable(), self.view.study
        context.say(f"Fitting the emulator of {self.output} to {len(summaries.x):,} points.")
        response = training.response(self.output, summaries)
        folds = min(self.settings.folds, len(summaries.x))
        shuffled = study.rng("folds").permutation(len(summaries.x))
        held_out = [shuffled % folds == fold for fold in range(folds)]
        subsets = [summaries, *(summaries[~held] for held in held_out)]
        fits = [
            _Fit(self.family, subset, response, study.rng("emulator", k))
            for k, subset in enumerate(subsets)
        ]
        fitted = dict(context.map(_Fit.run, fits, name="emulate"))
        if folds:
            bands = [band([fitted[1 + k]], summaries.x[held]) for k, held in enumerate(held_out)]
            validation = self._validation(training, summaries, response, held_out, bands)
            self._save("validation", validation)
        inputs = simulator_space(study).names
        for name, dataset in self.family.exhibits(fitted[0], inputs, study.rng("exhibits")).items():
            self._save(name, dataset)
        members, attributes = self._draw_members(fitted[0])
        model = self.family.to_dataset(members).assign(floor=response.link.floor)
        self._save(
            "model", model.assign_attrs(attributes, key=self.key, revision=self.family.REVISION)
        )

    def save_main_effects(self, centre: Array) -> None:
        """Sweep each input over its range, with the others at ``centre`` in the unit cube."""
        space, members = simulator_space(self.view.study), self.members
        names = [*space.names, *self.family.FURTHER_INPUTS]
        steps = np.tile(np.linspace(0, 1, EFFECT_STEPS), (len(names), 1))
        steps[len(space) :] = np.linspace(0.05, 0.95, EFFECT_STEPS)
        settings = np.vstack([space.from_unit(steps[: len(space)].T).T, steps[len(space) :]])
        steps[: len(space)] = space.to_unit(settings[: len(space)].T).T
        points = np.where(np.eye(len(names), dtype=bool)[:, None], steps[..., None], centre)
        flat, response = points.reshape(-1, len(names)), members[0].response
        linked = np.mean([self.family.curves_at(member, flat) for member in members], axis=0)
        curves = response.natural(linked).reshape(*steps.shape, -1)
        effects = xr.Dataset(
            {
                "curve": (("input", "step", "time"), curves),
                "setting": (("input", "step"), settings),
            },
            coords={"input": names, "time": response.times},
        )
        self._save("main_effects", effects)

    def lines(self) -> Iterator[str]:
        if scores := self.view.store.attributes(f"{self.group}/validation"):
            yield (
                f"The emulator of {self.output}, on held-out points: RMSE {scores['rmse']:.3g} on "
                f"the {self.settings.scale} scale, {scores['explained']:.1%} of the variance "
                f"explained, {scores['coverage']:.0%} inside its 90% intervals."
            )

    def warnings(self) -> Iterator[str]:
        scores = self.view.store.attributes(f"{self.group}/validation")
        if scores and (scores["explained"] < 0.5 or scores["coverage"] < 0.6):
            yield (
                f"The emulator of {self.output} predicts held-out points poorly, so treat what "
                "rests on it with caution. Add design points or replicates, or narrow the ranges."
            )
        r_hat = self.view.store.attributes(f"{self.group}/model").get("r_hat", 1.0)
        if r_hat > MOST_HYPERPARAMETER_R_HAT:
            yield (
                f"The chains of the hyperparameters of {self.output} have not converged (R-hat "
                f'{r_hat:.2f}). Compare with method.hyperparameters = "fitted".'
            )

    def _save(self, name: str, dataset: xr.Dataset) -> None:
        labelled = dataset.assign_attrs(method=self.settings.name, scale=self.settings.scale)
        self.view.writable().save(f"{self.group}/{name}", labelled)

    def _draw_members(self, fitted: E) -> tuple[list[E], dict[str, float]]:
        if self.settings.hyperparameters == "fitted":
            return [fitted], {}
        self.view.say(f"Sampling the hyperparameters of {self.output}.")
        blocks = enumerate(self.family.targets(fitted))
        targets = {f"hyperparameters/{self.output}/{k}": target for k, target in blocks}
        chains = Chains(self.view.writable(), targets, HYPERPARAMETER_EFFORT, key=self.key)
        for length in HYPERPARAMETER_DRAWS:
            draws = [stacked(each) for each in chains.reach(length).values()]
            r_hat = max(float(Convergence.of(block).r_hat.max()) for block in draws)
            if r_hat <= MOST_HYPERPARAMETER_R_HAT:
                break
        pooled = [block.reshape(-1, block.shape[-1]) for block in draws]
        chosen = np.linspace(0, len(pooled[0]) - 1, MEMBERS).astype(int)
        rng = self.view.study.rng("members")
        members = [self.family.with_draw(fitted, [b[row] for b in pooled], rng) for row in chosen]
        return members, {"r_hat": r_hat}

    def _validation(
        self,
        training: Training,
        summaries: Summaries,
        response: Response,
        held_out: Sequence[np.ndarray],
        bands: Sequence[Band],
    ) -> xr.Dataset:
        simulated = summaries.curves
        predicted = {name: np.empty_like(simulated) for name in ("value", "low", "high")}
        for held, each in zip(held_out, bands, strict=True):
            for name, values in predicted.items():
                values[held] = getattr(each, name)
        truth = response.link(simulated)
        error = float(np.mean((response.link(predicted["value"]) - truth) ** 2))
        # Without this allowance, rounding would fail the times at which all runs are equal.
        low, high = response.link(predicted["low"]) - 1e-9, response.link(predicted["high"]) + 1e-9
        curves = predicted | {"simulated": simulated}
        return xr.Dataset(
            {name: (("point", "statistic", "time"), values) for name, values in curves.items()}
            | {
                "x": (("point", "parameter"), training.x),
                "fold": ("point", np.argmax(held_out, axis=0)),
            },
            coords={
                "point": training.points,
                "statistic": self.family.statistics,
                "time": response.times,
                "parameter": self.view.study.space.names,
            },
            attrs={
                "rmse": float(np.sqrt(error)),
                "explained": 1 - error / float(truth.var(axis=0).mean()),
                "coverage": float(np.mean((low <= truth) & (truth <= high))),
            },
        )

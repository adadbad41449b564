"""The second stage: the posterior and its predictions, stored in ArviZ's conventions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from trajecta.emulators.calibration import Averaged, Calibration, Curves, ObservedValues
from trajecta.emulators.sampling import Draws
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.core.text import figure
from trajecta.pipeline.methods.bayesian.chains import Chains, Effort, stacked
from trajecta.pipeline.methods.bayesian.emulation import Emulation
from trajecta.pipeline.methods.bayesian.family import BayesianSettings, EmulatorFamily
from trajecta.pipeline.methods.bayesian.training import reporting_parameters, simulator_space
from trajecta.pipeline.methods.posterior.diagnostics import Convergence
from trajecta.pipeline.methods.posterior.groups import UnitPrior, chain_and_draw
from trajecta.pipeline.observations import Series
from trajecta.pipeline.observations.peaks import landmarks
from trajecta.pipeline.results.basis import digest

AUTOMATIC_DRAWS = (1000, 2000, 4000, 8000)
"""Unless told how many to take, the chains go on to each of these until they have converged."""
PARTICLES = 1000
TRIES = 16
PRIOR_DRAWS = 4000
CURVES_AT_ONCE = 250


@dataclass(frozen=True, eq=False)
class _Reading:
    series: Series
    reporting: Space

    def __call__(self, curves: Array, unit: Array) -> Array:
        space = self.reporting
        return self.series.simulated(curves, space.columns(space.from_unit(unit)) if space else {})


@dataclass(frozen=True, eq=False)
class Posterior:
    view: CampaignView
    settings: BayesianSettings
    family: EmulatorFamily[Any]
    emulations: Mapping[str, Emulation[Any]]
    """Of each observed output."""

    @property
    def is_stored(self) -> bool:
        """Whether the store's posterior is that of this very campaign."""
        return self.view.store.attributes("posterior").get("key") == self._key

    def sample(self) -> None:
        """Store every group of `POSTERIOR_GROUPS`: ``posterior`` last, to mark all as whole."""
        chains, posterior = self._converge()
        values, settings = stacked(chains), self.settings
        for group, dataset in {
            "prior": self._prior(),
            "sample_stats": _sample_stats(chains),
            "observed_data": self._observed_data(),
            "posterior_predictive": self._predictive(values),
            "posterior": posterior.assign_attrs(key=self._key),
        }.items():
            dataset.attrs |= {"method": settings.name, "scale": settings.scale}
            self.view.writable().save(group, dataset)

    def load(self) -> xr.Dataset:
        stored = self.view.store.open("posterior")
        names: list[str] = stored.attrs["unknowns"]
        return stored[names].load()

    def lines(self) -> Iterator[str]:
        predictive = self.view.store.open("posterior_predictive")
        times = self.view.study.clock.times
        for output in self.emulations if len(times) > 1 else ():
            parts = []
            for name in ("peak_time", "peak_size", "total"):
                if f"{output}_{name}" in predictive:
                    levels = np.quantile(predictive[f"{output}_{name}"], [0.5, 0.05, 0.95])
                    middle, low, high = map(figure, levels)
                    parts.append(f"{name.replace('_', ' ')} {middle} ({low} to {high})")
            yield f"Predicted {output}, with 90% intervals: {', '.join(parts)}."
            if (rising := float((predictive[f"{output}_peak_time"] == times[-1]).mean())) > 0.05:
                yield (
                    f"In {rising:.0%} of the draws it is greatest at the last simulated time, so "
                    "the true peak may come later."
                )

    @cached_property
    def _space(self) -> Space:
        """The parameters in the sampler's order: the simulator's, then those of reporting."""
        study = self.view.study
        return study.space.reordered([*simulator_space(study).names, *reporting_parameters(study)])

    @cached_property
    def _calibration(self) -> Calibration:
        study = self.view.study
        reporting = study.space.reordered(reporting_parameters(study))
        evidence = []
        for output, emulation in self.emulations.items():
            series = study.comparison.series[output]
            values = series.values if self.settings.scale == "raw" else series.values.clip(min=0)
            observed = ObservedValues(values, _Reading(series, reporting), len(reporting))
            each = [self.family.evidence(member, observed) for member in emulation.members]
            evidence.append(Averaged(each) if len(each) > 1 else each[0])
        return Calibration([UnitPrior(each) for each in self._space.parameters.values()], evidence)

    @cached_property
    def _names(self) -> list[str]:
        pairs = zip(self.emulations, self._calibration.evidence, strict=True)
        own = [f"{output}_{name}" for output, each in pairs for name in each.unknowns]
        return [*self._space.names, *own]

    @cached_property
    def _key(self) -> str:
        return digest(self._chain_key, self.settings.chains, self.settings.draws)

    @cached_property
    def _chain_key(self) -> str:
        """More chains or more draws leave it as it is, so that the stored ones carry on."""
        study = self.view.study
        unrelated = {"chains", "draws", "runs", "tolerance", "emulate"}
        return digest(
            [each.key for each in self.emulations.values()],
            self.settings.model_dump(mode="json", exclude=unrelated),
            [(name, each.model_dump(mode="json")) for name, each in self._space.parameters.items()],
            [_as_json(study.comparison.series[output]) for output in self.emulations],
        )

    def _converge(self) -> tuple[list[Draws], xr.Dataset]:
        effort = Effort(self.settings.chains, PARTICLES, TRIES)
        targets = {"posterior": self._calibration.target}
        running = Chains(self.view.writable(), targets, effort, key=self._chain_key)
        for draws in [self.settings.draws] if self.settings.draws else AUTOMATIC_DRAWS:
            chains = running.reach(draws)["posterior"]
            posterior = self._diagnosed(self._labelled(stacked(chains)))
            if all(each.attrs["converged"] for each in posterior.values()):
                break
        return chains, posterior

    def _diagnosed(self, posterior: xr.Dataset) -> xr.Dataset:
        convergence = Convergence.of(np.stack([posterior[name] for name in self._names], axis=-1))
        for k, name in enumerate(self._names):
            figures = {key: float(each[k]) for key, each in vars(convergence).items()}
            posterior[name].attrs |= figures | {"converged": not convergence.doubtful[k]}
        return posterior

    def _prior(self) -> xr.Dataset:
        rng = self.view.study.rng("prior")
        positions = rng.standard_normal((PRIOR_DRAWS, len(self._names)))
        return self._labelled(self._calibration.target.values(positions)[None])

    def _labelled(self, values: Array) -> xr.Dataset:
        """Draws ``(chain, draw, unknown)`` by name, the parameters in their own units."""
        x, *own = self._calibration.split(values)
        columns = np.concatenate([self._space.from_unit(x), *own], axis=-1)
        draws = xr.Dataset(
            {name: (("chain", "draw"), columns[..., k]) for k, name in enumerate(self._names)},
            coords=chain_and_draw(values),
            attrs={"unknowns": self._names},
        )
        for name, parameter in self._space.parameters.items():
            draws[name].attrs |= parameter.model_dump(exclude_none=True)
        return draws

    def _predictive(self, values: Array) -> xr.Dataset:
        study = self.view.study
        over_time = ("chain", "draw", "time")
        variables: dict[str, tuple[tuple[str, ...], Array]] = {}
        for index, output in enumerate(self.emulations):
            curves = self._curves(index, values)
            variables[output] = (over_time, curves.epidemic)
            if self.family.HAS_DISCREPANCY:
                variables[f"{output}_emulator"] = (over_time, curves.emulator)
                variables[f"{output}_discrepancy"] = (over_time, curves.discrepancy)
            variables[f"{output}_observed"] = (
                ("chain", "draw", f"{output}_time"),
                curves.replicated,
            )
            found = landmarks(curves.epidemic, study.clock.times, study.outputs[output])
            for name, each in found.items():
                variables[f"{output}_{name}"] = (over_time[:2], each)
        coords = chain_and_draw(values) | {"time": study.clock.times} | self._observed_times()
        return xr.Dataset(variables, coords=coords)

    def _curves(self, index: int, values: Array) -> Curves:
        """Of one series, each ``(chain, draw, ...)``."""
        calibration, rng = self._calibration, self.view.study.rng("curves", index)
        flat, batches = values.reshape(-1, values.shape[-1]), []
        for first in range(0, len(flat), CURVES_AT_ONCE):
            x, *own = calibration.split(flat[first : first + CURVES_AT_ONCE])
            batches.append(calibration.evidence[index].curves(x, own[index], rng))
        parts = ([getattr(batch, field.name) for batch in batches] for field in fields(Curves))
        return Curves(*(np.concatenate(part).reshape(*values.shape[:2], -1) for part in parts))

    def _observed_data(self) -> xr.Dataset:
        series = self.view.study.comparison.series
        variables = {f"{n}_observed": (f"{n}_time", series[n].values) for n in self.emulations}
        return xr.Dataset(variables, coords=self._observed_times())

    def _observed_times(self) -> dict[str, Array]:
        series = self.view.study.comparison.series
        return {f"{output}_time": series[output].times for output in self.emulations}


def _as_json(series: Series) -> dict[str, Any]:
    """With no noise, as release 0.1.0 had it, whose posteriors then stay in use."""
    plain = {key: value for key, value in vars(series).items() if key != "noise"}
    return plain | {"warnings": ()} | ({"noise": series.noise.rule()} if series.noise else {})


def _sample_stats(chains: list[Draws]) -> xr.Dataset:
    heights, moved = stacked(chains, "log_likelihood"), stacked(chains, "moved")
    stats = {"lp": heights, "far_accepted": moved[..., 0], "near_accepted": moved[..., 1]}
    return xr.Dataset(
        {name: (("chain", "draw"), each) for name, each in stats.items()},
        coords=chain_and_draw(heights),
    )

"""The second stage: the posterior and its predictions, stored in ArviZ's conventions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from trajecta.emulators.calibration import Summaries
from trajecta.emulators.sampling import Draws
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.text import figure
from trajecta.pipeline.methods.bayesian.chains import Chains, Effort, stacked
from trajecta.pipeline.methods.bayesian.emulation import Emulation
from trajecta.pipeline.methods.bayesian.family import BayesianSettings, EmulatorFamily
from trajecta.pipeline.methods.bayesian.joint import Joint, sampled_space
from trajecta.pipeline.methods.bayesian.predictive import Predictive
from trajecta.pipeline.methods.posterior.diagnostics import diagnosed
from trajecta.pipeline.methods.posterior.groups import chain_and_draw, labelled
from trajecta.pipeline.observations import Series
from trajecta.pipeline.results.basis import digest

AUTOMATIC_DRAWS = (1000, 2000, 4000, 8000)
"""Unless told how many to take, the chains go on to each of these until they have converged."""
PARTICLES = 1000
TRIES = 16
PRIOR_DRAWS = 4000
REVISION = 1
"""Of the statistical model. A posterior of an earlier one can be read, and a run replaces it."""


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

    @property
    def is_current(self) -> bool:
        """Whether it is also of this `REVISION`."""
        revision = self.view.store.attributes("posterior").get("revision")
        return self.is_stored and revision == REVISION

    @cached_property
    def viable(self) -> Viable:
        return Viable.of(self.view)

    def sample(self, summaries: Mapping[str, Summaries], misses: Sequence[str]) -> None:
        """Store the posterior's groups: ``posterior`` last, to mark all as whole.

        ``misses`` says how the runs miss the data, if they do. Failing that, the curves are judged.
        """
        study, settings = self.view.study, self.settings
        members = {output: each.members for output, each in self.emulations.items()}
        joint = Joint(study, self.family, members, summaries, self.viable)
        chains, posterior = self._converge(joint)
        predictive = Predictive(joint, stacked(chains))
        misses = list(misses or predictive.misses())
        for group, dataset in {
            "prior": _labelled(joint, joint.prior(PRIOR_DRAWS, study.rng("prior"))[None]),
            "sample_stats": _sample_stats(chains),
            **predictive.groups(),
            "posterior": posterior.assign_attrs(key=self._key, revision=REVISION, misses=misses),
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
    def _key(self) -> str:
        return digest(self._chain_key, self.settings.chains, self.settings.draws)

    @cached_property
    def _chain_key(self) -> str:
        """More chains or more draws leave it as it is, so that the stored ones carry on.

        What release 0.1.0 did not have enters only if it is used, so that its keys still hold.
        """
        study, space = self.view.study, sampled_space(self.view.study)
        unrelated = {"chains", "draws", "runs", "tolerance", "emulate"}
        settings = self.settings.model_dump(mode="json", exclude=unrelated)
        if settings.get("scatter"):
            del settings["scatter"]
        failed = [self.viable.failed] if self.viable.classifier else []
        return digest(
            [each.key for each in self.emulations.values()],
            settings,
            [(name, each.model_dump(mode="json")) for name, each in space.parameters.items()],
            [_as_json(study.comparison.series[output]) for output in self.emulations],
            *(each.text for each in space.constraints),
            *failed,
        )

    def _converge(self, joint: Joint) -> tuple[list[Draws], xr.Dataset]:
        effort = Effort(self.settings.chains, joint.particles(PARTICLES), TRIES)
        targets, key = {"posterior": joint.calibration.target}, digest(self._chain_key, REVISION)
        running = Chains(self.view.writable(), targets, effort, key=key)
        for draws in [self.settings.draws] if self.settings.draws else AUTOMATIC_DRAWS:
            chains = running.reach(draws)["posterior"]
            posterior = diagnosed(_labelled(joint, stacked(chains)))
            if all(each.attrs["converged"] for each in posterior.values()):
                break
        return chains, posterior


def _labelled(joint: Joint, values: Array) -> xr.Dataset:
    """Draws ``(chain, draw, unknown)`` by name, the parameters in their own units."""
    x, *own = joint.calibration.split(values)
    columns = np.concatenate([joint.space.from_unit(x), *own], axis=-1)
    return labelled(joint.space, joint.names, columns)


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

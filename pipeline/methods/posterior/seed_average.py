"""The posterior of a search or an ensemble: the prior times the likelihood averaged over seeds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from trajecta.emulators.posterior import (
    FairRuns,
    Inference,
    NoPosteriorError,
    PosteriorDraws,
    balancing_weights,
    marginal_error,
)
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.calibration.method import Findings, Verdict
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import PROPOSED, Array, RunIds, Status, firsts
from trajecta.pipeline.methods.posterior import diagnostics, misfit
from trajecta.pipeline.methods.posterior.groups import POSTERIOR_GROUPS, chain_and_draw, labelled
from trajecta.pipeline.methods.posterior.question import Unknowns
from trajecta.pipeline.methods.posterior.trust import Trust
from trajecta.pipeline.results.basis import digest
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPRESENTATIVES = "representatives"
GROUPS = (*POSTERIOR_GROUPS, REPRESENTATIVES)
MOST_RUNS = 50_000
PRIOR_DRAWS = 4000
LONG_SERIES = 100
ENOUGH_REPRESENTATIVES = 30
NEARLY = 1.5
"""Times the least misfit: how far off a run may be and still stand in for a match."""


@dataclass(frozen=True, eq=False)
class SeedAverage:
    view: CampaignView
    wanted: bool
    """As ``method.posterior`` says."""

    def conclude(self) -> Findings:
        """Bring the store's posterior up to date, and say what it is and how the data is fitted."""
        view, reason = self.view, ""
        if self.wanted and not self._is_stored:
            try:
                with threadpool_limits(1):  # The rounding would depend on the number of threads.
                    self._sample()
            except NoPosteriorError as error:
                reason = f"There is no posterior, since {error}."
        if not (self.wanted and self._is_stored):
            if view.store.attributes("posterior").get("method") == view.study.settings.method.name:
                self._remove()
            return Findings([reason] if reason else [], list(misfit.warnings(view, fits=None)))
        draws, space = self._load(), view.study.space
        trust = Trust(**draws.attrs["trust"])
        heading, *rows = diagnostics.posterior_table(draws)
        if any(trust.doubts()):
            heading = "The posterior, which is not to be relied on (see the warnings):"
        return Findings(
            [heading, *rows, *trust.lines()],
            [
                *misfit.warnings(view, fits=trust.fits),
                *trust.doubts(),
                *self._viable.warnings("posterior"),
                *diagnostics.against_the_edge(draws, space),
                *diagnostics.against_the_prior(draws, space),
            ],
            ["trajecta export {store} --what posterior   # the draws"],
        )

    def sample_points(self, count: int, rng: np.random.Generator) -> Array:
        if not self._is_stored:
            raise InputError(
                f"{self.view.store.path} holds no posterior for these runs, observations and "
                "settings. Do trajecta run first."
            )
        draws = self._load()
        x = np.column_stack(
            [draws[name].to_numpy().ravel() for name in self.view.study.space.names]
        )
        return x[rng.choice(len(x), count, replace=count > len(x))]

    @staticmethod
    def verdict(results: Results, by_matches: Verdict) -> Verdict:
        """What the posterior adds to the verdict ``by_matches``."""
        stored = results.store.attributes("posterior")
        if "trust" not in stored or results.change_since("posterior"):
            return by_matches
        trust = Trust(**stored["trust"])
        if trust.fits is False:
            return Verdict("bad", "No parameter value fits the data.")
        if by_matches.tone == "bad" and trust.fits:
            by_matches = Verdict(
                "caution", "The model fits the data, though no single run matches."
            )
        if by_matches.tone == "bad" or not any(trust.doubts()):
            return by_matches
        return Verdict("caution", f"{by_matches.headline} The posterior is not to be relied on.")

    @staticmethod
    def figures() -> Sequence[Callable[..., Figure]]:
        from trajecta.pipeline.methods.posterior.figures import FIGURES

        return FIGURES

    @property
    def _is_stored(self) -> bool:
        return self.view.store.attributes("posterior").get("key") == self._key

    @cached_property
    def _key(self) -> str:
        view = self.view
        return digest(*view.basis(), view.runs.count(Status.FAILED), view.study.settings.seed)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self.view.study.space, self.view.study.comparison)

    @cached_property
    def _viable(self) -> Viable:
        return Viable.of(self.view)

    def _load(self) -> xr.Dataset:
        stored = self.view.store.open("posterior")
        names: list[str] = stored.attrs["unknowns"]
        return stored[names].load()

    def _remove(self) -> None:
        for group in GROUPS:
            self.view.writable().remove(group)

    def _sample(self) -> None:
        """``posterior`` is stored last, to mark the rest as whole."""
        study, space = self.view.study, self._unknowns.space
        for name in space.names:
            if name in ("chain", "draw", "zarr.json") or "/" in name or name.startswith("__"):
                raise NoPosteriorError(f'the store cannot hold draws of a parameter "{name}"')
        question, runs = self._unknowns.question(self._viable), self._fair_runs()
        inference, rng = Inference.fit(question, runs), study.rng("posterior")
        draws = inference.sample(rng)
        x = space.from_unit(draws.unknowns)
        posterior = diagnostics.diagnosed(labelled(space, space.names, x))
        trust = Trust.of(self.view, inference, runs, draws, posterior)
        groups = {
            "prior": labelled(
                space, space.names, space.from_unit(question.draw(PRIOR_DRAWS, rng))[None]
            ),
            **self._given_data(draws),
            **self._representatives(np.concatenate(x)[:, : len(study.space)], trust),
            "posterior": posterior.assign_attrs(key=self._key, trust=vars(trust)),
        }
        maker = self.view.store.attributes("posterior").get("method")
        if maker not in (None, study.settings.method.name):
            self.view.say(
                f'This replaces the posterior of the method "{maker}". Its runs are kept.'
            )
        self._remove()
        for group, dataset in groups.items():
            self.view.writable().save(
                group, dataset.assign_attrs(method=study.settings.method.name)
            )

    def _fair_runs(self) -> FairRuns:
        """The design, and each other seed's first run."""
        study, table = self.view.study, self.view.runs
        runs = np.flatnonzero(table.status >= Status.DONE)
        fair = table.stage[runs] != PROPOSED
        fair[firsts(table.seed[runs])] = True
        runs = runs[fair]
        if len(runs) > MOST_RUNS:
            runs = np.sort(study.rng("fair runs").choice(runs, MOST_RUNS, replace=False))
        if not len(runs):
            raise NoPosteriorError("no run is done")
        return FairRuns.joined(
            [
                self._unknowns.fair_runs(table.x[block], study.comparison.expected(table, block))
                for block in table.blocks(runs)
            ]
        )

    def _given_data(self, draws: PosteriorDraws) -> dict[str, xr.Dataset]:
        """The data, its predictions, and the log likelihood of each value that has one."""
        study, space = self.view.study, self._unknowns.space
        params = space.columns(space.from_unit(np.concatenate(draws.unknowns)))
        groups: dict[str, dict[str, Any]] = {"observed_data": {}, "posterior_predictive": {}}
        for place, (name, series) in enumerate(study.comparison.series.items()):
            key, coords = f"{name}_observed", {f"{name}_time": series.times}
            groups["observed_data"][key] = xr.DataArray(series.values, coords)
            coords = chain_and_draw(draws.unknowns) | coords
            observed = expected = self._unknowns.natural(name, draws.expected[place])
            if noise := series.noise:
                flat = np.concatenate(expected)
                levels = study.rng("replicates", name).random(flat.shape)
                observed = noise.quantile(levels, flat, params).reshape(expected.shape)
            if noise and noise.pointwise:
                pointwise = xr.DataArray(_stored(draws.log_likelihood[place]), coords)
                groups.setdefault("log_likelihood", {})[key] = pointwise
            groups["posterior_predictive"][key] = xr.DataArray(_stored(observed), coords)
            if noise:
                groups["posterior_predictive"][f"{name}_expected"] = xr.DataArray(
                    _stored(expected), coords
                )
        return {group: xr.Dataset(variables) for group, variables in groups.items()}

    def _representatives(self, posterior: Array, trust: Trust) -> dict[str, xr.Dataset]:
        """Each seed's best match, weighted so that together they stand for the posterior."""
        table, runs = self.view.runs, self.view.matching.best_of_each_seed()
        if len(runs) < ENOUGH_REPRESENTATIVES and trust.fits and self.view.study.comparison.noisy:
            runs = self._nearly_matching()
        if not len(runs):
            return {}
        weights = balancing_weights(table.x[runs], posterior)
        error = marginal_error(table.x[runs], posterior, weights)
        variables = {"run": ("representative", runs), "weight": ("representative", weights)}
        return {REPRESENTATIVES: xr.Dataset(variables, attrs={"error": error})}

    def _nearly_matching(self) -> RunIds:
        """Where a run's own chance outweighs the noise, even the true parameters seldom match."""
        matching, table = self.view.matching, self.view.runs
        runs = matching.closest(len(table))
        runs = runs[firsts(table.seed[runs])][:ENOUGH_REPRESENTATIVES]
        return np.asarray(
            runs[matching.misfit[runs] <= NEARLY * matching.misfit[runs[:1]].max(initial=1)]
        )


def _stored(values: Array) -> Any:
    """The draws of a long series would outweigh its runs, and need no more than seven figures."""
    return values.astype(np.float32) if values.shape[-1] > LONG_SERIES else values

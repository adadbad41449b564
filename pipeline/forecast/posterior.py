"""What a forecast takes from the store's posterior, if that is of the present data and runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.runs import Array, RunIds
from trajecta.pipeline.methods.posterior.seed_average import REPRESENTATIVES
from trajecta.pipeline.methods.posterior.trust import Trust
from trajecta.pipeline.results.view import Results


@dataclass(frozen=True, eq=False)
class Representatives:
    runs: RunIds
    weights: Array
    error: float
    """How far their weighted margins are from the posterior's, in its sds."""


@dataclass(frozen=True, eq=False)
class StoredPosterior:
    draws: dict[str, Array]
    """Of each unknown, in a shuffled order that is always the same."""
    trust: Trust | None
    """Only a search and an ensemble have it, or `representatives`."""
    representatives: Representatives | None

    @classmethod
    def current(cls, view: CampaignView) -> StoredPosterior | None:
        store, bases, now = view.store, Results(view.store.path).bases, view.basis()

        def is_current(group: str) -> bool:
            return store.has(group) and bases.get(group) == now

        wanted = getattr(view.study.settings.method, "posterior", True)
        unknowns = store.attributes("posterior").get("unknowns")
        if not (wanted and unknowns and is_current("posterior")):
            return None
        stored, representatives = store.open("posterior"), None
        draws = {name: stored[name].to_numpy().ravel() for name in unknowns}
        count = stored.sizes["chain"] * stored.sizes["draw"]
        order = view.study.rng("forecast draws").permutation(count)
        if is_current(REPRESENTATIVES):
            group = store.open(REPRESENTATIVES)
            representatives = Representatives(
                group["run"].to_numpy(), group["weight"].to_numpy(), group.attrs["error"]
            )
        trust = Trust(**stored.attrs["trust"]) if "trust" in stored.attrs else None
        return cls({name: each[order] for name, each in draws.items()}, trust, representatives)

    @property
    def fits(self) -> bool | None:
        return self.trust.fits if self.trust else None

    def first(self, count: int) -> dict[str, Array]:
        """So many joint draws. More begin with the same ones."""
        return {name: np.resize(each, count) for name, each in self.draws.items()}

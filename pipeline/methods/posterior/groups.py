"""A posterior in the store, in ArviZ's conventions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Parameter
from trajecta.pipeline.results.view import Results

POSTERIOR_GROUPS = (
    "posterior",
    "prior",
    "sample_stats",
    "posterior_predictive",
    "observed_data",
    "log_likelihood",
)


@dataclass(frozen=True)
class UnitPrior:
    """A parameter's prior, seen in the unit cube. An integer takes only its own values there."""

    parameter: Parameter

    def quantile(self, probability: Array) -> Array:
        parameter, prior = self.parameter, self.parameter.prior
        if prior.kind == "uniform":
            values = parameter.from_unit(probability)
        else:
            values = prior.within(*parameter.support).quantile(probability)
        return parameter.to_unit(parameter.nearest(values))


def posterior_table(results: Results) -> Iterator[pd.DataFrame]:
    """The parameters in the campaign file's order, and then the other unknowns."""
    posterior = results.group("posterior")
    names = dict.fromkeys([*results.campaign["parameters"], *posterior.attrs["unknowns"]])
    yield posterior[list(names)].to_dataframe(["chain", "draw"]).reset_index()


def chain_and_draw(values: Array) -> dict[str, np.ndarray]:
    return {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}

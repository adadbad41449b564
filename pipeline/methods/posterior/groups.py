"""A posterior in the store, in ArviZ's conventions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Parameter, Space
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


def labelled(space: Space, names: Sequence[str], values: Array) -> xr.Dataset:
    """Draws ``(chain, draw, unknown)`` by name. Those of ``space`` are in their own units."""
    draws = xr.Dataset(
        {name: (("chain", "draw"), values[..., k]) for k, name in enumerate(names)},
        coords=chain_and_draw(values),
        attrs={"unknowns": list(names)},
    )
    for name, parameter in space.parameters.items():
        draws[name].attrs |= parameter.model_dump(exclude_none=True)
    return draws


def open_posterior(store: str | os.PathLike[str]) -> xr.DataTree:
    """A store's posterior in memory, as ArviZ takes it: ``az.summary(open_posterior(store))``.

    Args:
        store: The store's path. If its posterior is missing or stale, `InputError` is raised.

    Returns:
        The groups ``posterior``, ``prior``, ``posterior_predictive`` and ``observed_data``, and
        ``log_likelihood`` and ``sample_stats`` where there are any.
    """
    results = Results(store)
    results.group("posterior", "The methods search, ensemble, quantile and dynamic give one.")
    present = [group for group in POSTERIOR_GROUPS if results.store.has(group)]
    return xr.DataTree.from_dict({group: results.group(group).load() for group in present})

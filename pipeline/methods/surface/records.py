"""A response surface's group in the store. docs/surfaces.md lists its variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from trajecta.emulators.gp import Replicates
from trajecta.emulators.surface import Part, Sensitivity, Surface, analyse, fit_surface
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.methods.emulating import Slices, allowed_region, central_point
from trajecta.pipeline.methods.posterior.diagnostics import Convergence
from trajecta.pipeline.methods.surface.summaries import Summary
from trajecta.pipeline.results.view import Results

BANDS = (0.05, 0.5, 0.95)
PART_POINTS = 4096


@dataclass(frozen=True, eq=False)
class Data:
    """A summary's ``values`` (n,) at points ``unit`` (n, d) of the unit cube."""

    summary: Summary
    unit: Array
    values: Array


def surface_of(group: xr.Dataset) -> Surface:
    return Surface(*(group[name].to_numpy() for name in ("unit", "value", "hyperparameters")))


def sobol_table(results: Results) -> Iterator[pd.DataFrame]:
    results.group("surfaces")
    for name in results.children("surfaces"):
        surface = results.group(f"surfaces/{name}")
        for index in ("first_order", "total"):
            low, value, high = surface[f"sobol_{index}"].to_numpy()
            labels = {"summary": name, "parameter": surface["parameter"].to_numpy(), "index": index}
            yield pd.DataFrame(labels | {"value": value, "low": low, "high": high})


def is_current(group: xr.Dataset, data: Data, space: Space) -> bool:
    return (
        np.array_equal(group["unit"], data.unit)
        and np.array_equal(group["value"], data.values)
        and group.attrs.get("constraints", []) == [each.text for each in space.constraints]
    )


def fit_and_describe(data: Data, *, space: Space, seed: int) -> xr.Dataset:
    summary, surface = data.summary, fit_surface(data.unit, data.values, seed=seed)
    rng, part, middle = np.random.default_rng(seed), None, np.full(len(space), 0.5)
    if space.constraints:
        part = Part(allowed_region(space, PART_POINTS, rng).points, space.allows_unit)
        middle = central_point(part.points)
    sensitivity = analyse(surface, rng, within=part)
    slices = Slices.of(space, middle, sensitivity.total.mean(axis=0), space.allows_unit)
    of_surface, of_run = surface.predict(slices.points)
    hyperparameters = [
        f"{kind} of {name}" for kind in ("lengthscale", "bend") for name in space.names
    ]
    dataset = slices.axes().assign(
        x=(("run", "parameter"), space.from_unit(surface.x)),
        unit=(("run", "parameter"), surface.x),
        value=("run", surface.y),
        hyperparameters=(("chain", "draw", "hyperparameter"), surface.draws),
        mean=slices.variable(of_surface.mean.clip(*summary.bounds(surface.y))),
        variance=slices.variable(of_surface.variance),
        run_variance=slices.variable(of_run.variance),
        **_sensitivity(sensitivity, space),
        **_cross_validation(surface),
    )
    return dataset.assign_coords(
        hyperparameter=[*hyperparameters, "surface sd", "noise sd"], quantile=list(BANDS)
    ).assign_attrs(
        output=summary.output,
        statistic=summary.statistic,
        time=None if np.isnan(summary.time) else summary.time,
        constraints=[each.text for each in space.constraints],
        r_hat=float(Convergence.of(surface.draws).r_hat.max()),
    )


def _sensitivity(sensitivity: Sensitivity, space: Space) -> dict[str, Any]:
    levels = space.from_unit(
        np.broadcast_to(sensitivity.levels, sensitivity.main_effects.shape[1:]).T
    ).T
    by_parameter = ("quantile", "parameter")
    effects = np.quantile(sensitivity.main_effects, BANDS, axis=0)
    return {
        "sobol_first_order": (by_parameter, np.quantile(sensitivity.first_order, BANDS, axis=0)),
        "sobol_total": (by_parameter, np.quantile(sensitivity.total, BANDS, axis=0)),
        "main_effect": ((*by_parameter, "level"), effects),
        "level_value": (("parameter", "level"), levels),
    }


def _cross_validation(surface: Surface) -> dict[str, Any]:
    held_out = surface.leave_one_out()
    return {
        "point_mean": ("point", Replicates.of(surface.x).mean(surface.y)),
        "left_out": (
            ("quantile", "point"),
            np.array([held_out.quantile(level) for level in BANDS]),
        ),
    }

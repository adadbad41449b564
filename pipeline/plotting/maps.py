"""Colour maps over pairs of parameters, which history matching and surfaces store alike."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.plotting import style
from trajecta.pipeline.results.view import Results

if TYPE_CHECKING:
    import xarray as xr


def pair_names(grid: xr.Dataset, pair: int) -> tuple[str, str]:
    """The parameters across and up. A lone parameter is paired with itself."""
    return str(grid["column_parameter"][pair].item()), str(grid["row_parameter"][pair].item())


def draw_map(
    axes: Axes,
    results: Results,
    grid: xr.Dataset,
    pair: int,
    values: Array,
    label: str,
    *,
    contour: float | None = None,
    **colours: Any,
) -> QuadMesh | None:
    """``values`` (row, column) as colours, or as a line if there is only one parameter."""
    across, up = pair_names(grid, pair)
    x, y = grid["column_value"][pair].to_numpy(), grid["row_value"][pair].to_numpy()
    if across == up:
        axes.plot(x, values[0], color=style.BLUE)
        if contour is not None:
            axes.axhline(contour, color=style.INK, linestyle=":", linewidth=1)
        axes.set_ylabel(style.plain(label))
        style.parameter_axis(axes, "x", results, across)
        return None
    # Whole-number parameters repeat their values along the grid.
    (x, columns), (y, rows) = (np.unique(each, return_index=True) for each in (x, y))
    values = values[np.ix_(rows, columns)]
    mesh = axes.pcolormesh(x, y, values, shading="nearest", **{"cmap": style.SHADES, **colours})
    if contour is not None and (values < contour).any() and (values > contour).any():
        axes.contour(x, y, values, [contour], colors=style.INK, linewidths=1.5)
    style.parameter_axis(axes, "x", results, across)
    style.parameter_axis(axes, "y", results, up)
    return mesh


def colour_bar(mesh: QuadMesh | None, panels: list[Axes], label: str, **options: Any) -> None:
    if mesh is not None:
        bar = panels[0].figure.colorbar(mesh, ax=panels, aspect=30, **options)
        bar.set_label(style.plain(label), fontsize=9)
        bar.ax.tick_params(labelsize=8)

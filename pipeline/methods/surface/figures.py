"""Response surfaces. Each figure is of one summary: the one asked for, or else the first."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import Repeat, exhibit
from trajecta.pipeline.plotting.maps import colour_bar, draw_map, pair_names
from trajecta.pipeline.results.view import Results, Source, chosen

if TYPE_CHECKING:
    import xarray as xr

MOST_PAIRS = 3
MOST_EFFECTS = 12
PER_SUMMARY: Repeat = ("summary", lambda results: results.children("surfaces"))


@exhibit(
    "How the model responds",
    "Response surface",
    "Any other parameters are at the middle of what they may be. More runs would help most where "
    "the standard deviation is high. What a constraint rules out is blank.",
    each=PER_SUMMARY,
)
def response_surface(store: Source, *, summary: str | None = None) -> Figure:
    """The surface's mean and its standard deviation, with the points that were run."""
    results = Results.of(store)
    name, surface = _surface(results, summary)
    layers = {
        name: surface["mean"].to_numpy(),
        f"Sd of {name}": np.sqrt(surface["variance"].to_numpy()),
    }
    pairs = min(surface.sizes["pair"], MOST_PAIRS)
    figure, panels = style.panels(2 * pairs)
    x = results.space.columns(surface["x"].to_numpy())
    for pair in range(pairs):
        across, up = pair_names(surface, pair)
        row = panels[2 * pair : 2 * pair + 2]
        for axes, (label, values), shades in zip(
            row, layers.items(), ("viridis", "cividis"), strict=True
        ):
            mesh = draw_map(axes, results, surface, pair, values[pair], label, cmap=shades)
            colour_bar(mesh, [axes], label)
            if mesh is not None:
                axes.plot(x[across], x[up], "o", color="white", mec=style.INK, ms=5, label="Runs")
        if across == up:
            style.data_points(row[0], x[across], surface["value"].to_numpy(), "Runs")
    style.legend(figure)
    return figure


@exhibit(
    "How the model responds",
    "Main effects",
    "Along each parameter, averaged over the others, with 90% intervals.",
    each=PER_SUMMARY,
)
def main_effects(store: Source, *, summary: str | None = None) -> Figure:
    """The surface along each parameter, averaged over the others, with 90% intervals."""
    results = Results.of(store)
    name, surface = _surface(results, summary)
    parameters = [str(each) for each in surface["parameter"].to_numpy()[:MOST_EFFECTS]]
    figure, panels = style.panels(len(parameters), columns=3, height=2.6)
    for axes, parameter in zip(panels, parameters, strict=True):
        own = surface.sel(parameter=parameter)
        style.band(axes, own["level_value"].to_numpy(), own["main_effect"].to_numpy(), style.BLUE)
        style.parameter_axis(axes, "x", results, parameter)
        axes.sharey(panels[0])
    for axes in panels[::3]:
        axes.set_ylabel(style.plain(f"Main effect on {name}", 26))
    return figure


@exhibit(
    "How the model responds",
    "Sensitivity and validation",
    "Sobol indices, and each point as predicted without it. Lines are 90% intervals.",
    each=PER_SUMMARY,
)
def sensitivity(store: Source, *, summary: str | None = None) -> Figure:
    """Sobol indices, and each design point as predicted from the others."""
    results = Results.of(store)
    name, surface = _surface(results, summary)
    figure, (left, right) = style.panels(2)
    places = np.arange(surface.sizes["parameter"])
    for key, label, colour, marker, shift in (
        ("sobol_first_order", "Alone", style.BLUE, "o", -0.12),
        ("sobol_total", "With interactions", style.VERMILION, "s", 0.12),
    ):
        low, middle, high = surface[key].to_numpy()
        left.hlines(places + shift, low, high, color=colour)
        left.plot(middle, places + shift, marker, color=colour, label=label)
    left.set_yticks(places, [style.plain(each, 22) for each in surface["parameter"].to_numpy()])
    left.set(xlabel=style.plain(f"Share of the variance of {name}", 44), xlim=(-0.03, 1.03))
    left.set_ylabel("Parameter")
    left.set_ylim(len(places) - 0.5, -0.5)
    actual, (low, middle, high) = surface["point_mean"].to_numpy(), surface["left_out"].to_numpy()
    right.vlines(actual, low, high, color=style.GREY)
    right.plot(actual, middle, ".", color=style.INK)
    right.axline((actual[0], actual[0]), slope=1, color=style.INK, linestyle=":", linewidth=1)
    right.set(xlabel=style.plain(f"Simulated {name}"), ylabel="Predicted with that point left out")
    style.legend(figure)
    return figure


def _surface(results: Results, summary: str | None) -> tuple[str, xr.Dataset]:
    if not (names := results.children("surfaces")):
        raise results.lacks("response surface")
    name = chosen(summary, names, "summary") if summary else names[0]
    return name, results.group(f"surfaces/{name}")


FIGURES = (response_surface, main_effects, sensitivity)

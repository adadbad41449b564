"""Where in parameter space the runs, the matches and the posterior lie."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import exhibit
from trajecta.pipeline.results.view import Results, Source, chosen, thinned

MOST_PARAMETERS = 6
MOST_DOTS = 1500
BINS = 20
DENSITY_BINS = 48
SCALES = ("precision", "variance", "_dispersion", "_sd")


@dataclass(frozen=True, eq=False)
class Cloud:
    label: str
    colour: str | Array
    columns: Mapping[str, Array]
    marker: str = "."


@exhibit(
    "Parameters",
    "Points run",
    "Up to six parameters. Matches show where they were found, and are not a sample from the"
    " posterior.",
)
def parameter_pairs(store: Source, *, parameters: Sequence[str] = ()) -> Figure:
    """The points run, those that match, and those that failed."""
    results = Results.of(store)
    if not len(results.done):
        raise results.lacks("finished run")
    groups = [("Runs", style.GREY if results.judged_by_matches else "dimgrey", results.done, ".")]
    groups += [("Failed", style.VERMILION, results.runs.having(Status.FAILED), "x")]
    if results.judged_by_matches:
        groups += [("Matches, one per seed", style.BLUE, results.matching.best_of_each_seed(), ".")]
    clouds = [
        Cloud(label, colour, results.space.columns(results.runs.x[runs]), marker)
        for label, colour, runs, marker in groups
        if len(runs)
    ]
    return scatter_pairs(results, clouds, parameters)


@exhibit(
    "Parameters",
    "Posterior",
    "Lines enclose the 50% and 90% highest-density regions. Along a ridge, the data cannot tell "
    "one parameter's effect from the other's.",
)
def posterior_pairs(store: Source, *, parameters: Sequence[str] = ()) -> Figure:
    """The posterior's margins in one and two dimensions, with its 50% and 90% regions."""
    results = Results.of(store)
    draws = _draws(results, "posterior")
    further = [name for name in draws if name.endswith("_quantile")]
    names = [chosen(name, list(draws), "parameters") for name in parameters]
    names = names or [*_most_constrained(results, draws), *further[:1]]
    figure, cells = _corner(results, names)
    for axes, across, up in cells:
        if across == up:
            axes.stairs(*_histogram(results, across, draws[across]), fill=True, color=style.BLUE)
            continue
        edges = [_edges(results, name, draws[name], DENSITY_BINS) for name in (across, up)]
        counts = np.histogram2d(draws[across], draws[up], edges)[0].T
        # A histogram's bins are as fine as the range allows, so a narrow ridge stays narrow.
        spreads = [
            np.digitize(draws[n], e).std() for n, e in zip((up, across), edges[::-1], strict=True)
        ]
        density = gaussian_filter(counts, np.maximum(0.25 * np.array(spreads), 0.5))
        ranked = np.sort(density.ravel())[::-1]
        levels = np.unique(
            ranked[np.searchsorted(ranked.cumsum(), np.array([0.9, 0.5]) * ranked.sum())]
        )
        axes.pcolormesh(*edges, density, cmap="Blues")
        centres = [(each[1:] + each[:-1]) / 2 for each in edges]
        axes.contour(*centres, density, levels, colors=style.INK, linewidths=0.7)
    return figure


@exhibit("Parameters", "Priors and posteriors", "Where the two agree, the data says little.")
def priors_and_posteriors(store: Source) -> Figure:
    """Each unknown's posterior beside its prior, the error terms included."""
    results = Results.of(store)
    draws, prior = _draws(results, "posterior"), _draws(results, "prior")
    figure, panels = style.panels(len(draws), columns=4, height=1.9)
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        heights, edges = _histogram(results, name, values, 30)
        axes.stairs(heights, edges, fill=True, color=style.BLUE, label="Posterior")
        before = np.histogram(prior[name], edges)[0] / len(prior[name])
        axes.stairs(before, edges, color=style.ORANGE, linewidth=1.5, label="Prior")
        style.parameter_axis(axes, "x", results, name)
        if _is_a_scale(results, name):
            style.log_scale(axes, "x")
    for axes in panels[::4]:
        axes.set_ylabel("Share of draws")
    style.legend(figure)
    return figure


def scatter_pairs(results: Results, clouds: Sequence[Cloud], parameters: Sequence[str]) -> Figure:
    """Clouds of points, each over the one before. By default, where the last is narrowest."""
    names = [chosen(name, results.space.names, "parameters") for name in parameters]
    figure, cells = _corner(results, names or _most_constrained(results, clouds[-1].columns))
    for axes, across, up in cells:
        for cloud in clouds:
            x, y = cloud.columns[across], cloud.columns[up]
            if across == up:
                bins = int(np.clip(2 * np.sqrt(len(np.unique(x))), 5, BINS))
                heights, edges = _histogram(results, across, x, bins)
                axes.stairs(heights, edges, color=cloud.colour, fill=True, alpha=0.15)
                axes.stairs(heights, edges, color=cloud.colour, linewidth=1.5, label=cloud.label)
            else:
                shown = thinned(np.arange(len(x)), MOST_DOTS)
                size = 6 if len(shown) < 300 and len(cells) <= 6 else 3
                axes.plot(
                    x[shown],
                    y[shown],
                    cloud.marker,
                    color=cloud.colour,
                    markersize=size,
                    clip_on=False,
                )
    style.legend(figure)
    return figure


def _corner(results: Results, names: Sequence[str]) -> tuple[Figure, list[tuple[Axes, str, str]]]:
    """A triangle of panels, each with the parameters across and up. The diagonal is for margins."""
    side = min(style.WIDTH, 2.5 + 1.5 * len(names))
    figure = Figure(figsize=(max(side, 5.5), 0.9 * side), layout="constrained")

    def cells() -> Iterator[tuple[Axes, str, str]]:
        for row, up in enumerate(names):
            for column, across in enumerate(names[: row + 1]):
                place = row * len(names) + column + 1
                axes = style.tidy(figure.add_subplot(len(names), len(names), place))
                style.parameter_axis(axes, "x", results, across)
                if row == column:
                    axes.set(yticks=[], ylabel="Share")
                else:
                    style.parameter_axis(axes, "y", results, up)
                if len(names) > 3:
                    axes.tick_params(axis="x", labelrotation=45)
                    axes.xaxis.label.set_fontsize(8)
                    axes.yaxis.label.set_fontsize(8)
                axes.label_outer()
                yield axes, across, up

    return figure, list(cells())


def _most_constrained(results: Results, columns: Mapping[str, Array]) -> list[str]:
    spreads = {name: p.to_unit(columns[name]).std() for name, p in results.space.parameters.items()}
    kept = sorted(spreads, key=spreads.__getitem__)[:MOST_PARAMETERS]
    return [name for name in spreads if name in kept]


def _draws(results: Results, group: str) -> dict[str, Array]:
    dataset = results.group(group)
    return {name: dataset[name].to_numpy().ravel() for name in dataset.attrs["unknowns"]}


def _is_a_scale(results: Results, name: str) -> bool:
    return name not in results.space.parameters and name.endswith(SCALES)


def _edges(results: Results, name: str, values: Array, bins: int) -> Array:
    parameter = results.space.parameters.get(name)
    if parameter is None:
        low, high = (0, 1) if name.endswith("_quantile") else np.quantile(values, [0.001, 0.999])
        logarithmic = _is_a_scale(results, name)
    else:
        (low, high), logarithmic = parameter.support, parameter.log
        if parameter.integer and high - low <= 2 * bins:
            return np.arange(low, high + 0.5)
    return (np.geomspace if logarithmic else np.linspace)(low, high, bins + 1)


def _histogram(results: Results, name: str, values: Array, bins: int = BINS) -> tuple[Array, Array]:
    edges = _edges(results, name, values, bins)
    return np.histogram(values, edges)[0] / len(values), edges

"""The quantile and dynamic methods: the fitted curve, and the emulator behind it.

Each figure is of one output: the one asked for, or else the first that has it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import Repeat, exhibit
from trajecta.pipeline.plotting.parameters import posterior_pairs, priors_and_posteriors
from trajecta.pipeline.results.view import Results, Source, at_every_time, chosen, thinned

if TYPE_CHECKING:
    import xarray as xr

MOST_DRAWS = 1000
MOST_PANELS = 12


def emulated_outputs(results: Results) -> list[str]:
    emulated = results.children("emulation")
    return [name for name in dict.fromkeys([*results.outputs(), *emulated]) if name in emulated]


PER_OUTPUT: Repeat = ("output", emulated_outputs)


@exhibit(
    "Runs and data",
    "The fitted curve",
    "The posterior of the epidemic's course, without reporting noise.",
    each=PER_OUTPUT,
)
def posterior_predictive(store: Source, *, output: str | None = None) -> Figure:
    """The fitted curve against the data, with the runs that it was learnt from."""
    results = Results.of(store)
    name, curves, params = _predictive(results, output)
    series = results.comparison.series[name]
    views = [series, series.period_counts()] if series.kind == "cumulative" else [series]
    views = [view for view in views if len(view.times)]
    figure, panels = style.panels(len(views))
    for axes, view in zip(panels, views, strict=True):
        whole = at_every_time(view)
        draws = whole.simulated(curves[name], params)
        runs = results.seen(whole, thinned(results.done, 60))
        style.strands(axes, whole.times, runs, style.GREY, "Runs", zorder=0)
        style.fan(axes, whole.times, draws)
        style.data_points(axes, view.times, view.values)
        top = max(np.quantile(draws, 0.95, axis=0).max(), view.values.max())
        axes.set_ylim(min(view.values.min(), 0), 1.2 * top)
        period = float(np.median(view.times - view.starts)) if view.kind == "new" else None
        axes.set_ylabel(style.amount_label(results, name, view.kind, period))
        style.time_axis(axes.xaxis, results)
    style.legend(figure)
    return figure


@exhibit(
    "Runs and data",
    "Discrepancy",
    "What the model cannot explain. Where the middle panel stays clear of zero, no setting of the"
    " parameters follows the data.",
    each=PER_OUTPUT,
    last=True,
)
def discrepancy(store: Source, *, output: str | None = None) -> Figure:
    """The fitted curve in its parts: the emulator, the discrepancy, and their sum."""
    results = Results.of(store)
    name, curves, params = _predictive(results, output)
    if f"{name}_discrepancy" not in curves:
        raise results.lacks("discrepancy")
    series = results.comparison.series[name]
    whole = at_every_time(series)
    figure, (left, middle, right) = style.panels(3, columns=3, height=3)
    parts = [whole.simulated(curves[each], params) for each in (f"{name}_emulator", name)]
    extent = np.append(np.quantile(parts, [0.05, 0.95], axis=1), series.values)
    for axes, draws, heading in zip((left, right), parts, ("Emulator", "Their sum"), strict=True):
        style.fan(axes, whole.times, draws)
        style.data_points(axes, series.times, series.values)
        style.widen_scale(axes, extent)
        style.title(axes, heading)
        axes.set_ylabel(style.amount_label(results, name, series.kind))
    style.fan(middle, results.runs.times, curves[f"{name}_discrepancy"])
    middle.axhline(0, color=style.INK, linewidth=0.8)
    middle.set_ylabel(f"Difference ({results.comparison.scale} scale)")
    style.title(middle, "Discrepancy")
    for axes in (left, middle, right):
        style.time_axis(axes.xaxis, results, ticks=4)
    style.legend(figure)
    return figure


@exhibit(
    "Forecast",
    "Posterior of the peak and size",
    "From the fitted curve, over the simulated times.",
    each=PER_OUTPUT,
    last=True,
)
def posterior_peaks(store: Source, *, output: str | None = None) -> Figure:
    """The posterior of the peak's time and size, and of the total."""
    results = Results.of(store)
    name, curves, _ = _predictive(results, output)
    kind = results.kind(name)
    labels = {
        "peak_time": "",
        "peak_size": "Peak of "
        + style.amount_label(results, name, "level" if kind == "level" else "new"),
        "total": style.plain(f"Total {name} by the last time"),
    }
    labels = {key: label for key, label in labels.items() if f"{name}_{key}" in curves}
    figure, panels = style.panels(len(labels), columns=3, height=2.5)
    for axes, (key, label) in zip(panels, labels.items(), strict=True):
        style.histogram(axes, curves[f"{name}_{key}"], style.BLUE, fill=True)
        axes.set_xlabel(label)
    style.time_axis(panels[0].xaxis, results, " of the peak", ticks=4)
    return figure


@exhibit(
    "Emulator checks",
    "Held-out points",
    "Predictions with 90% intervals, at points that the emulator was not fitted to.",
    each=PER_OUTPUT,
)
def emulator_validation(store: Source, *, output: str | None = None) -> Figure:
    """Predictions at design points that were held out of the fit, against the runs there."""
    results = Results.of(store)
    name, validation = _emulation(results, "validation", output)
    simulated, low, value, high = (
        validation[key].to_numpy() for key in ("simulated", "low", "value", "high")
    )
    times, statistics = validation["time"].to_numpy(), validation["statistic"].to_numpy()
    points = thinned(np.argsort(simulated.max(axis=(1, 2))), 7)[1:-1]
    figure, (*panels, last) = style.panels(len(points) + 1, columns=3, height=2.7)
    shown = thinned(np.arange(len(statistics)), 3)
    for axes, point in zip(panels, points, strict=True):
        for k, colour in zip(shown, (style.BLUE, style.ORANGE, style.PURPLE), strict=False):
            ends = low[point, k], value[point, k], high[point, k]
            style.band(axes, times, ends, colour, label=f"Emulated {statistics[k]}")
            axes.plot(times, simulated[point, k], "--", color=colour, linewidth=1.2)
        style.title(axes, f"Point {validation['point'][point].item()}")
        style.time_axis(axes.xaxis, results, ticks=4)
    for axes in panels[::3]:
        axes.set_ylabel(style.amount_label(results, name, results.kind(name)))
    last.plot([], [], "--", color=style.INK, label="Simulated")
    _coverage(last, results, times, (low <= simulated + 1e-9) & (simulated <= high + 1e-9))
    style.legend(figure)
    return figure


@exhibit(
    "Emulator checks",
    "Basis",
    "Every quantile curve is the mean curve plus a weighted sum of the components.",
    each=PER_OUTPUT,
)
def basis(store: Source, *, output: str | None = None) -> Figure:
    """The mean quantile curves, and the principal components by which points differ from them."""
    results = Results.of(store)
    name, stored = _emulation(results, "basis", output)
    times, levels = stored["time"].to_numpy(), stored["level"].to_numpy()
    figure, (left, right) = style.panels(2)
    colours = style.shades(len(levels))
    for level, curve, colour in zip(levels, stored["centre"].to_numpy(), colours, strict=True):
        left.plot(times, curve, color=colour, label=f"Quantile {level:g}")
    for k, curve in enumerate(stored["components"].to_numpy()[: len(style.PALETTE)]):
        right.plot(
            times, curve, style.DASHES[k % 4], color=style.PALETTE[k], label=f"Component {k + 1}"
        )
    for axes, label in ((left, f"Mean of {name}"), (right, "Loading")):
        axes.set_ylabel(f"{style.plain(label)}\n({stored.attrs['scale']} scale)")
        axes.legend(frameon=False, fontsize=8, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
        style.time_axis(axes.xaxis, results)
    return figure


@exhibit(
    "How the model responds",
    "Main effects",
    "Each input crosses its range while the others stay at their posterior means.",
    each=PER_OUTPUT,
)
def curve_effects(store: Source, *, output: str | None = None) -> Figure:
    """The emulated curve as each input crosses its range, the others at their posterior means."""
    results = Results.of(store)
    name, effects = _emulation(results, "main_effects", output)
    inputs, times = effects["input"].to_numpy()[:MOST_PANELS], effects["time"].to_numpy()
    curves, settings = effects["curve"].to_numpy(), effects["setting"].to_numpy()
    figure, panels = style.panels(len(inputs), columns=3, height=2.5)
    for k, axes in enumerate(panels):
        for step, colour in enumerate(style.shades(curves.shape[1])):
            label = {0: "Low end", curves.shape[1] - 1: "High end"}.get(step)
            axes.plot(times, curves[k, step], color=colour, linewidth=1.3, label=label)
        axes.set_ylim(min(curves.min(), 0), 1.05 * curves.max())
        style.widen_scale(axes, curves)
        style.title(axes, f"{inputs[k]}, {settings[k, 0]:.3g} to {settings[k, -1]:.3g}", 34)
        style.time_axis(axes.xaxis, results, ticks=4)
    for axes in panels[::3]:
        axes.set_ylabel(style.amount_label(results, name, results.kind(name)))
    style.legend(figure)
    return figure


@exhibit(
    "Emulator checks",
    "Dynamic coefficients",
    "How each term bears on the next value over time, with 95% intervals.",
    each=PER_OUTPUT,
)
def dynamic_coefficients(store: Source, *, output: str | None = None) -> Figure:
    """The dynamic emulator's coefficients and error variance over time, with 95% intervals."""
    results = Results.of(store)
    _, dynamics = _emulation(results, "dynamics", output)
    times, terms = dynamics["time"].to_numpy(), dynamics["term"].to_numpy()[: MOST_PANELS - 1]
    figure, (*panels, last) = style.panels(len(terms) + 1, columns=3, height=2.1)
    for k, axes in enumerate(panels):
        style.band(axes, times, dynamics["coefficient"].to_numpy()[..., k], style.BLUE)
        axes.axhline(0, color=style.INK, linewidth=0.8)
        axes.set_ylabel("Coefficient")
        style.title(axes, terms[k], 34)
    style.band(last, times, dynamics["variance"].to_numpy(), style.VERMILION)
    last.set_ylabel(f"Variance\n({dynamics.attrs['scale']} scale)")
    style.log_scale(last, "y")
    style.title(last, "error")
    for axes in figure.axes:
        style.time_axis(axes.xaxis, results, ticks=4)
    return figure


def _coverage(axes: Axes, results: Results, times: Array, inside: Array) -> None:
    axes.plot(times, 100 * inside.mean(axis=(0, 1)), color=style.INK, linewidth=1.2)
    axes.axhline(90, color=style.INK, linestyle=":", linewidth=1)
    axes.set(ylabel="Inside the 90% interval (%)", ylim=(0, 102))
    style.title(axes, "All held-out points")
    style.time_axis(axes.xaxis, results, ticks=4)


def _emulation(results: Results, part: str, output: str | None) -> tuple[str, xr.Dataset]:
    if not (emulated := emulated_outputs(results)):
        raise results.lacks("emulator of whole curves")
    name = chosen(output, emulated, "output") if output else emulated[0]
    return name, results.group(f"emulation/{name}/{part}")


def _predictive(
    results: Results, output: str | None
) -> tuple[str, dict[str, Array], dict[str, Array]]:
    """An observed output's name, some draws of each variable, and the parameters of those draws."""
    predictive, posterior = results.group("posterior_predictive"), results.group("posterior")
    name = results.outputs(output)[0]
    if name not in predictive or name not in results.comparison.series:
        raise results.lacks(f'calibrated "{name}"')
    every = -(-predictive.sizes["chain"] * predictive.sizes["draw"] // MOST_DRAWS)

    def pooled(array: xr.DataArray) -> Array:
        return np.concatenate(array.isel(draw=slice(None, None, every)).to_numpy())

    curves = {
        str(key): pooled(each) for key, each in predictive.items() if str(key).startswith(name)
    }
    return name, curves, {key: pooled(posterior[key]) for key in results.space.names}


FIGURES = (
    posterior_predictive,
    discrepancy,
    posterior_peaks,
    posterior_pairs,
    priors_and_posteriors,
    curve_effects,
    emulator_validation,
    basis,
    dynamic_coefficients,
)

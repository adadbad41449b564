"""History matching: its waves, what they rule out, and whether the emulators can be trusted.

A ``wave`` of None is the last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import exhibit
from trajecta.pipeline.plotting.maps import colour_bar, draw_map
from trajecta.pipeline.plotting.parameters import Cloud, scatter_pairs
from trajecta.pipeline.results.view import Results, Source, chosen, thinned

if TYPE_CHECKING:
    import xarray as xr

MOST_TARGETS = 8


@exhibit(
    "Parameters",
    "Waves",
    "Each wave rules out more of the space, and the next is run in what is left. A target is "
    "drawn with three standard deviations either side.",
)
def waves(store: Source) -> Figure:
    """The share of the space left after each wave, and how each wave's runs meet the targets."""
    results = Results.of(store)
    regions = _regions(results)
    if not (results.targets or results.comparison):
        raise results.lacks("targets")
    figure, (left, *others) = style.panels(2 if results.targets else 1)
    volumes = 100 * np.array([1.0, *(region.attrs["volume"] for region in regions)])
    left.plot(np.flatnonzero(volumes), volumes[volumes > 0], "o-", color=style.BLUE)
    left.set(xlabel="Wave", ylabel="Space not ruled out (%)", xticks=range(len(volumes)))
    style.log_scale(left, "y")
    if not volumes[-1]:
        style.title(left, f"Wave {len(regions)} ruled out everything")
    for axes in others:
        _runs_against_targets(axes, results)
    style.legend(figure)
    return figure


@exhibit(
    "Parameters",
    "What is not ruled out",
    "Points spread evenly over the non-implausible region. It is no posterior.",
)
def regions(store: Source, *, parameters: Sequence[str] = ()) -> Figure:
    """The points that each wave left."""
    results = Results.of(store)
    stored = _regions(results)
    clouds = [
        Cloud(f"After wave {number}", colour, results.space.columns(region["x"].to_numpy()))
        for (number, region), colour in zip(
            enumerate(stored, 1), style.shades(len(stored))[::-1], strict=True
        )
        if region.sizes["point"] and 0 < region.attrs["volume"] < 1
    ]
    if not clouds:
        raise results.lacks("non-implausible region")
    return scatter_pairs(results, clouds, parameters)


@exhibit(
    "Parameters",
    "Implausibility by wave",
    "On slices through the middle of the region. Beyond the line, points are ruled out. Grey is "
    "what an earlier wave, a constraint or failing runs had ruled out.",
    each=("wave", lambda results: sorted({1, max(len(results.children("waves")), 1)})),
)
def implausibility(store: Source, *, wave: int | None = None) -> Figure:
    """Implausibility on slices through the region, with the cutoff as a line.

    Grey is what an earlier wave, a constraint or failing runs had ruled out.
    """
    results = Results.of(store)
    maps = _of_wave(results, "wave_maps", wave)
    if "implausibility" not in maps:
        raise results.lacks("targets")
    cutoff, values = _cutoff(results), maps["implausibility"].to_numpy()
    # A later wave's emulators know nothing of what earlier waves ruled out.
    values = np.where(maps["waves_passed"] < (wave or len(_regions(results))) - 1, np.nan, values)
    figure, panels = style.panels(len(values), columns=3, height=4 if len(values) == 1 else 2.7)
    for pair, axes in enumerate(panels):
        axes.set_facecolor("gainsboro" if len(results.space) > 1 else "white")
        mesh = draw_map(
            *(axes, results, maps, pair, values[pair], "Implausibility"),
            contour=cutoff,
            cmap="viridis_r",
            vmin=0,
            vmax=3 * cutoff,
        )
    colour_bar(mesh, panels, "Implausibility", extend="max")
    return figure


@exhibit(
    "How the model responds",
    "Emulated mean and variance",
    "By the first wave, which spans the whole space, for the last target.",
)
def emulator_maps(store: Source, *, wave: int = 1, target: str | None = None) -> Figure:
    """One target's emulated mean, that mean's sd and the runs' variance, for each mode."""
    results = Results.of(store)
    maps = _of_wave(results, "wave_maps", wave)
    targets = [str(name) for name in maps["target"].to_numpy()]
    name = chosen(target, targets, "target") if target else targets[-1]
    fields = {"mean": "Mean", "sd": "Sd of the emulated mean", "variance": "Variance between runs"}
    layers = [
        (maps[key].sel(mode=mode, target=name), label, "" if mode == "all" else f", {mode} mode")
        for mode in maps["mode"].to_numpy()
        for key, label in fields.items()
        if maps[key].sel(mode=mode, target=name).fillna(0).any()
    ]
    if "high_share" in maps:
        layers.append((maps["high_share"], "Share in the high mode", ""))
    if not layers:
        raise results.lacks(f'values of "{name}" other than zero')
    figure, panels = style.panels(len(layers), columns=3, height=2.6)
    for axes, (values, label, mode) in zip(panels, layers, strict=True):
        mesh = draw_map(axes, results, maps, 0, values[0].to_numpy(), label)
        colour_bar(mesh, [axes], label)
        style.title(axes, "Take-off" if values.name == "high_share" else name + mode, 28)
    return figure


@exhibit(
    "Emulator checks",
    "Diagnostics of the last wave",
    "Comparison, classification and standardised errors. A point at the lower right of the middle"
    " panel would be ruled out wrongly.",
)
def wave_diagnostics(store: Source, *, wave: int | None = None) -> Figure:
    """The three checks of a wave's emulators, on runs that they were not fitted to."""
    results = Results.of(store)
    checks = _of_wave(results, "wave_diagnostics", wave).load()
    if "check" not in checks.sizes:
        raise results.lacks("validation")
    statistic = checks["statistic"].to_numpy()[checks["of_emulator"].to_numpy()]
    kinds = list(dict.fromkeys(statistic))
    figure, panels = style.panels(3 * len(kinds), columns=3, height=2.7)
    for row, kind in enumerate(kinds):
        own = checks.isel(check=thinned(np.flatnonzero(statistic == kind), 2000))
        comparison, classification, errors = panels[3 * row : 3 * row + 3]
        _comparison(comparison, own, kind)
        _classification(classification, own, _cutoff(results))
        standardised = own["standardised_error"].to_numpy().clip(-6, 6)
        errors.hist(standardised, np.arange(-6, 6.1, 0.5).tolist(), color=style.BLUE)
        for limit in (-3, 3):
            errors.axvline(limit, color=style.INK, linestyle=":", linewidth=1)
        errors.set(xlabel="Standardised error", ylabel="Checks")
    style.legend(figure)
    return figure


def _comparison(axes: Axes, checks: xr.Dataset, statistic: str) -> None:
    simulated, emulated, sd = (checks[key].to_numpy() for key in ("simulated", "emulated", "sd"))
    axes.vlines(simulated, emulated - 3 * sd, emulated + 3 * sd, color=style.GREY, linewidth=0.7)
    _passed_and_failed(axes, simulated, emulated, checks["fails_comparison"].to_numpy())
    axes.axline((0, 0), slope=1, color=style.INK, linewidth=0.8)
    both = np.append(simulated, emulated)
    margin = 0.1 * np.ptp(both) or 1.0
    axes.set(
        xlim=(both.min() - margin, both.max() + margin),
        ylim=(both.min() - margin, both.max() + margin),
    )
    axes.locator_params(nbins=4)
    axes.set(xlabel=f"Simulated {statistic}", ylabel=f"Emulated {statistic} ± 3 sd")


def _classification(axes: Axes, checks: xr.Dataset, cutoff: float) -> None:
    emulated, simulated = (
        checks[f"{source}_implausibility"].to_numpy().clip(max=4 * cutoff)
        for source in ("emulated", "simulated")
    )
    if not np.isfinite(emulated).any():
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No target to classify by", ha="center", fontsize=9, color="dimgrey")
        return
    _passed_and_failed(axes, emulated, simulated, checks["fails_classification"].to_numpy())
    for line in (axes.axvline, axes.axhline):
        line(cutoff, color=style.INK, linestyle=":", linewidth=1)
    axes.set(xlabel="Emulated implausibility", ylabel="Simulated implausibility")


def _passed_and_failed(axes: Axes, x: Array, y: Array, flags: Array) -> None:
    failed = flags.astype(bool)
    axes.plot(x[~failed], y[~failed], ".", color=style.BLUE, markersize=4, label="Passes")
    axes.plot(x[failed], y[failed], "x", color=style.VERMILION, markersize=5, label="Fails")


def _runs_against_targets(axes: Axes, results: Results) -> None:
    """The spread of each design's runs at each target, and the target's own interval."""
    table, targets = results.runs, results.targets[:MOST_TARGETS]
    stages = np.unique(table.stage[results.done].clip(min=0))
    for place, colour in enumerate(style.shades(len(stages))[::-1]):
        runs = thinned(results.done[table.stage[results.done].clip(min=0) == stages[place]], 2000)
        for k, target in enumerate(targets):
            column = np.abs(table.times - target.time).argmin()
            values = table.trajectories(target.output, runs)[:, column]
            low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
            x = k - 0.3 + 0.6 * (place + 0.5) / len(stages)
            axes.plot([x, x], [low, high], color=colour, label=f"Runs for wave {stages[place] + 1}")
            axes.plot(x, middle, "o", color=colour, markersize=4)
    low, high = np.array([(each.low, each.high) for each in targets]).T
    axes.bar(range(len(low)), high - low, 0.8, low, color=style.GREY, alpha=0.6, label="Target")
    axes.use_sticky_edges = False
    axes.set_xticks(range(len(low)), [style.plain(each.name, 10) for each in targets])
    axes.set(xlabel="Target", ylabel="Runs: median and 90% range")


def _regions(results: Results) -> list[xr.Dataset]:
    count = max(len(results.children("waves")), 1)
    return [results.group(f"waves/{number + 1}") for number in range(count)]


def _of_wave(results: Results, group: str, wave: int | None) -> xr.Dataset:
    return results.group(f"{group}/{wave or len(_regions(results))}")


def _cutoff(results: Results) -> float:
    return float(_of_wave(results, "waves", 1).attrs["cutoff"])


FIGURES = (waves, regions, implausibility, emulator_maps, wave_diagnostics)

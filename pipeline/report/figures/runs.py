"""The runs themselves: against the data, over the course of a search, and point by point."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.core.runs import PROPOSED, RunIds, firsts
from trajecta.pipeline.observations.series import Series
from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import exhibit
from trajecta.pipeline.plotting.maps import colour_bar
from trajecta.pipeline.results.view import Results, Source, at_every_time, thinned

MOST_RUNS = 120
MOST_PANELS = 6
MOST_DOTS = 5000
FEWEST_REPLICATES = 5


@exhibit(
    "Runs and data",
    "Trajectories",
    "Each line is one run, as surveillance would have seen it. Any dots are the data as compared.",
)
def trajectories(store: Source, *, output: str | None = None) -> Figure:
    """Runs against the data: the best match of each seed, or else the closest runs."""
    results = Results.of(store)
    if not len(results.done):
        raise results.lacks("finished run")
    views: list[Series | str] = []
    for name in results.outputs(output)[:MOST_PANELS]:
        series = results.comparison.series.get(name)
        views.append(series or name)
        if series and series.kind == "cumulative" and len(series.period_counts().times) > 1:
            views.append(series.period_counts())
    figure, panels = style.panels(len(views), columns=3 if len(views) == 3 else 2)
    for axes, view in zip(panels, views, strict=True):
        if isinstance(view, str):
            _draw_output(axes, results, view)
        else:
            draw_series(axes, results, view)
        style.time_axis(axes.xaxis, results, ticks=5)
    style.legend(figure)
    return figure


@exhibit(
    "Runs and data",
    "Progress",
    "Matches that share a seed are near-copies, so it is distinct seeds that count. If their line"
    " still rises, more runs will find more.",
)
def progress(store: Source) -> Figure:
    """Each run's distance in the order of finishing, and the matches found so far."""
    results = Results.of(store)
    if not (results.judged_by_matches and len(results.done)):
        raise results.lacks("search")
    table, done = results.runs, results.done
    runs = done[np.argsort(table.column("started", done) + table.column("duration", done))]
    misfit, number = results.matching.misfit[runs].clip(min=1e-3), np.arange(1, len(runs) + 1)
    figure, (left, right) = style.panels(2)
    proposed = table.stage[runs] == PROPOSED
    for which, colour, label in (
        (~proposed, style.GREY, "Design"),
        (proposed, style.SKY, "Search"),
    ):
        if len(shown := thinned(np.flatnonzero(which), MOST_DOTS)):
            left.plot(number[shown], misfit[shown], ".", color=colour, markersize=4, label=label)
    left.step(number, np.minimum.accumulate(misfit), where="post", color=style.INK, label="Best")
    left.axhline(1, color=style.INK, linestyle=":", linewidth=1)
    left.set(xlabel="Runs done", ylabel="Distance / tolerance\n(1 or less is a match)")
    style.log_scale(left, "y")
    matched = np.flatnonzero(misfit <= 1)
    new_seeds = matched[firsts(table.seed[runs[matched]])]
    for found, colour, dashes, label in (
        (new_seeds, style.BLUE, "-", "Distinct seeds"),
        (matched, style.VERMILION, "--", "Matches"),
    ):
        so_far = np.bincount(found, minlength=len(runs)).cumsum()
        right.step(number, so_far, dashes, where="post", color=colour, label=label)
    right.set(xlabel="Runs done", ylabel="Found so far", ylim=(0, 1.05 * max(len(matched), 4)))
    style.legend(figure)
    return figure


@exhibit(
    "Runs and data",
    "Pareto front",
    "No run is closer to every series than a run on the front. Matches lie below and to the left "
    "of the dotted lines.",
)
def pareto_front(store: Source) -> Figure:
    """Distances from each pair of series, and the runs that no other beats on every series."""
    import moocore

    results = Results.of(store)
    names, tolerances = list(results.comparison.series), results.comparison.tolerances
    if len(names) < 2 or not len(results.done) or not results.judged_by_matches:
        raise results.lacks("search with two observed series")
    distances = np.maximum(results.matching.distances[results.done], 1e-3 * tolerances)
    front = distances[moocore.is_nondominated(distances)]
    shown = distances[thinned(np.arange(len(distances)), MOST_DOTS)]
    pairs = list(combinations(range(len(names)), 2))[:MOST_PANELS]
    figure, panels = style.panels(len(pairs), height=4 if len(pairs) == 1 else 3.3)
    for axes, (a, b) in zip(panels, pairs, strict=True):
        axes.plot(shown[:, a], shown[:, b], ".", color=style.GREY, markersize=4, label="Runs")
        ordered = front[np.argsort(front[:, a])]
        line = "o-" if len(names) == 2 else "o"
        axes.step(
            *ordered[:, [a, b]].T, line, where="post", color=style.BLUE, ms=5, label="Pareto front"
        )
        axes.axvline(tolerances[a], color=style.INK, linestyle=":", linewidth=1, label="Tolerance")
        axes.axhline(tolerances[b], color=style.INK, linestyle=":", linewidth=1)
        axes.set_xlabel(style.plain(f"Distance from {names[a]}"))
        axes.set_ylabel(style.plain(f"Distance from {names[b]}"))
        style.log_scale(axes, "x")
        style.log_scale(axes, "y")
    style.legend(figure)
    return figure


@exhibit(
    "How the model responds",
    "Quantile fans",
    "How far chance alone spreads the runs, at design points from the lowest mean to the highest."
    " Each panel has its own scale.",
)
def quantile_fans(store: Source, *, output: str | None = None) -> Figure:
    """Replicates and their quantiles at a few design points, in order of their means."""
    results = Results.of(store)
    summary, name = results.group("summary"), results.outputs(output)[0]
    points = np.flatnonzero(summary["count"].to_numpy() >= FEWEST_REPLICATES)
    if not len(points) or len(results.runs.times) < 2:
        raise results.lacks("replicated trajectories")
    points = thinned(points, 2000)
    heights = summary[f"{name}_mean"].isel(point=points).mean("time").to_numpy()
    points = thinned(points[np.argsort(heights)], MOST_PANELS)
    quantiles = summary[f"{name}_quantile"].isel(point=points).to_numpy()
    levels, times = summary["quantile"].to_numpy(), results.runs.times
    figure, panels = style.panels(len(points), columns=3, height=2.7)
    for axes, point, own in zip(panels, points, quantiles, strict=True):
        x = summary["x"][point].to_numpy()
        runs = results.done[(results.runs.x[results.done] == x).all(axis=1)][:50]
        style.strands(axes, times, results.runs.trajectories(name, runs), style.GREY, "Replicates")
        for level, curve, colour in zip(levels, own, style.shades(len(levels)), strict=True):
            axes.plot(
                times, curve, color=colour, linewidth=1.3, label=f"{level:.1%}".replace(".0", "")
            )
        style.title(axes, f"Point {point}, {summary['count'][point].item()} runs")
        style.time_axis(axes.xaxis, results, ticks=4)
    for axes in panels[::3]:
        axes.set_ylabel(style.amount_label(results, name, results.kind(name)))
    style.legend(figure)
    return figure


@exhibit(
    "How the model responds",
    "Spread over the grid",
    "The runs with the earliest, a middling and the latest peak.",
)
def grid_spread(store: Source) -> Figure:
    """Where the infected are over time, in a few runs of a simulator that has a grid."""
    results = Results.of(store)
    snapshots = results.group("snapshots").load()
    pictures, times = snapshots["infected"].to_numpy(), snapshots["time"].to_numpy()
    columns = len(pictures)
    figure, panels = style.panels((len(times) + 1) * columns, columns=columns, height=1.35)
    top = max(np.quantile(pictures, 0.999), 1)
    for column, run in enumerate(snapshots["run"].to_numpy()):
        curves, *cells = panels[column::columns]
        for k, name in enumerate(list(results.runs.outputs)[: len(style.DASHES)]):
            values = results.runs.trajectories(name, np.array([run]))[0]
            dashes, colour = style.DASHES[k], style.PALETTE[k]
            curves.plot(results.runs.times, values, dashes, color=colour, label=name)
        curves.set_ylabel("Agents")
        style.title(curves, f"Run {run}")
        style.time_axis(curves.xaxis, results, ticks=4)
        for axes, picture, time in zip(cells, pictures[column], times, strict=True):
            mesh = axes.pcolormesh(picture, cmap=style.SHADES, vmin=0, vmax=top)
            axes.set(xticks=[], yticks=[], aspect="equal")
            style.title(axes, f"Time {time:g}")
    colour_bar(mesh, panels, "Infected agents in a cell", extend="max")
    style.legend(figure)
    return figure


def _draw_output(axes: Axes, results: Results, name: str) -> None:
    table, later = results.runs, _last_stage(results)
    layers = [(results.done, style.BLUE, "Runs")]
    if len(later):
        layers = [
            (results.done, style.GREY, "All runs (a sample)"),
            (later, style.BLUE, _last_label(results)),
        ]
    for runs, colour, label in layers:
        values = table.trajectories(name, thinned(runs, MOST_RUNS))
        style.strands(axes, table.times, values, colour, label)
    for target in (each for each in results.targets if each.output == name):
        ends = [target.time] * 2, [target.low, target.high]
        axes.plot(*ends, "_-", color=style.INK, linewidth=2, markersize=9, label="Target")
    axes.set_ylabel(style.amount_label(results, name, results.kind(name)))


def draw_series(axes: Axes, results: Results, series: Series) -> None:
    whole, others = at_every_time(series), thinned(results.done, MOST_RUNS)
    best, colour, label = _best(results)
    rows = results.seen(whole, np.append(others, best))
    style.strands(axes, whole.times, rows[: len(others)], style.GREY, "All runs (a sample)")
    style.strands(axes, whole.times, rows[len(others) :], colour, label)
    style.data_points(axes, series.times, series.values)
    period = float(np.median(series.times - series.starts)) if series.kind == "new" else None
    axes.set_ylabel(style.amount_label(results, series.output, series.kind, period))
    if results.comparison.scale == "log":
        style.widen_scale(axes, np.append(rows, series.values))


def _last_stage(results: Results) -> RunIds:
    stages = results.runs.stage[results.done]
    last = np.flatnonzero(stages == max(stages.max(), 1))
    return results.done[last if _last_label(results) else last[:0]]


def _last_label(results: Results) -> str:
    return method_class(results.method).LAST_STAGE


def _best(results: Results) -> tuple[RunIds, str, str]:
    if results.judged_by_matches and len(results.matching.best_of_each_seed()):
        return (
            thinned(results.matching.best_of_each_seed(), MOST_RUNS),
            style.BLUE,
            "Matches, one per seed",
        )
    if len(later := _last_stage(results)):
        return thinned(later, MOST_RUNS), style.BLUE, _last_label(results)
    label = "Closest runs" + " (none matches)" * results.judged_by_matches
    return results.matching.closest(10), style.ORANGE, label

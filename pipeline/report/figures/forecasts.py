"""Forecasts, scenarios and backtests."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.observations.amounts import coarsened, grid, running_total
from trajecta.pipeline.observations.series import Kind, Series
from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import documented, exhibit
from trajecta.pipeline.report.figures.runs import draw_series
from trajecta.pipeline.results.view import Results, Source, chosen

MOST_PANELS = 6
RECENT_PERIODS = 4
NINETY = (0.05, 0.5, 0.95)

Look = tuple[str, dict[str, str]]


@exhibit(
    "Forecast",
    "Forecast",
    "The baseline. Outputs with no data of their own are the simulator's runs as they are.",
)
def forecast(store: Source, *, output: str | None = None) -> Figure:
    """The baseline forecast with its intervals, and the data."""
    results = Results.of(store)
    forecast = Forecast.of(results)
    ordered = list(dict.fromkeys([*forecast.main_outputs, *forecast.outputs]))
    names = [chosen(output, ordered, "output")] if output else ordered
    first = names[0]
    views = [(first, "whole"), (first, "recent")]
    views += [(first, "total")] * (forecast.kind(first) == "cumulative")
    views += [(name, "whole") for name in names[1:]]
    figure, panels = style.panels(min(len(views), MOST_PANELS), height=3)
    for axes, (name, view) in zip(panels, views, strict=False):
        _draw_forecast(axes, results, name, view)
    style.title(panels[0], "The whole course")
    style.title(panels[1], "Close up")
    style.legend(figure)
    return figure


@exhibit(
    "Forecast",
    "Scenarios",
    "Medians and 90% intervals. Each sample is run under every scenario with the same seeds, so a"
    " difference is often clear even where the courses overlap.",
)
def scenarios(store: Source, *, output: str | None = None) -> Figure:
    """Each scenario's course, and its paired difference from the baseline, with 90% intervals."""
    results = Results.of(store)
    forecast = Forecast.of(results)
    if len(forecast.scenarios) < 2:
        raise results.lacks("scenario")
    names = _outputs(forecast, output)
    figure, panels = style.panels(2 * len(names))
    for name, left, right in zip(names, panels[::2], panels[1::2], strict=True):
        (ends, curves), totals = forecast.curve(name), forecast.totals(name)
        differences, times = totals - totals[0], forecast.clock.times
        parted = min(times[differences.any(axis=(0, 1))], default=forecast.origin)
        since = min(parted, forecast.origin) - 2 * forecast.period
        for place, look in enumerate(_looks(forecast)):
            _band_since(left, since, ends, curves[place], look)
            if place:
                _band_since(right, since, times, differences[place], look)
        _frame(left, results, name)
        _frame(right, results, name, total=True)
        right.axhline(0, color=style.INK, linewidth=0.8)
        right.set_ylabel(f"Scenario − baseline:\n{right.get_ylabel()}")
    style.legend(figure)
    return figure


@documented
def overview(store: Source) -> Figure:
    """For a slide: the runs against the first series, and its forecast under each scenario."""
    results = Results.of(store)
    forecast = Forecast.of(results)
    if (series := results.comparison.series.get(forecast.main_outputs[0])) is None:
        raise results.lacks("forecast of an observed series")
    figure, (left, right) = style.panels(2, height=2.9)
    draw_series(left, results, series)
    style.time_axis(left.xaxis, results)
    ends, curves = forecast.curve(series.output)
    since = forecast.origin - RECENT_PERIODS * forecast.period
    for samples, look in zip(curves, _looks(forecast), strict=True):
        _band_since(right, since, ends, samples, look)
    _frame(right, results, series.output)
    right.set_ylim(bottom=min(curves.min(), 0))
    style.title(left, "Calibration")
    style.title(right, "Forecast, with 90% intervals")
    left.legend(frameon=False, fontsize=8.5, loc="lower right")
    right.legend(frameon=False, fontsize=8.5)
    return figure


@exhibit(
    "Forecast",
    "Peak and size",
    "Over the whole course, past and future. A peak at the last time means that the curve was "
    "still rising.",
)
def peaks(store: Source, *, output: str | None = None) -> Figure:
    """When each sample peaks and how high, and the amount at the end, for each scenario."""
    results = Results.of(store)
    forecast = Forecast.of(results)
    name = _outputs(forecast, output)[0]
    quantities, level = forecast.quantities(name), forecast.kind(name) == "level"
    figure, (both, timing, amount) = style.panels(3, columns=3, height=2.8)
    for place, (colour, line) in enumerate(_looks(forecast)):
        when, size = quantities["peak_time"][place], quantities["peak_size"][place]
        both.plot(when, size, "ox+^sv"[place % 6], color=colour, markersize=4, alpha=0.4)
        style.histogram(timing, when, colour, linewidth=1.5, **line)
        last = quantities["final" if level else "total"][place]
        style.histogram(amount, last, colour, linewidth=1.5, **line)
    label = style.amount_label(results, name, "level" if level else "new", forecast.period)
    both.set_ylabel(f"Peak of {label}")
    both.sharex(timing)
    amount.set_xlabel(style.plain(f"{name} at the end" if level else f"Total {name} by the end"))
    for axes in (both, timing):
        style.time_axis(axes.xaxis, results, " of the peak", ticks=4)
    style.legend(figure)
    return figure


@exhibit(
    "Forecast",
    "Backtest",
    "Medians and 90% intervals of forecasts made with only the data up to each cut-off. The naive"
    " forecast repeats the last period.",
)
def backtest(store: Source) -> Figure:
    """Forecasts from earlier cut-offs against what followed, and their scores by horizon."""
    results = Results.of(store)
    stored = results.group("backtest")
    scores = stored.to_dataframe()
    outputs = list(scores.groupby("output", sort=False))[:MOST_PANELS]
    figure, panels = style.panels(2 * len(outputs))
    for (name, own), left, right in zip(outputs, panels[::2], panels[1::2], strict=True):
        ours = own[own["model"] == "forecast"]
        for _, one in ours.groupby("origin"):
            levels = one[["low", "median", "high"]].to_numpy().T
            style.band(left, one["time"].to_numpy(), levels, style.BLUE, label="Forecast")
        style.data_points(left, ours["time"].to_numpy(), ours["observed"].to_numpy(), "Outcome")
        series = results.comparison.series.get(str(name))
        level = (series.kind if series else results.kind(str(name))) == "level"
        kind: Kind = "level" if level else "new"
        left.set_ylabel(style.amount_label(results, str(name), kind, stored.attrs["period"]))
        style.time_axis(left.xaxis, results)
        for model, colour, line in (("forecast", style.BLUE, "o-"), ("naive", style.ORANGE, "s--")):
            means = own[own["model"] == model].groupby("horizon")["wis"].mean()
            right.plot(means.index, means, line, color=colour, label=model.capitalize())
        right.set(xlabel="Periods ahead", ylabel="Weighted interval score\n(lower is better)")
        right.locator_params(axis="x", integer=True)
        right.set_ylim(bottom=0)
    style.legend(figure)
    return figure


def _draw_forecast(axes: Axes, results: Results, output: str, view: str) -> None:
    forecast, series = Forecast.of(results), results.comparison.series.get(output)
    name, total = forecast.as_reported(output), view == "total"
    times, values = (forecast.clock.times, forecast.totals(name)) if total else forecast.curve(name)
    since = forecast.origin - RECENT_PERIODS * forecast.period if view == "recent" else -np.inf
    style.fan(axes, times[times >= since], values[0][:, times >= since])
    _frame(axes, results, output, total=total)
    if series is not None and total:
        series = running_total(series)
    if series is None:
        return
    if series.kind != "level" and not total:
        edges = grid(series.times[-1], forecast.period, times[0] - forecast.period, times[-1])
        if not len((periods := coarsened(series, edges)).times):
            _average_rates(axes, series.period_counts(), forecast.period, max(since, times[0]))
            return
        series = periods
    style.data_points(
        axes, series.times[series.times >= since], series.values[series.times >= since]
    )


def _average_rates(axes: Axes, counts: Series, period: float, since: float) -> None:
    """Counts over longer stretches, each as a line at the height of its average period."""
    shown = np.isfinite(counts.starts) & (counts.times > since)
    starts, ends = counts.starts[shown], counts.times[shown]
    heights = counts.values[shown] * period / (ends - starts)
    axes.hlines(heights, starts.clip(min=since), ends, color=style.INK, label="Data, averaged")


def _looks(forecast: Forecast) -> Iterator[Look]:
    """A colour for each scenario, and dashes too, so that colour is never the only cue."""
    for place, name in enumerate(forecast.scenarios):
        # A legend would leave out a label that starts with an underscore.
        label = " " * name.startswith("_") + style.plain(name, 24)
        line = {"linestyle": style.DASHES[place % 4], "label": label}
        yield style.PALETTE[place % len(style.PALETTE)], line


def _band_since(axes: Axes, since: float, times: Array, samples: Array, look: Look) -> None:
    shown = times >= since
    style.band(
        axes, times[shown], np.quantile(samples[:, shown], NINETY, axis=0), look[0], **look[1]
    )


def _outputs(forecast: Forecast, output: str | None) -> list[str]:
    return [chosen(output, forecast.outputs, "output")] if output else forecast.main_outputs[:4]


def _frame(axes: Axes, results: Results, name: str, *, total: bool = False) -> None:
    forecast = Forecast.of(results)
    kind: Kind = "level" if forecast.kind(name) == "level" else "cumulative" if total else "new"
    axes.axvline(forecast.origin, color=style.INK, linestyle=":", linewidth=1, label="Last data")
    axes.set_ylabel(style.amount_label(results, name, kind, forecast.period))
    style.time_axis(axes.xaxis, results)

"""How every figure looks. Nothing here touches pyplot or matplotlib's global settings."""

from __future__ import annotations

import datetime as dt
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.observations.series import Kind
from trajecta.pipeline.results.view import Results

# The palette of Okabe and Ito, whose colours stay apart with any common colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, INK = "#B4B4B4", "#1A1A1A"
SHADES = "viridis"
DASHES = ("-", "--", "-.", ":")
WIDTH = 9.0


def plain(text: object, width: int = 34) -> str:
    """A user's text, wrapped, and safe from being read as a formula."""
    # Lines may break after an underscore, as they do after a hyphen.
    marked = str(text).replace("_", "_\0 ") if len(str(text)) > width else str(text)
    wrapped = textwrap.fill(marked, width, max_lines=3, placeholder="…")
    return re.sub("\0 ?", "", wrapped).replace("$", r"\$")


def shades(count: int) -> list[str]:
    """Colours for things that have an order, from dark to light."""
    return [to_hex(colour) for colour in colormaps[SHADES](np.linspace(0.05, 0.88, count))]


def panels(count: int, *, columns: int = 2, height: float = 3.3) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = WIDTH if columns > 1 else 0.75 * WIDTH
    figure = Figure(figsize=(width, height * rows + 0.4), layout="constrained")
    return figure, [tidy(figure.add_subplot(rows, columns, k + 1)) for k in range(count)]


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(9.5)
        axis.set_major_formatter(_Figures())
    return axes


def title(axes: Axes, text: object, width: int = 44) -> None:
    axes.set_title(plain(text, width), loc="left", fontsize=9.5)


def legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        entries |= {label: h for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if not entries:
        return
    place: Any = "outside upper center"  # Matplotlib's type hints lack it.
    box = figure.legend(
        entries.values(),
        entries.keys(),
        loc=place,
        ncols=min(len(entries), 6 if figure.get_figwidth() >= WIDTH else 5),
        frameon=False,
        fontsize=9,
    )
    for line in box.get_lines():
        line.set(alpha=1, linewidth=max(line.get_linewidth(), 1.5))


def time_axis(axis: Axis, results: Results, of: str = "", *, ticks: int = 6) -> None:
    """Positions stay in simulator time, and the labels are dates if the campaign has a calendar."""
    start = results.clock.start
    if start is None:
        axis.set_label_text(f"Time{of} ({time_unit(results)}s)")
        axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        return
    calendar = _Calendar(start, ticks)
    axis.set_label_text(f"Date{of}")
    axis.set_major_locator(calendar)
    axis.set_major_formatter(_Dates(calendar))


def time_unit(results: Results) -> str:
    return "day" if results.counts_days else "time unit"


def amount_label(results: Results, output: str, kind: Kind, period: float | None = None) -> str:
    """An output's name and what its values are. A ``new`` count is over ``period``."""
    if kind != "new":
        return f"{plain(output)}\n({'total so far' if kind == 'cumulative' else 'at that time'})"
    times, unit = results.runs.times, time_unit(results)
    period = period or (float(np.median(np.diff(times))) if len(times) > 1 else 1.0)
    span = unit if period == 1 else f"{period:g} {unit}s"
    return f"{plain(output)}\n(new per {'week' if span == '7 days' else span})"


def widen_scale(axes: Axes, values: Array) -> None:
    """A log scale that reaches down to zero, if the values span orders of magnitude."""
    if np.nanmin(values) >= 0 and np.nanmax(values) > 100 * max(np.nanquantile(values, 0.1), 1):
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.yaxis.set_major_formatter(_Figures())
        axes.set_ylim(0.8 * np.nanmin(values), 1.5 * np.nanmax(values))


def log_scale(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = sorted(axis.get_view_interval())
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(4))
    elif high < 100 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(_Figures())
    axis.set_minor_formatter(ticker.NullFormatter())


def parameter_axis(axes: Axes, which: str, results: Results, name: str) -> None:
    """Name an axis after a parameter, and give it that parameter's range and scale."""
    axes.set(**{f"{which}label": plain(name, 22)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    parameter = results.space.parameters.get(name)
    if parameter is not None:
        axes.set(**{f"{which}lim": parameter.support})
    if parameter is not None and parameter.log:
        log_scale(axes, which)
    else:
        whole = parameter is not None and parameter.integer
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], integer=whole))


def strands(axes: Axes, times: Array, rows: Array, colour: str, label: str, **style: Any) -> None:
    """Many trajectories, the fainter the more there are."""
    if not len(rows):
        return
    style = {"alpha": float(np.clip(3 / math.sqrt(len(rows)), 0.2, 0.9)), **style}
    if len(times) == 1:
        axes.plot(np.repeat(times, len(rows)), rows[:, 0], "_", color=colour, label=label, **style)
        return
    lines = np.stack(np.broadcast_arrays(times, rows), axis=-1)
    axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=0.7, **style))
    axes.plot([], [], color=colour, label=label)
    axes.autoscale_view()


def band(axes: Axes, x: Array, levels: Sequence[Array] | Array, colour: str, **line: Any) -> None:
    """``levels`` are the low end, the middle and the high end."""
    low, middle, high = levels
    if len(x) == 1:
        axes.vlines(x, low, high, color=colour)
        line["marker"] = "o"
    axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, middle, color=colour, linewidth=1.5, **line)


def fan(axes: Axes, times: Array, samples: Array, colour: str = BLUE) -> None:
    """The median of ``(samples, times)``, with its 50% and 90% intervals."""
    low, lower, median, upper, high = np.quantile(samples, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    axes.plot(times, median, color=colour, linewidth=1.6, label="Median")
    for ends, alpha, label in (((lower, upper), 0.35, "50%"), ((low, high), 0.18, "90%")):
        style: dict[str, Any] = {"color": colour, "alpha": alpha, "label": f"{label} interval"}
        axes.fill_between(times, *ends, linewidth=0, **style)


def histogram(axes: Axes, values: Array, colour: str, **line: Any) -> None:
    """The share of values in each bin. Values on a coarse grid, such as weeks, get a bin each."""
    low, high = np.quantile(values, [0.0025, 0.9975], method="nearest")
    distinct = np.unique(values[(low <= values) & (values <= high)])
    step = float(np.diff(distinct).min()) if len(distinct) > 1 else 1.0
    width = step * max(math.ceil((high - low) / step / 25), 1)
    edges = np.arange(low - step / 2, high + width, width)
    axes.stairs(np.histogram(values, edges)[0] / len(values), edges, color=colour, **line)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(3))
    axes.set_ylabel("Share of samples")


def data_points(axes: Axes, times: Array, values: Array, label: str = "Data") -> None:
    size = 4.5 if len(times) < 40 else 2.5
    axes.plot(times, values, "o", color=INK, markersize=size, label=label, zorder=5)


class _Figures(ticker.Formatter):
    """Each tick in full, with no offset or power of ten to look for elsewhere."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return (f"{x:,.10g}" if 1 <= abs(x) < 1e9 else f"{x:.6g}").replace("-", "−")

    def format_ticks(self, values: list[float]) -> list[str]:
        noise = 1e-9 * np.abs(np.diff(values)).min() if len(values) > 1 else 0.0
        return [self(value if abs(value) > noise else 0.0) for value in values]


class _Calendar(ticker.Locator):
    """Ticks at round dates, on an axis of days since ``start``."""

    def __init__(self, start: dt.date, ticks: int) -> None:
        self.start = start
        self._ticks = ticks

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        for days in (1, 2, 7, 14):
            if (high - low) / days <= self._ticks:
                return [
                    float(k * days) for k in range(math.ceil(low / days), int(high // days) + 1)
                ]
        first, last = (np.datetime64(self.date_at(time), "M") for time in (low, high))
        needed = (high - low) / 30.4 / self._ticks
        step = next((m for m in (1, 2, 3, 6) if m >= needed), 12 * math.ceil(needed / 12))
        month = np.timedelta64(1, "M")
        months = np.arange(first, last + month, month)
        firsts = months[months.astype(int) % step == 0].astype("datetime64[D]")
        times = (firsts - np.datetime64(self.start, "D")).astype(float)
        return [float(time) for time in times if low <= time <= high]

    def date_at(self, time: float) -> dt.date:
        day = self.start.toordinal() + math.floor(time)
        return dt.date.fromordinal(min(max(day, 1), dt.date.max.toordinal()))


class _Dates(ticker.Formatter):
    """Day and month, with the year below wherever it changes."""

    def __init__(self, calendar: _Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        day = self._calendar.date_at(x)
        return f"{day.day} {day:%b}\n{day.year}"

    def format_ticks(self, values: list[float]) -> list[str]:
        parts = [self(value).split("\n") for value in values]
        return [
            day if k and year == parts[k - 1][1] else f"{day}\n{year}"
            for k, (day, year) in enumerate(parts)
        ]

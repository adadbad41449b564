"""The campaign page's plots. Each is made empty, and filled by ``show``."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

from bokeh.models import (
    ColumnDataSource,
    CustomJSTickFormatter,
    FactorRange,
    HoverTool,
    NumeralTickFormatter,
    Range1d,
)
from bokeh.plotting import figure

from trajecta.pipeline.core.runs import Array, RunIds
from trajecta.pipeline.observations import Series
from trajecta.pipeline.results.status import CampaignStatus

BLUE, ORANGE, INK = "#2a6fb0", "#d9730d", "#222222"
NAMED_WORKERS = 12


@dataclass(frozen=True, eq=False)
class PlottedRuns:
    """The closest runs, best first. ``values`` is (runs, times)."""

    runs: RunIds
    times: Array
    values: Array


def _figure(title: str, **options: Any) -> figure:
    plot = figure(
        title=title,
        height=290,
        sizing_mode="stretch_width",
        tools="",
        toolbar_location=None,
        **options,
    )
    plot.grid.grid_line_alpha = 0.5
    plot.axis.axis_label_text_font_style = "normal"
    return plot


class DistancePlot:
    def __init__(self) -> None:
        self.figure = _figure("Best distance over time", x_axis_label="minutes before now")
        self.figure.y_range.start = 0
        self._steps = ColumnDataSource({"minutes": [], "distance": []})
        self._records = ColumnDataSource({"minutes": [], "distance": [], "run": [], "done": []})
        self._tolerance = ColumnDataSource({"minutes": [], "distance": []})
        xy = {"x": "minutes", "y": "distance"}
        self.figure.step(**xy, source=self._steps, mode="after", color=BLUE, line_width=2)
        dots = self.figure.scatter(**xy, source=self._records, color=BLUE, size=7)
        self.figure.line(
            **xy, source=self._tolerance, color=INK, line_dash="dashed", legend_label="tolerance"
        )
        self.figure.xaxis.formatter = CustomJSTickFormatter(
            code="return `${-tick.toFixed(3) || 0}`"
        )
        tips = [("run", "@run"), ("distance", "@distance"), ("runs done", "@done")]
        self.figure.add_tools(HoverTool(renderers=[dots], tooltips=tips))

    def show(self, status: CampaignStatus) -> None:
        if not status.records:
            return
        now = time.time()
        # Imported runs have no time of their own.
        minutes = [((record["time"] or now) - now) / 60 for record in status.records]
        distances = [record["distance"] for record in status.records]
        self._steps.data = {"minutes": [*minutes, 0], "distance": [*distances, distances[-1]]}
        self._records.data = {
            "minutes": minutes,
            "distance": distances,
            "run": [record["run"] for record in status.records],
            "done": [record["runs_done"] for record in status.records],
        }
        tolerance = max(status.tolerances.values())
        self._tolerance.data = {"minutes": [minutes[0], 0], "distance": [tolerance] * 2}


class FitPlot:
    def __init__(self, series: Series) -> None:
        self.figure = _figure(f"Closest runs: {series.output}", x_axis_label="time")
        self._others, self._best = (
            ColumnDataSource({"times": [], "values": [], "run": []}) for _ in range(2)
        )
        xy = {"xs": "times", "ys": "values"}
        lines = [
            self.figure.multi_line(
                **xy, source=self._others, color=BLUE, alpha=0.3, legend_label="next closest"
            ),
            self.figure.multi_line(
                **xy, source=self._best, color=ORANGE, line_width=2.5, legend_label="best"
            ),
        ]
        self.figure.scatter(series.times, series.values, color=INK, size=6, legend_label="data")
        self.figure.legend.location = "top_left"
        self.figure.yaxis.formatter = NumeralTickFormatter(format="0,0.[0000]")
        self.figure.add_tools(HoverTool(renderers=lines, tooltips=[("run", "@run")]))

    def show(self, curves: PlottedRuns) -> None:
        for source, part in ((self._best, slice(1)), (self._others, slice(1, None))):
            runs = curves.runs[part].tolist()
            source.data = {
                "times": [curves.times] * len(runs),
                "values": list(curves.values[part]),
                "run": runs,
            }


class WorkerPlot:
    def __init__(self) -> None:
        self._names = FactorRange()
        self.figure = _figure(
            "Worker use: share of time in runs", x_range=self._names, y_range=Range1d(0, 1)
        )
        self._use = ColumnDataSource({"worker": [], "share": [], "runs": []})
        self.figure.vbar(x="worker", top="share", width=0.8, source=self._use, color=BLUE)
        self.figure.yaxis.formatter = NumeralTickFormatter(format="0%")
        self.figure.xgrid.visible = False
        tips = [("worker", "@worker"), ("busy", "@share{0%}"), ("runs", "@runs")]
        self.figure.add_tools(HoverTool(tooltips=tips))

    def show(self, status: CampaignStatus) -> None:
        names = [use.worker for use in status.workers]
        self._names.factors = names
        self.figure.xaxis.visible = len(names) <= NAMED_WORKERS
        self._use.data = {
            "worker": names,
            "share": [use.busy_share for use in status.workers],
            "runs": [use.runs for use in status.workers],
        }

"""The figures of ``trajecta status``, drawn live. The page only ever reads the store."""

from __future__ import annotations

import asyncio
import time
from pathlib import Path

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Div

from trajecta.pipeline.core.errors import CampaignError
from trajecta.pipeline.dashboard import text
from trajecta.pipeline.dashboard.plots import DistancePlot, FitPlot, PlottedRuns, WorkerPlot
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.results.status import CampaignStatus, read_status
from trajecta.pipeline.store.reader import Store

REFRESH_SECONDS = 2
# Reading shares the driver's process, so a large store is read less often.
READING_SHARE = 0.05
PLOTS_IN_A_ROW = 2


class CampaignPage:
    def __init__(self, store: Path, comparison: Comparison) -> None:
        self._store = store
        self._comparison = comparison
        self._next_read = 0.0
        self._headline = Div(text="Reading the store…", sizing_mode="stretch_width")
        self._failures = Div(sizing_mode="stretch_width")
        self._stragglers = Div(sizing_mode="stretch_width")
        self._distance = DistancePlot()
        self._workers = WorkerPlot()
        self._fits = {name: FitPlot(series) for name, series in comparison.series.items()}

    def attach(self, document: Document) -> None:
        scored = [self._distance.figure] if self._comparison else []
        plots = [*scored, self._workers.figure, *(fit.figure for fit in self._fits.values())]
        rows = [
            row(plots[first : first + PLOTS_IN_A_ROW], sizing_mode="stretch_width", spacing=24)
            for first in range(0, len(plots), PLOTS_IN_A_ROW)
        ]
        tables = row(self._failures, self._stragglers, sizing_mode="stretch_width", spacing=24)
        page = column(self._headline, *rows, tables, sizing_mode="stretch_width", spacing=12)
        page.styles = {"padding": "12px 24px", "box-sizing": "border-box"}
        document.title = f"Trajecta: {self._store.stem}"
        document.add_root(page)
        document.add_next_tick_callback(self._refresh)
        document.add_periodic_callback(self._refresh, 1000 * REFRESH_SECONDS)

    async def _refresh(self) -> None:
        began = time.monotonic()
        if began < self._next_read:
            return
        try:
            # In a thread, since this loop is also the scheduler's.
            status, curves = await asyncio.to_thread(self._read)
        except (CampaignError, OSError):
            return  # caught between two of the driver's writes; the next look will do
        self._next_read = began + min((time.monotonic() - began) / READING_SHARE, 60)
        self._headline.text = text.headline(status)
        self._failures.text = text.failures(status)
        self._stragglers.text = text.stragglers(status)
        self._distance.show(status)
        self._workers.show(status)
        for name, each in curves.items():
            self._fits[name].show(each)

    def _read(self) -> tuple[CampaignStatus, dict[str, PlottedRuns]]:
        status = read_status(self._store)
        if not status.closest_runs:
            return status, {}
        table, runs = Store(self._store).runs(), np.array(status.closest_runs)
        params = dict(zip(table.parameters, table.x[runs].T, strict=True))
        curves = {}
        for name, series in self._comparison.series.items():
            whole = table.trajectories(name, runs)
            compared = series.simulated(whole, params)
            # Whole trajectories say more, but not beside data that is summed, delayed or thinned.
            plain = [np.interp(series.times, table.times, trajectory) for trajectory in whole]
            curves[name] = (
                PlottedRuns(runs, table.times, whole)
                if np.allclose(plain, compared)
                else PlottedRuns(runs, series.times, compared)
            )
        return status, curves

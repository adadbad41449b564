"""The report's tables, as text."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trajecta.pipeline.core.text import figure, timespan
from trajecta.pipeline.forecast.scoring import averages
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.results.status import CampaignStatus
from trajecta.pipeline.results.view import Results

MOST_WORKERS = 12
QUANTITIES = {
    "ahead": "Still to come",
    "total": "Total by the end",
    "final": "At the end",
    "peak_size": "Peak size",
    "peak_time": "Peak time",
}


@dataclass(frozen=True)
class ReportTable:
    section: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def tables(results: Results, status: CampaignStatus) -> list[ReportTable]:
    every = [*_forecast(results), *_backtest(results), *_work(status), *_provenance(results)]
    return [table for table in every if table.rows]


def _forecast(results: Results) -> Iterator[ReportTable]:
    if not results.store.has("forecast"):
        return
    forecast = Forecast.of(results)
    described = list(forecast.dataset.attrs["scenarios"].items())
    yield ReportTable("Forecast", "What each scenario changes", ["Scenario", "Change"], described)
    summary, rows = forecast.summary(), []
    for row in summary[summary["output"].isin(forecast.main_outputs)].to_numpy():
        scenario, output, quantity, *figures = row
        own, change = [figure(each) for each in figures[:3]], [figure(each) for each in figures[3:]]
        if quantity == "peak_time" and forecast.clock.start:
            own = [str(forecast.clock.date_of(each)) for each in figures[:3]]
        cells = ["{} ({} to {})".format(*each) for each in (own, change)]
        difference = "" if np.isnan(figures[3]) else cells[1]
        rows.append([output, QUANTITIES[quantity], scenario, cells[0], difference])
    header = ["Output", "Quantity", "Scenario", "Median (90% interval)", "Paired difference"]
    shown = len(header) if described else -1
    yield ReportTable("Forecast", "In figures", header[:shown], [row[:shown] for row in rows])


def _backtest(results: Results) -> Iterator[ReportTable]:
    if (scores := results.store.load("backtest")) is None:
        return
    rows = [
        [output, model, periods, figure(wis), f"{ratio:.2f}", figure(error), f"{a:.0%}", f"{b:.0%}"]
        for output, model, wis, error, a, b, periods, ratio in averages(
            scores.to_dataframe()
        ).values
    ]
    header = ["Output", "Model", "Periods", "WIS", "Relative", "Absolute error", "In 50%", "In 90%"]
    yield ReportTable("Forecast", "Backtest scores", header, rows)


def _work(status: CampaignStatus) -> Iterator[ReportTable]:
    section = "Workers and failures"
    failures = [[f"{each.count:,}", each.first_run, each.error] for each in status.failures]
    yield ReportTable(section, "Commonest failures", ["Runs", "First run", "Error"], failures)
    busiest = sorted(status.workers, key=lambda each: -each.busy_seconds)[:MOST_WORKERS]
    rows = [
        [each.worker, f"{each.runs:,}", timespan(each.busy_seconds), f"{each.busy_share:.0%}"]
        for each in busiest
    ]
    some = f"The {len(busiest)} busiest of {len(status.workers):,} workers"
    title = "Workers" if len(busiest) == len(status.workers) else some
    yield ReportTable(section, title, ["Worker", "Runs", "Simulating", "Share of its time"], rows)


def _provenance(results: Results) -> Iterator[ReportTable]:
    root, started = results.root, results.runs.column("started")
    facts = [
        ("Store", results.store.path.name),
        ("Simulator", root["identity"]["simulator"]),
        ("Hash of its source", root.get("source_digest") or "none"),
        ("Campaign seed", results.campaign["seed"]),
        ("Versions", ", ".join(f"{name} {number}" for name, number in root["versions"].items())),
    ]
    if np.isfinite(started).any():
        facts.append(("Runs", f"{moment(np.nanmin(started))} to {moment(np.nanmax(started))}"))
    if made := results.store.attributes("forecast").get("made"):
        facts.append(("Forecast made", moment(made)))
    yield ReportTable("Provenance", "What produced this", [], facts)


def moment(seconds: float) -> str:
    return f"{dt.datetime.fromtimestamp(seconds, dt.UTC):%Y-%m-%d %H:%M} UTC"

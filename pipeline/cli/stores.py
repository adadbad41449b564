"""The commands that need only a store."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from trajecta.pipeline.cli.options import StorePath, store_of, tell
from trajecta.pipeline.cli.submit import waiting_driver


def status(
    store: StorePath,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure, as JSON.")] = False,
) -> None:
    """Show progress, the best distance and failures. Works while the campaign runs."""
    from trajecta.pipeline.results import status_text
    from trajecta.pipeline.results.status import read_status

    store = store_of(store)
    figures = read_status(store) if store.exists() else None
    if not (figures and figures.driver) and (waiting := waiting_driver(store)):
        tell(waiting)
        if figures is None and not as_json:
            return
    figures = figures or read_status(store)
    if as_json:
        print(json.dumps(dataclasses.asdict(figures), indent=2))
    else:
        print(status_text.summary(figures), *status_text.details(figures), sep="\n")


def report(
    store: StorePath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file; by default beside the store.")
    ] = None,
) -> None:
    """Write one self-contained HTML file, and print its path. Works while the campaign runs."""
    from trajecta.pipeline.report.page import write_report

    print(write_report(store_of(store), output))


def export(
    store: StorePath,
    what: Annotated[
        str | None,
        typer.Option(
            help="runs (the default), matches, pareto, summary, failures, posterior, region, "
            "sobol, forecast, forecast-quantiles, forecast-summary, backtest or hubverse."
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file; by default standard output.")
    ] = None,
    format: Annotated[
        Literal["csv", "parquet", "hubverse"] | None,
        typer.Option(help="By default, from the file's ending."),
    ] = None,
) -> None:
    """Write runs or results as a table."""
    from trajecta.pipeline.report import exporting

    exporting.export(store_of(store), what, output, format=format)

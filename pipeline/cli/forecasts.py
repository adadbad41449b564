"""The commands that look ahead, and that judge how well that went."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from trajecta.pipeline.cli.options import (
    File,
    Overrides,
    Quiet,
    RetryFailed,
    load,
    resumable,
    tell,
)

if TYPE_CHECKING:
    import pandas as pd


def forecast(
    file: File,
    until: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="A time or a date. By default, four periods ahead."),
    ] = None,
    noise: Annotated[
        bool, typer.Option("--noise", help="Add negative binomial noise, in place of any stated.")
    ] = False,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    quiet: Quiet = False,
) -> None:
    """Project the calibrated campaign under each scenario. Prints a summary as CSV."""
    from trajecta.pipeline.forecast.stored import Forecast

    campaign = load(file, ["forecast.noise=true"] * noise + (overrides or []))
    with resumable():
        dataset = campaign.forecast(until, quiet=quiet, retry_failed=retry_failed)
    _print(Forecast(dataset).summary())


def score(file: File, overrides: Overrides = None) -> None:
    """Score the stored forecast against later data. A naive forecast is scored beside it."""
    _print_scores(load(file, overrides).score(), quiet=False)


def backtest(
    file: File,
    cutoffs: Annotated[
        str, typer.Option(metavar="TIMES", help="Times or dates, with commas between them.")
    ] = "",
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Forecast as of earlier dates, and score that. A naive forecast is scored beside it."""
    with resumable():
        scores = load(file, overrides).backtest(cutoffs.replace(",", " ").split(), quiet=quiet)
    _print_scores(scores, quiet=quiet)


def _print_scores(scores: pd.DataFrame, *, quiet: bool) -> None:
    from trajecta.pipeline.forecast.scoring import verdicts

    _print(scores)
    if not quiet:
        tell("\n".join(verdicts(scores)))


def _print(table: pd.DataFrame) -> None:
    from trajecta.pipeline.tables import write_csv

    write_csv(table.round(9), sys.stdout)
    sys.stdout.flush()

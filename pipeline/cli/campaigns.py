"""The commands that make or work on a campaign file."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from trajecta.pipeline.cli.options import (
    File,
    Overrides,
    Quiet,
    RetryFailed,
    Widen,
    load,
    resumable,
    tell,
)
from trajecta.pipeline.examples import example_names, write_example


def init(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(example_names())}.")
    ],
) -> None:
    """Write a runnable example and its data to the current folder."""
    files = write_example(name, Path())
    tell(f"Wrote {', '.join(file.name for file in files)}. Next: trajecta run {name}.toml")


def check(file: File, overrides: Overrides = None) -> None:
    """Validate everything, try one run twice and estimate the cost."""
    result = load(file, overrides).check()
    print(result, flush=True)
    for text in result.warnings:
        tell(f"Warning: {text}")


def run(
    file: File,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    widen: Widen = False,
    quiet: Quiet = False,
) -> None:
    """Run the campaign, or carry on from its store."""
    with resumable():
        load(file, overrides).run(quiet=quiet, retry_failed=retry_failed, widen=widen)


def replay(
    file: File,
    run: Annotated[int, typer.Argument(metavar="RUN", help="The run's number in the store.")],
    overrides: Overrides = None,
) -> None:
    """Do one stored run again, and say whether it is identical. Exits with 1 if it is not."""
    result = load(file, overrides).replay(run)
    print(result.verdict)
    raise typer.Exit(0 if result.identical else 1)


def predict(
    file: File,
    points: Annotated[
        Path, typer.Argument(metavar="POINTS", help="A table with a column per parameter.")
    ],
    overrides: Overrides = None,
) -> None:
    """Print the fitted emulator's predictions at some points, as CSV."""
    from trajecta.pipeline.tables import write_csv

    write_csv(load(file, overrides).predict(points), sys.stdout)

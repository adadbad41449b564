"""The ``trajecta`` command. Each command imports what it needs when it is called."""

from __future__ import annotations

import os
import sys
from importlib import metadata
from typing import Annotated

import typer

from trajecta.pipeline.cli import campaigns, data, forecasts, stores, submit
from trajecta.pipeline.core.errors import DISK_FULL, CampaignError, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    campaigns.init,
    campaigns.check,
    data.data,
    campaigns.run,
    submit.submit,
    stores.status,
    campaigns.replay,
    campaigns.predict,
    forecasts.forecast,
    forecasts.score,
    forecasts.backtest,
    stores.report,
    stores.export,
):
    app.command()(_command)
app.command(hidden=True)(submit.relay)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"trajecta {metadata.version('trajecta')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Calibrate stochastic epidemic simulators. Start with: trajecta init chicago"""


def main() -> None:
    """Exit with 0 when done, 2 when the input is at fault, and 1 otherwise."""
    try:
        try:
            app(prog_name="trajecta")
        finally:
            sys.stdout.flush()
    except CampaignError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.errno in DISK_FULL:
            print(f"Cannot write ({error.strerror}). Free some space.", file=sys.stderr)
        elif not isinstance(error, BrokenPipeError):  # As under `| head`.
            raise
        # Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)

"""The arguments that commands share."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trajecta.pipeline.config.file import parse_overrides
from trajecta.pipeline.core.errors import CampaignError

if TYPE_CHECKING:
    from trajecta.pipeline.campaign import Campaign

File = Annotated[Path, typer.Argument(metavar="FILE", help="The campaign file.")]
StorePath = Annotated[
    Path, typer.Argument(metavar="STORE", help="The store, such as chicago.zarr.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in method.runs=400."),
]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Run failed runs again.")]
Widen = Annotated[
    bool, typer.Option("--widen", help="Accept ranges that are wider than the store's.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print warnings and errors only.")]


def load(file: Path, overrides: list[str] | None) -> Campaign:
    from trajecta.pipeline.campaign import Campaign

    return Campaign.from_file(file, parse_overrides(overrides or ()))


def store_of(path: Path) -> Path:
    """A campaign file is accepted in place of its store."""
    return load(path, None).store if path.suffix == ".toml" else path


def tell(text: str) -> None:
    print(text, file=sys.stderr)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Turn Ctrl-C or another stop signal into a message."""
    try:
        yield
    except KeyboardInterrupt:
        raise CampaignError(
            "Stopped. Every finished run is stored; the same command carries on from here."
        ) from None

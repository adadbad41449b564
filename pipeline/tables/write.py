"""Writing CSV that reads back to the same numbers and that a spreadsheet will not execute."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TextIO

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def write_csv(frame: pd.DataFrame, destination: Path | TextIO, *, header: bool = True) -> None:
    """Write ``frame`` without its index, as UTF-8 with line feeds.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    safe = frame.copy(deep=False)
    for position, (_, cells) in enumerate(frame.items()):
        if cells.dtype.kind == "O":
            cells = cells.astype(object)
            if any(isinstance(cell, str) and _as_text(cell) != cell for cell in cells.unique()):
                safe.isetitem(position, cells.map(_as_text).to_numpy())
    names = [str(_as_text(str(name))) for name in frame.columns]
    safe.to_csv(
        destination, index=False, header=header and names, lineterminator="\n", encoding="utf-8"
    )


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # Before Python 3.13 the csv module leaves a lone carriage return unquoted, which ends the row.
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text

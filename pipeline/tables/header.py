"""Telling the header from the titles above it and the data below."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from trajecta.pipeline.tables.table import PADDING, fold


@dataclass(frozen=True)
class Expected:
    """What the caller looks for in a file, which shows where its header is and how it is written.

    The header must have the ``names`` and may have the ``likely`` ones; rows hold the ``texts``.
    """

    names: Sequence[str] = ()
    likely: Sequence[str] = ()
    texts: Sequence[str] = ()


class Fit(NamedTuple):
    """How much a row looks like the header. The fields compare in order of weight."""

    names: int
    as_wide_as_the_data: bool
    likely: int


def find_header(rows: Sequence[Sequence[str]], expected: Expected) -> tuple[int, Fit]:
    """The index of the first of the rows that fit best."""
    names, likely = {fold(n) for n in expected.names}, {fold(n) for n in expected.likely}
    filled = [[cell for cell in row if cell.strip(PADDING)] for row in rows]
    with_numbers = [cells for cells in filled if any(map(_starts_with_digit, cells))]
    widths = Counter(len(cells) for cells in with_numbers or filled if cells)
    usual = max(widths, key=lambda width: (widths[width], width), default=1)

    def fit(cells: Sequence[str]) -> Fit:
        words = [cell for cell in cells if not cell.isdigit()]
        folded = {fold(cell) for cell in (cells if any(map(str.isdigit, names)) else words)}
        folded |= {fold(cell).lstrip("#") for cell in cells[:1]}
        # An index column, or those under a merged cell, have no name.
        wide = len(cells) >= max(min(usual, 2), min(0.75 * usual, usual - 1))
        wide |= len(cells) > 1 and bool(likely & folded) and not any(map(_starts_with_digit, cells))
        return Fit(len(names & folded), wide, len(likely & folded))

    fits = [fit(cells) for cells in filled] or [Fit(0, False, 0)]
    best = max(fits)
    return fits.index(best), best


def numbered(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names for the columns of a file that has no header."""
    widths = Counter(len(row) for row in rows if row)
    return [str(number + 1) for number in range(max(widths, key=widths.__getitem__, default=1))]


def _starts_with_digit(cell: str) -> bool:
    return re.match(r"\s*[-+.]?\d", cell) is not None

"""A table as its file has it: named columns of cells, and the line that each row came from."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.tables.source import Source, printable, quoted

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# Spaces of every width, zero-width marks, a stray byte-order mark and the DOS end-of-file mark.
PADDING = " \t\r\n\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff\x1a\0"

_LOOK_ALIKES = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")
_SPACING = re.compile(f"[\\s_{PADDING}]+")


def fold(name: str) -> str:
    """A name without the differences of case, spacing and typography that people do not see."""
    plain = unicodedata.normalize("NFKC", name).translate(_LOOK_ALIKES).casefold()
    return _SPACING.sub("", plain).lstrip("'")


def plain_digits(text: str) -> str:
    """Full-width, Arabic and other digits as 0 to 9. Superscripts stay, since they mark notes."""
    if text.isascii():
        return text
    marks = text.translate(str.maketrans("．，－／：", ".,-/:"))
    return "".join(str(unicodedata.decimal(letter, letter)) for letter in marks)


def matches(labels: pa.Array, pattern: str) -> Mask:
    return np.array(pc.match_substring_regex(labels, pattern), dtype=bool)


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i holds ``labels[codes[i]]``, so a cell that repeats is stored and parsed about once.

    Labels are text, or numbers in a column that its file types as such. A workbook mixes the two:
    ``stored`` then has each label's number, and NaN for text. Selecting rows keeps every label, so
    that a question such as day or month first is decided from the whole column.
    """

    name: str
    codes: Indices
    labels: pa.Array
    stored: Array | None = None

    @classmethod
    def of(cls, name: str, cells: Sequence[str]) -> Cells:
        return cls.from_chunks(name, [pa.array(cells, pa.string()).dictionary_encode()])

    @classmethod
    def from_chunks(cls, name: str, chunks: Sequence[pa.DictionaryArray]) -> Cells:
        """Join dictionary-encoded pieces of text, trimming each cell."""
        codes = np.empty(sum(len(chunk) for chunk in chunks), dtype=np.int32)
        pieces = [pa.array([], pa.large_string())]
        row = offset = 0
        for chunk in chunks:
            codes[row : row + len(chunk)] = chunk.indices.to_numpy() + offset
            row, offset = row + len(chunk), offset + len(chunk.dictionary)
            labels = pc.utf8_trim(chunk.dictionary, PADDING)
            if pc.any(pc.starts_with(labels, '="')).as_py():  # exporters protect 06 as ="06"
                labels = pc.replace_substring_regex(labels, '^="(.*)"$', r"\1")
            pieces.append(labels.cast(pa.large_string()))
        return cls(name, codes, pa.concat_arrays(pieces))

    @classmethod
    def stack(cls, name: str, columns: Sequence[Cells]) -> Cells:
        """One column below another."""
        offsets = np.cumsum([0, *(len(column.labels) for column in columns[:-1])])
        return cls(
            name,
            np.concatenate([c.codes + offset for c, offset in zip(columns, offsets, strict=True)]),
            pa.concat_arrays([column.texts() for column in columns]),
            np.concatenate([column.typed_numbers() for column in columns]),
        )

    def typed_numbers(self) -> Array:
        """Each label's number if the file types it as one, else NaN."""
        if self.is_numeric:
            return np.array(self.labels.cast(pa.float64(), safe=False), dtype=float)
        return np.full(len(self.labels), np.nan) if self.stored is None else self.stored.copy()

    @property
    def is_numeric(self) -> bool:
        return not pa.types.is_large_string(self.labels.type)

    def texts(self) -> pa.Array:
        """Every label as text."""
        return self.labels.cast(pa.large_string()).fill_null("") if self.is_numeric else self.labels

    def cell(self, row: int | np.integer[Any]) -> str:
        value = self.labels[int(self.codes[row])].as_py()
        return "" if value is None else str(value)

    def blank(self) -> Mask:
        """Which rows are empty."""
        empty = self.labels.is_null() if self.is_numeric else pc.equal(self.labels, "")
        return np.array(empty, dtype=bool)[self.codes]

    def used(self) -> Mask:
        """Which labels some row holds."""
        used = np.zeros(len(self.labels), dtype=bool)
        used[self.codes] = True
        return used

    def distinct(self) -> tuple[Indices, list[str]]:
        """Each row's index into the different texts of the whole column, and those texts."""
        encoded = self.texts().dictionary_encode()
        return encoded.indices.to_numpy()[self.codes], encoded.dictionary.to_pylist()

    def take(self, rows: Indices | Mask | slice) -> Cells:
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class Table:
    """``long`` and ``short`` are the lines with more, or fewer, cells than the header.

    ``header_line`` is 0 if the names are not on a line of their own.
    """

    source: Source
    columns: tuple[Cells, ...]
    lines: Indices
    header_line: int = 0
    long: tuple[int, ...] = ()
    short: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Indices | Mask | slice) -> Table:
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, columns=columns, lines=self.lines[rows])

    def row(self, row: int) -> list[str]:
        return [column.cell(row) for column in self.columns]

    def blank(self) -> Mask:
        """Which rows are empty in every column."""
        blank = np.ones(len(self), dtype=bool)
        for column in self.columns:
            if blank.any():
                blank &= column.blank()
        return blank

    def error(self, row: int | np.integer[Any], message: str) -> InputError:
        return self.source.error(message, line=int(self.lines[row]))

    def find(self, name: str) -> Cells | None:
        """The column of this name, or else the one that differs from it in case or spacing only."""
        found = self._named(name)
        if not found and (numbered := re.fullmatch(r"(.*)\[([1-9]\d*)\]", name)):
            found = self._named(numbered[1])[int(numbered[2]) - 1 :][:1]
        if len(found) > 1:
            raise self.source.error(
                f"{len(found)} columns are called {quoted(name)}. Write {quoted(name + '[1]')} for "
                f"the first or {quoted(name + '[2]')} for the second, as the column's name or in "
                f"{self.source.setting('rename')}."
            )
        return found[0] if found else None

    def column(self, name: str, *, key: str | None = None, hint: str = "") -> Cells:
        """As `find`, but the column must be there. ``key`` is where the campaign names it."""
        found = self.find(name)
        if found is None:
            names = [printable(column.name) for column in self.columns if column.name]
            raise InputError(
                f"{key or self.source.key}: {quoted(name)} is not in {self.source.name}. "
                f"{suggest(name, names)}{hint}"
            )
        return found

    def select(
        self, names: Sequence[str], *, key: str | None = None, hint: str = ""
    ) -> list[Cells]:
        """A different column for each name."""
        found = [self.column(name, key=key, hint=hint) for name in names]
        for index, column in enumerate(found):
            if (first := found.index(column)) != index:
                raise self.source.error(
                    f"{quoted(names[first])} and {quoted(names[index])} both name the column "
                    f"{quoted(column.name)}. Each needs a column of its own."
                )
        return found

    def _named(self, name: str) -> list[Cells]:
        exact = [column for column in self.columns if column.name == name]
        folded = fold(name)
        return (
            exact
            or [column for column in self.columns if fold(column.name) == folded]
            # NumPy and others write the header as a comment.
            or [column for column in self.columns[:1] if fold(column.name) == "#" + folded]
        )

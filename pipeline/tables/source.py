"""Where a table came from, and what there is to say about reading it."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.tables.format import TableFormat


@dataclass
class Source:
    """Words the errors about one file, and collects the notes and warnings.

    ``key`` is where the campaign names the file, and ``form_key`` the table that holds ``form``.
    """

    name: str
    key: str
    form: TableFormat
    form_key: str
    unit: str = "line"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def named_by(
        cls, key: str, name: str, form: TableFormat | None, form_key: str | None
    ) -> Source:
        """A file whose format keys are by default in a ``format`` table beside ``key``."""
        beside = ".".join([*key.split(".")[:-1], "format"])
        return cls(name, key, form or TableFormat(), form_key or beside)

    def error(self, message: str, *, line: int | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, {self.unit} {line}"
        return InputError(f"{self.key}: {place}: {message}")

    def too_large(self, what: str, limit: int) -> InputError:
        return self.error(
            f"it has more than {limit:,} {what}, which is the limit. "
            "Keep only the rows and columns that the campaign needs."
        )

    def setting(self, key: str, *choices: object) -> str:
        """The words for setting ``key``, such as ``design.format.decimal = "." or ","``."""
        values = " or ".join(json.dumps(choice, ensure_ascii=False) for choice in choices)
        return f"{self.form_key}.{key}" + (f" = {values}" if choices else "")

    @property
    def renaming_hint(self) -> str:
        return f' A column can be renamed: {self.setting("rename")} = {{ "in the file" = "name" }}.'

    def note(self, message: str) -> None:
        """Record how a guess was made."""
        if (text := f"{self.key}: {self.name}: {message}") not in self.notes:
            self.notes.append(text)

    def warn(self, message: str) -> None:
        if (text := f"{self.key}: {self.name}: {message}") not in self.warnings:
            self.warnings.append(text)

    def places(self, lines: Iterable[int]) -> str:
        """Such as ``lines 4, 9, 12 and 3 more``."""
        numbers = sorted({int(line) for line in lines})
        return f"{self.unit}{'s' * (len(numbers) > 1)} {some(numbers)}"


def printable(text: str) -> str:
    """A user's text, short and free of control characters, so that it is safe on a terminal."""
    short = text if len(text) <= 60 else text[:57] + "..."
    return "".join(letter if letter.isprintable() else " " for letter in short)


def quoted(text: str) -> str:
    return f'"{printable(text)}"'


def some(items: Iterable[object]) -> str:
    """The first three of ``items``, and how many more there are."""
    every = list(items)
    first = ", ".join(str(item) for item in every[:3])
    return first if len(every) <= 3 else f"{first} and {len(every) - 3:,} more"

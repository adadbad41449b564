"""The keys that say how a table is written, for when the file itself leaves it open."""

from __future__ import annotations

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from trajecta.pipeline.core.section import Section

DATE_FORMATS = ("dmy", "mdy", "ymd", "serial", "serial1904", "number")


def as_texts(value: object) -> tuple[str, ...]:
    """One value or a list of them, each as the text that a file would hold."""
    items = value if isinstance(value, list | tuple) else [value]
    if any(item is None or isinstance(item, dict | list | tuple) for item in items):
        raise ValueError("should be text in quotes, or a list of such texts")
    return tuple(str(item) for item in items)


Texts = Annotated[tuple[str, ...], BeforeValidator(as_texts)]


class TableFormat(Section):
    """Each key is worked out from the file when it is left out."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header: int | None = Field(default=None, ge=0)
    decimal: Literal[".", ","] | None = None
    percent: Literal["fraction", "number"] | None = None
    missing: Texts = ()
    date_format: str | None = None
    weeks: Literal["mmwr", "iso"] | None = None
    rename: dict[str, str] = Field(default_factory=dict)
    fill_down: Texts = ()

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f'"{name}" is not an encoding such as "utf-8" or "cp1252"') from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, mark: str | None) -> str | None:
        mark = "\t" if mark in ("tab", "\\t") else mark
        if mark is not None and (len(mark) != 1 or mark in '"\r\n\0' or not mark.isascii()):
            raise ValueError('should be one character, such as ",", ";", "\\t" or " "')
        return mark

    @field_validator("date_format")
    @classmethod
    def _known_date_format(cls, form: str | None) -> str | None:
        if form is None or form in DATE_FORMATS or re.search("%[yYG]", form):
            return form
        choices = ", ".join(f'"{name}"' for name in DATE_FORMATS)
        raise ValueError(f'should be one of {choices}, or a pattern with a year such as "%d%m%Y"')

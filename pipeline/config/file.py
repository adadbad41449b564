"""Reading a campaign file, and overriding its keys."""

from __future__ import annotations

import codecs
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from trajecta.pipeline.core.errors import InputError


def read_tables(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except IsADirectoryError:
        raise InputError("this is a folder. Give the campaign file, which ends in .toml.") from None
    except OSError as error:
        raise InputError(
            f"cannot be read ({error.strerror}). trajecta init chicago writes an example."
        ) from None
    text = re.sub(r"\r\n?", "\n", _decode(content))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}.{_hint(text, error)}") from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """``key.path=value`` pairs. A value is TOML if it can be read so, and otherwise text."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(
                f'--set "{assignment}": expected key.path=value, as in method.runs=400.'
            )
        try:
            overrides[key] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = value
    return overrides


def override(tables: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Set each dotted key in place."""
    for key, value in overrides.items():
        table = tables
        *parents, last = _key_parts(key)
        for name in parents:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {key}: {name} is not a table, so set it as a whole.")
        table[last] = value


def _key_parts(key: str) -> list[str]:
    """A dotted key's parts, any of which may be quoted as in TOML."""
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return key.split(".")
    parts = []
    while isinstance(nested, dict):
        ((name, nested),) = nested.items()
        parts.append(name)
    return parts


def _decode(content: bytes) -> str:
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"line (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = f" The line is: {line[:120]}"
    if re.search("[“”‘’]", line):
        return f'{hint}\nUse straight quotes ("), not curly ones.'
    if "\\" in line:
        return f"{hint}\nWrite a path with / rather than \\, or put it in single quotes."
    return hint

"""Hashes of source text, which tell one version of a model from another."""

from __future__ import annotations

import functools
import hashlib
import re
from pathlib import Path

_IMPORT = re.compile(r"^\s*from (trajecta\.simulators\.[\w.]+) import", re.MULTILINE)


def digest_of(*parts: str | bytes) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.hexdigest()[:16]


@functools.cache
def module_digest(module: str) -> str:
    """A hash of one of this package's modules and of all the others that it draws on."""
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            path = Path(__file__).parent.joinpath(*name.split(".")[2:]).with_suffix(".py")
            sources[name] = path.read_text(encoding="utf-8")
            pending += _IMPORT.findall(sources[name])
    return digest_of(*(sources[name] for name in sorted(sources)))

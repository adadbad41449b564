"""Durations, sizes and SLURM time limits as people write them."""

from __future__ import annotations

import datetime
import math
import re
from typing import Annotated

from pydantic import BeforeValidator, Field

MIB = 2**20
_NUMBER = r"\d+(?:\.\d+)?"
_SECONDS_IN = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}


def clock_seconds(text: str) -> int | None:
    """Read SLURM's M, M:S, H:M:S, D-H, D-H:M or D-H:M:S; None for anything else."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if not match:
        return None
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86400 + sum(p * u for p, u in zip(parts, units, strict=False))


def parse_seconds(value: object) -> float:
    """Read a number of seconds, "90s", "1h30m" or "01:30:00"."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    # An unquoted 01:30:00 reaches us from TOML as a time of day, which prints the same.
    text = str(value).strip().lower()
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if (seconds := clock_seconds(text)) is not None:
        return seconds
    term = rf"({_NUMBER})\s*([a-z]+)\s*"
    terms = re.findall(term, text)
    if re.fullmatch(f"(?:{term})+", text) and all(unit in _SECONDS_IN for _, unit in terms):
        return sum(float(number) * _SECONDS_IN[unit] for number, unit in terms)
    raise ValueError(f'"{value}" is not a duration. Write it like "90s", "30m" or "01:30:00"')


def parse_walltime(value: object) -> str:
    """A time limit in SLURM's own form. As in SLURM, a bare number and the rounding are minutes."""
    bare = re.fullmatch(_NUMBER, str(value).strip())
    seconds = 60 * float(bare[0]) if bare else parse_seconds(value)
    if not 0 < seconds < math.inf:
        raise ValueError('a time limit must be more than zero, such as "04:00:00"')
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    days, hours = divmod(hours, 24)
    return f"{days}-" * bool(days) + f"{hours:02}:{minutes:02}:00"


def parse_bytes(value: object) -> int:
    """Read "4GB" (powers of 1000), "4GiB" or SLURM's "4G" (powers of 1024), or a count of bytes."""
    match = re.fullmatch(rf"({_NUMBER})\s*(?:([kmgt])(ib|b)?|b)?", str(value).strip().lower())
    if not match:
        raise ValueError(f'"{value}" is not a size. Write it like "500MB" or "4GB"')
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    size = int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** power)
    if size < 10 * MIB:
        raise ValueError(f'{size} bytes is too little to run in. Give a unit, such as "4GB"')
    return size


Count = Annotated[int, Field(ge=1, strict=True)]
Seconds = Annotated[float, Field(gt=0), BeforeValidator(parse_seconds)]
Bytes = Annotated[int, BeforeValidator(parse_bytes)]
Walltime = Annotated[str, BeforeValidator(parse_walltime)]

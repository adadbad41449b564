"""One ``[observations.NAME]`` table of the campaign file."""

from __future__ import annotations

import datetime as dt
import math
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_serializer, field_validator, model_validator

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.section import key_error
from trajecta.pipeline.tables.format import TableFormat, Texts


def _as_moment(value: object) -> float | dt.date:
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    try:
        return dt.datetime.fromisoformat(str(value).strip()[:10]).date()
    except ValueError:
        raise ValueError(
            f"{value!r} is not a time such as 40, or a date such as 2020-04-02"
        ) from None


def _as_list(value: object) -> list[object]:
    """Accept an array or a pandas column for a list, and one value for a list of one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _as_count(value: object) -> float | None:
    if isinstance(value, Real) and not isinstance(value, bool) and not math.isinf(value):
        return None if math.isnan(value) else float(value)
    if value is None or str(value) == "<NA>":
        return None
    raise ValueError(f"{value!r} is not a finite number; write nan for a missing value")


def _is_number(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) < high


Moment = Annotated[float | dt.date, BeforeValidator(_as_moment)]
Moments = Annotated[tuple[Moment, ...], BeforeValidator(_as_list)]
Counts = Annotated[
    tuple[Annotated[float | None, BeforeValidator(_as_count)], ...], BeforeValidator(_as_list)
]


def _as_spread(value: object) -> object:
    if isinstance(value, str):
        return value
    if isinstance(value, Iterable):
        return tuple(map(_as_count, value))
    if not _is_number(value, 0, math.inf) or value == 0:
        raise ValueError("should be a number above 0, or the name of a parameter or of a column")
    return float(str(value))


Spread = Annotated[float | str | tuple[float | None, ...], BeforeValidator(_as_spread)]

NOISES = {
    "poisson": "",
    "negative_binomial": "dispersion",
    "binomial": "out_of",
    "normal": "sd",
    "lognormal": "sd",
}
"""Each family, and the key that goes with it."""
SPREADS = ("dispersion", "sd", "out_of")

_FILE_KEYS = ("time", "column", "across", "where", "suppressed", *TableFormat.model_fields)


class ObservationSettings(TableFormat):
    """Where one observed series is, how to read it, and how it relates to the output of its name.

    The data is in ``file``, which from Python may be a pandas DataFrame, or else in ``values``.
    """

    file: Any = None
    times: Moments | None = None
    values: Counts | None = None

    time: Texts = Field(default=(), max_length=3)
    column: Texts = ()
    across: bool = False
    first: Moment | None = None
    step: float | None = Field(default=None, gt=0)
    time_unit: float | None = Field(default=None, gt=0)
    dated: Literal["start", "end"] | None = None
    kind: Literal["new", "cumulative", "level"] | None = None

    where: dict[str, Texts] = Field(default_factory=dict)
    repeated: Literal["sum", "mean", "min", "max", "first", "last"] | None = None
    suppressed: Literal["missing", "midpoint"] | float = "missing"
    gaps: Literal["unknown", "zero", "carried"] | None = None

    at: Moments | None = None
    since: Moment | None = None
    until: Moment | None = None
    drop_last: int = Field(default=0, ge=0)
    before: Literal["zero", "unknown"] | None = None
    interpolate: bool = False

    fraction: float | str = 1.0
    delay: float | str | tuple[float, ...] = 0.0

    noise: str | Callable[..., Any] | None = None
    dispersion: Spread | None = None
    sd: Spread | None = None
    out_of: Spread | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that, in ``[parameters]``, describe reporting rather than the epidemic."""
        given = (self.fraction, self.delay, self.dispersion, self.sd)
        return tuple(dict.fromkeys(each for each in given if isinstance(each, str)))

    @property
    def family(self) -> str | None:
        """`noise`, with "own" for a function."""
        named = isinstance(self.noise, str) and self.noise in NOISES
        return None if self.noise is None else str(self.noise) if named else "own"

    @property
    def spread(self) -> tuple[str, float | str | tuple[float | None, ...] | None]:
        """The key that goes with `noise`, if any, and its value."""
        given = [key for key in SPREADS if getattr(self, key) is not None]
        role = given[0] if given else NOISES.get(self.family or "", "")
        return role, getattr(self, role) if role else None

    def check_parameters(self, lows: Mapping[str, float], *, key: str) -> None:
        """``lows`` has the low end of each entry of ``[parameters]``."""
        role, name = self.spread
        if isinstance(name, str) and name in lows and (role == "out_of" or lows[name] <= 0):
            raise InputError(
                f'{key}.{role}: "{name}" is a parameter. Give a column or a number.'
                if role == "out_of"
                else f"parameters.{name}.low: it is {lows[name]:g}, but this is the {role} of "
                f"{key}, which must be above 0."
            )
        if isinstance(name, str) and name not in lows and self.family == "own":
            raise InputError(
                f'{key}.{role}: "{name}" is not in [parameters]. {suggest(name, lows)}'
            )
        for role, name in (("fraction", self.fraction), ("delay", self.delay)):
            if isinstance(name, str) and name not in lows:
                raise InputError(
                    f'{key}.{role}: "{name}" is not in [parameters]. {suggest(name, lows)}'
                )
            if isinstance(name, str) and lows[name] < 0:
                raise InputError(
                    f"parameters.{name}.low: it is {lows[name]:g}, but this is the reporting "
                    f"{role} of {key}, which cannot be negative."
                )

    @field_validator("file")
    @classmethod
    def _path_or_frame(cls, value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return Path(value)
        if value is None:
            return None
        import pandas as pd

        if not isinstance(value, pd.DataFrame | pd.Series):
            raise ValueError("should be the path of a file, in quotes, or a pandas DataFrame")
        return pd.DataFrame(value, copy=True)

    @field_serializer("file", when_used="json")
    def _describe(self, value: Any) -> str | None:
        if value is None or isinstance(value, Path):
            return None if value is None else value.as_posix()
        return f"<a data frame of {len(value)} rows>"

    @field_validator("noise", mode="before")
    @classmethod
    def _valid_noise(cls, value: object) -> object:
        if value is None or callable(value) or (isinstance(value, str) and ":" in value):
            return value
        if not (isinstance(value, str) and value in NOISES):
            raise ValueError(
                f'"{value}" is not a kind of noise. {suggest(str(value), NOISES)} Your own is '
                'named as in "model.py:log_likelihood".'
            )
        return value

    @field_serializer("noise", when_used="json-unless-none")
    def _noise_name(self, noise: str | Callable[..., Any]) -> str:
        return noise if isinstance(noise, str) else getattr(noise, "__name__", type(noise).__name__)

    @model_validator(mode="after")
    def _spread_suits_the_noise(self) -> Self:
        for key in (key for key in SPREADS if getattr(self, key) is not None):
            given = getattr(self, key)
            if self.family == "own" and key != "out_of" and isinstance(given, str):
                continue
            if key != NOISES.get(self.family or ""):
                suited = " or ".join(f'"{name}"' for name, role in NOISES.items() if role == key)
                raise key_error(key, f"it applies only with noise = {suited}.")
            if isinstance(given, tuple) and len(given) != len(self.values or ()):
                raise key_error(
                    key, "a list goes with values, and needs an entry for each of them."
                )
        if self.noise == "binomial" and self.out_of is None:
            raise key_error(
                "out_of", 'noise = "binomial" needs it: a column of tests, or a number.'
            )
        return self

    @field_validator("suppressed", mode="before")
    @classmethod
    def _valid_suppressed(cls, value: object) -> object:
        if value in ("missing", "midpoint") or _is_number(value, 0, math.inf):
            return value
        raise ValueError('should be "missing", "midpoint" or the count to use, such as 2')

    @field_validator("fraction", mode="before")
    @classmethod
    def _valid_fraction(cls, value: object) -> object:
        if isinstance(value, str) or (_is_number(value, 0, math.inf) and value != 0):
            return value
        raise ValueError("should be a number above 0, or the name of an entry in [parameters]")

    @field_validator("delay", mode="before")
    @classmethod
    def _valid_delay(cls, value: Any) -> object:
        if isinstance(value, str) or _is_number(value, 0, math.inf):
            return value
        shares: list[Any] = _as_list(value)
        if all(_is_number(share, 0, math.inf) for share in shares) and abs(sum(shares) - 1) < 0.011:
            return tuple(map(float, shares))
        raise ValueError(
            "should be a time of 0 or more, the name of an entry in [parameters], or the shares "
            "reported after 0, 1, 2, ... days, which add up to 1"
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.file is None) == (self.values is None):
            raise ValueError('give either file = "cases.csv", or times = [...] and values = [...]')
        if self.values is not None:
            self._check_inline(self.values)
        elif self.times is not None:
            raise ValueError("times goes with values. To compare at some times only, use at")
        clocks = [key for key in ("time", "times", "across", "first") if self._is_set(key)]
        if len(clocks) > 1:
            raise ValueError(f"{' and '.join(clocks)} each say what the times are; keep one")
        if self.first is not None and self.step is None:
            raise ValueError("first needs step, the time from one row to the next, such as 7")
        if self.across and self.column:
            raise ValueError("with across, choose rows by where, and leave column out")
        if self.at == () or not all(self.where.values()):
            raise ValueError("an empty list in at or where would leave nothing to compare")
        for key in ("gaps", "before"):
            if self._is_set(key) and self.kind not in (None, "new"):
                raise ValueError(f'{key} applies only to a series of kind "new"')
        return self

    def _is_set(self, key: str) -> bool:
        default = type(self).model_fields[key].get_default(call_default_factory=True)
        return bool(getattr(self, key) != default)

    def _check_inline(self, values: tuple[float | None, ...]) -> None:
        if self.times is None and self.first is None:
            raise ValueError("values needs times, or first and step")
        if self.times is not None and len(self.times) != len(values):
            raise ValueError(f"there are {len(self.times)} times but {len(values)} values")
        if idle := [key for key in _FILE_KEYS if self._is_set(key)]:
            raise ValueError(f"{idle[0]} says how to read a file, but the data is in values")

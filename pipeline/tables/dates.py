"""Calendar dates in the forms that agencies and spreadsheets write."""

from __future__ import annotations

import calendar
import datetime as dt
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.tables.source import Source, quoted
from trajecta.pipeline.tables.table import plain_digits

# English, French, German, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTHS = (
    "january janvier januar janner enero janeiro gennaio januari",
    "february fevrier februar febrero fevereiro febbraio februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dezembro dicembre",
)
_FILLERS = re.compile(
    r"st|nd|rd|th|er|of|de|del|week|ending|ended|beginning|starting|commencing|[年月日년월일]"
    r"|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
)
_TIME_OF_DAY = re.compile(
    r"(?:t|[\s,:]+)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*([ap]\.?m\.?)?"
    r"\s*(z|[a-z]{3,4})?\s*([+-]\d\d(?::?\d\d)?)?$"
)
WEEK_LABEL = re.compile(r"(\d{4})[-_/ ]*(?:w|wk|week|kw|ew|s|se)[-_ ]?(\d{1,2})\**", re.IGNORECASE)
WEEK_FIRST = re.compile(r"(?:w|wk|week|kw|ew)[-_ ]?(\d{1,2})[-_/, ]+(\d{4})", re.IGNORECASE)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Dates:
    """The date that each text stands for. ``months`` says that they are whole months' last days."""

    by_text: dict[str, dt.date]
    months: bool = False


def looks_like_time(cell: str) -> bool:
    """Whether a cell has the shape of a date, a month or a week, be it a possible one or not."""
    parts = _parts(cell) or ()
    whole = len(parts) == 3 or any(len(part) == 4 or part.startswith("m") for part in parts)
    return bool(whole or WEEK_LABEL.fullmatch(cell) or WEEK_FIRST.fullmatch(cell))


def read_dates(
    lines: Mapping[str, int], others: Sequence[str], source: Source, *, near: dt.date
) -> Dates:
    """Read the texts that ``lines`` locates, all in one order of day, month and year.

    ``others``, the rest of the column, helps to find that order. A year of two digits is put in
    the century that brings it closest to ``near``.
    """
    given = source.form.date_format
    if given and "%" in given:
        return Dates({text: _by_pattern(text, given, source, line) for text, line in lines.items()})
    parts = {}
    for text, line in lines.items():
        if (found := _parts(text)) is None:
            raise _not_a_date(text, source, line)
        parts[text] = found
    if any(_TIME_OF_DAY.search(text.lower()) for text in lines):
        source.note("times of day and time zones are ignored: a date counts as it is written.")
    if all(len(found) == 2 for found in parts.values()):
        return Dates({t: _month_end(p, t, source, lines[t]) for t, p in parts.items()}, months=True)
    orders = [given] if given in _ORDERS else list(_ORDERS)
    readings = {o: {text: _date(p, o, near) for text, p in parts.items()} for o in orders}
    possible = {
        order: {text: date for text, date in reading.items() if date}
        for order, reading in readings.items()
        if all(reading.values())
    }
    if not possible:
        raise _no_order_fits(readings, lines, source)
    order = _choose(possible, lines, others, source, near)
    if not given:
        _refuse_half_converted(parts, possible[order], lines, source)
    return Dates(possible[order])


def month_end(year: int, month: int) -> dt.date:
    return dt.date(year, month, calendar.monthrange(year, month)[1])


@cache
def _month_number(word: str) -> int | None:
    """The month that a name, or three or more of its first letters, stands for."""
    fitting = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 else None


def _parts(text: str) -> tuple[str, ...] | None:
    """The two or three fields of a date. A month's name becomes ``m`` and its number."""
    if len(text) > 60:
        return None
    plain = unicodedata.normalize("NFC", plain_digits(text).lower()).lstrip("'")
    if len(ends := re.split(r"\s(?:to|-|–)\s", plain)) == 2 and len(_parts(ends[1]) or ()) == 3:
        plain = ends[1]  # a period's time is its last day
    plain = _TIME_OF_DAY.sub("", plain.translate(str.maketrans("äçéèû", "aceeu")))
    if compact := re.fullmatch(r"([12]\d{3})(\d\d)(\d\d)", plain):
        return compact.groups()
    if re.fullmatch(r"[-+]?\d*[.,]?\d*", plain):
        return None
    parts = []
    for token in re.findall(r"[0-9]+|[^\W0-9_]+", plain):
        if token.isascii() and token.isdigit():
            parts.append(token)
        elif month := _month_number(token):
            parts.append(f"m{month}")
        elif not _FILLERS.fullmatch(token):
            return None
    fields = all(re.fullmatch(r"m?\d\d?|\d{4}", part) for part in parts)
    return tuple(parts) if fields and len(parts) in (2, 3) else None


def _date(parts: tuple[str, ...], order: str, near: dt.date) -> dt.date | None:
    """A four-digit year in front, or a month's name, overrules ``order``."""
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4:
        order = "ymd"
    elif parts[0].startswith("m"):
        order = "mdy"
    elif parts[1].startswith("m") and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(field)] for field in "ymd")
    if not (year + day).isdigit() or len(year) not in (2, 4) or len(day) > 2:
        return None
    number = int(year) + (100 * round((near.year - int(year)) / 100) if len(year) == 2 else 0)
    try:
        return dt.date(number, int(month.lstrip("m")), int(day))
    except ValueError:
        return None


def _month_end(parts: tuple[str, ...], text: str, source: Source, line: int) -> dt.date:
    month, year = sorted(parts, key=len)
    if len(year) != 4:
        raise source.error(
            f"{quoted(text)} lacks a day or a year. Write dates in full, as in 2020-03-01.",
            line=line,
        )
    try:
        return month_end(int(year), int(month.lstrip("m")))
    except ValueError:
        raise _not_a_date(text, source, line) from None


def _by_pattern(text: str, pattern: str, source: Source, line: int) -> dt.date:
    try:
        return dt.datetime.strptime(text, pattern).date()
    except (ValueError, re.error):
        problem = f"{quoted(text)} does not fit {source.setting('date_format', pattern)}."
        raise source.error(problem, line=line) from None


def _not_a_date(text: str, source: Source, line: int) -> InputError:
    return source.error(
        f"{quoted(text)} is not a date. Mend the cell, list it in {source.setting('missing')} to "
        f"leave its row out, or give a pattern such as {source.setting('date_format', '%d%m%Y')}.",
        line=line,
    )


def _no_order_fits(
    readings: Mapping[str, Mapping[str, dt.date | None]], lines: Mapping[str, int], source: Source
) -> InputError:
    failures = {order: [t for t in r if r[t] is None] for order, r in readings.items()}
    order = min(failures, key=lambda order: len(failures[order]))
    text = failures[order][0]
    if len(readings) == 1:
        cause = f"{quoted(text)} is not a date with {source.setting('date_format', order)}."
    elif any(reading[text] for reading in readings.values()):
        cause = (
            f"{quoted(text)} cannot be {_ORDERS[order]}, as the other dates are. One "
            f"{source.setting('date_format')} must fit them all, so write them in one order."
        )
    else:
        return _not_a_date(text, source, lines[text])
    return source.error(cause, line=lines[text])


def _choose(
    possible: dict[str, dict[str, dt.date]],
    lines: Mapping[str, int],
    others: Sequence[str],
    source: Source,
    near: dt.date,
) -> str:
    """The one order of day, month and year that the column allows."""
    orders, first = list(possible), next(iter(lines))
    if len(orders) == len(_ORDERS) and all(possible[o] == possible["ymd"] for o in orders):
        source.note(f"dates are read as in {quoted(first)}, which is {possible['ymd'][first]}.")
        return "ymd"
    if "ymd" in orders and len(orders) > 1:
        orders = _place_the_year(possible, lines, source, near)
    if len(orders) > 1 and possible["dmy"] != possible["mdy"]:
        rest = [parts for parts in map(_parts, others) if parts]
        fits = {o: sum(_date(parts, o, near) is not None for parts in rest) for o in orders}
        orders = [order for order in orders if fits[order] == max(fits.values())]
    differing = [t for t in lines if possible[orders[0]][t] != possible[orders[-1]][t]]
    if differing and all(re.match(r"\d+\.\s?\d+\.", text) for text in differing):
        source.warn(
            f"{quoted(differing[0])} is read as {possible['dmy'][differing[0]]}, since dates with "
            f"dots put the day first. If that is wrong, set {source.setting('date_format', 'mdy')}."
        )
    elif differing:
        text = differing[0]
        raise source.error(
            f"{quoted(text)} could be {possible['dmy'][text]} or {possible['mdy'][text]}, and no "
            f"other date settles it. Set {source.setting('date_format', 'dmy')} for day first, or "
            '"mdy" for month first.',
            line=lines[text],
        )
    elif not source.form.date_format:
        source.note(
            f"dates are {_ORDERS[orders[0]]}, the order that fits the whole column: "
            f"{quoted(first)} is {possible[orders[0]][first]}."
        )
    return orders[0]


def _place_the_year(
    possible: dict[str, dict[str, dt.date]], lines: Mapping[str, int], source: Source, near: dt.date
) -> list[str]:
    """Mistaking the day for a two-digit year strews the dates over decades, far from ``near``."""
    spread = {
        order: max(near, *dates.values()) - min(near, *dates.values())
        for order, dates in possible.items()
    }
    year_last = [order for order in possible if order != "ymd"]
    rival = min(year_last, key=spread.__getitem__)
    if spread[rival] <= spread["ymd"]:
        return year_last
    if spread[rival] > 2 * spread["ymd"]:
        return ["ymd"]
    text = next(text for text in lines if possible[rival][text] != possible["ymd"][text])
    raise source.error(
        f"{quoted(text)} could be {possible[rival][text]} or {possible['ymd'][text]}. "
        f"Set {source.setting('date_format', rival, 'ymd')}.",
        line=lines[text],
    )


def _refuse_half_converted(
    parts: Mapping[str, tuple[str, ...]],
    dates: Mapping[str, dt.date],
    lines: Mapping[str, int],
    source: Source,
) -> None:
    """A spreadsheet in the wrong locale swaps day and month where it can, and leaves the rest."""
    converted = [text for text in parts if len(parts[text][0]) == 4]
    left = [text for text in parts if len(parts[text][0]) != 4]
    if (
        not left
        or any(dates[t].day <= 12 for t in left)
        or any(dates[t].day > 12 for t in converted)
    ):
        return
    swapped = [dates[t].replace(month=dates[t].day, day=dates[t].month) for t in converted]
    mended = swapped + [dates[text] for text in left]
    if max(mended) - min(mended) < max(dates.values()) - min(dates.values()):
        raise source.error(
            f"dates up to the 12th are written like {quoted(converted[0])} and later ones like "
            f"{quoted(left[0])}, as when a spreadsheet has swapped day and month. Export the file "
            f"again or, if the dates are right, set {source.setting('date_format', 'dmy', 'mdy')}.",
            line=lines[converted[0]],
        )

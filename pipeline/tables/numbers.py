"""Numbers as people write them, and the markers that stand in for them."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trajecta.pipeline.tables.format import TableFormat
from trajecta.pipeline.tables.source import quoted
from trajecta.pipeline.tables.table import Array, Cells, Mask, Table, matches, plain_digits

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "nat", "<na>", "null", "none", "missing", "unknown"}
    | {"x", ".", "..", "...", "…", "-", "--", "---", "–", "—", "−", ":", "?", "nd", "n.d.", "n/d"}
    | {"nr", "not available", "not reported", "no data", "[x]", "[z]", "\\n", "#n/a"}
    | {"#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}
)
_WITHHELD = frozenset({"*", "**", "***", "s", "supp", "suppressed", "[c]", "[low]"})
_BELOW = re.compile(r"(<=|≤|<|less than|fewer than|under)\s*(\d+)", re.IGNORECASE)
_BETWEEN = re.compile(r"(\d{1,2})\s*(?:-|–|to)\s*(\d{1,2})")
_INFINITE = re.compile(r"[-+]?(inf(inity)?|nan)", re.IGNORECASE)
_SPACES = " '’\xa0\u2009\u202f"


def _grammar(decimal: str, thousands: str) -> str:
    group = f"[{thousands}{_SPACES}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_EITHER = re.compile("|".join(_GRAMMAR.values()))
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Numbers:
    """``values`` is NaN where a cell has no number.

    ``bounds`` gives, by the cell's code, the range of a suppressed count.
    """

    values: Array
    bounds: dict[int, tuple[float, float]]


def looks_like_number(cell: str) -> bool:
    return _EITHER.match(plain_digits(cell).replace("−", "-").rstrip("*†‡% ")) is not None


def is_missing(cell: str, form: TableFormat) -> bool:
    return cell.casefold() in _MISSING or cell in form.missing


def is_marker(cell: str, form: TableFormat) -> bool:
    """Whether a cell stands for a missing or a suppressed value."""
    return is_missing(cell, form) or _bounds(cell) is not None


def read_numbers(
    table: Table, column: Cells, *, counts: bool = False, infinite: bool = False
) -> Numbers:
    """The numbers of one column.

    ``counts`` says that whole numbers are to be expected, and ``infinite`` that an infinite value
    is missing rather than a mistake.
    """
    form, used = table.source.form, column.used()
    if column.is_numeric:
        values = column.typed_numbers()
        unread = np.zeros(len(values), dtype=bool)
    else:
        values, unread = _parse(table, column, used, counts)
    codes = [float(marker) for marker in form.missing if re.fullmatch(r"-?\d+(\.\d+)?", marker)]
    values[np.isin(values, codes)] = np.nan
    if infinite:
        values[np.isinf(values)] = np.nan
    bounds = {}
    bad = np.isinf(values) & used
    for code in np.flatnonzero(unread & used).tolist():
        cell = column.labels[code].as_py()
        if not (is_marker(cell, form) or (infinite and _INFINITE.fullmatch(cell))):
            bad[code] = True
            break
        if cell not in form.missing and (found := _bounds(cell)):
            bounds[code] = found
    if bad.any():
        row = np.argmax(bad[column.codes])
        raise table.error(row, _not_a_number(table, column, column.cell(row)))
    return Numbers(values[column.codes], bounds)


def read_complete(table: Table, column: Cells) -> Array:
    """The numbers of a column in which none may be missing."""
    values = read_numbers(table, column).values
    if (missing := np.isnan(values)).any():
        row = np.argmax(missing)
        raise table.error(
            row,
            f"{quoted(column.name)} is "
            f"{quoted(column.cell(row)) if column.cell(row) else 'blank'}, where a number is "
            "needed. Fill it in, or remove the row.",
        )
    return values


def _bounds(cell: str) -> tuple[float, float] | None:
    if below := _BELOW.fullmatch(cell):
        return 0.0, max(float(below[2]) - (below[1] not in ("<=", "≤")), 0.0)
    if (between := _BETWEEN.fullmatch(cell)) and int(between[1]) < int(between[2]):
        return float(between[1]), float(between[2])
    return (0.0, np.inf) if cell.casefold() in _WITHHELD else None


def _not_a_number(table: Table, column: Cells, cell: str) -> str:
    source = table.source
    problem = f"{quoted(cell)} in {quoted(column.name)}"
    if cell.endswith("%") and source.form.percent is None:
        return (
            f"{problem} is a percentage. Set {source.setting('percent', 'fraction')} to read 5% as "
            '0.05, or "number" to read it as 5.'
        )
    if looks_like_number(cell) and re.search("[.,]", cell) and "e" not in cell.lower():
        return (
            f"{problem} does not have the decimal mark of the other numbers, or the one given. "
            f"Mend the cell, or set {source.setting('decimal', '.', ',')}."
        )
    return (
        f"{problem} is not a finite number. Mend the cell or, if it marks a missing value, set "
        f"{source.setting('missing', [cell[:60]])}."
    )


def _parse(table: Table, column: Cells, used: Mask, counts: bool) -> tuple[Array, Mask]:
    """Each label's number, and which labels have none."""
    source, text = table.source, column.labels
    values = column.typed_numbers()
    written = np.isnan(values)
    if source.form.missing:
        written &= ~np.array(pc.is_in(text, pa.array(source.form.missing, text.type)), dtype=bool)
    fits = {mark: matches(text, pattern) & written for mark, pattern in _GRAMMAR.items()}
    if (odd := written & ~fits["."] & ~fits[","]).any():
        tidied = _tidy(text.filter(odd), table, column, used[odd])
        text = pc.replace_with_mask(text, pa.array(odd), tidied)
        for mark, pattern in _GRAMMAR.items():
            fits[mark][odd] = matches(tidied, pattern)
    mark = source.form.decimal or _decimal_mark(table, column, text, fits, used, counts)
    good = fits[mark]
    values[good] = _cast(text if good.all() else text.filter(good), mark)
    if source.form.percent == "fraction":
        values[matches(column.labels, "%$")] /= 100
    return values, np.isnan(values)


def _tidy(text: pa.Array, table: Table, column: Cells, used: Mask) -> pa.Array:
    """Take off what typesetting and spreadsheets put around a number."""
    if (marked := matches(text, r"\d ?[*†‡]+$") & used).any():
        example = text[int(np.argmax(marked))].as_py()
        table.source.warn(
            f"{quoted(column.name)} has numbers with a footnote mark, such as {quoted(example)}. "
            "They are used as they stand."
        )
    if (foreign := matches(text, r"[^\P{Nd}0-9]")).any():
        plain = [plain_digits(cell) for cell in text.filter(foreign).to_pylist()]
        text = pc.replace_with_mask(text, pa.array(foreign), pa.array(plain, text.type))
    ending = r"[*†‡]+|%" if table.source.form.percent else r"[*†‡]+"
    text = pc.replace_substring_regex(text, rf"(\d)[ \xa0]?({ending})$", r"\1")
    return pc.replace_substring_regex(pc.utf8_ltrim(text, "'"), "^[−–]", "-")


def _cast(text: pa.Array, mark: str) -> Array:
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # the usual case, with nothing to take out
            return np.asarray(text.cast(pa.float64()))
    for separator in _OTHER[mark] + _SPACES:
        text = pc.replace_substring(text, separator, "")
    return np.asarray(pc.replace_substring(text, mark, ".").cast(pa.float64()))


def _decimal_mark(
    table: Table, column: Cells, text: pa.Array, fits: dict[str, Mask], used: Mask, counts: bool
) -> str:
    """Decide between point and comma from the cells that only one of them can read."""
    source = table.source
    for among in (used, np.ones_like(used)):
        proof = {mark: fits[mark] & ~fits[_OTHER[mark]] & among for mark in fits}
        mark = max(proof, key=lambda mark: proof[mark].sum())
        if proof[mark].any():
            if mark == ",":
                example = quoted(text[int(np.argmax(proof[mark]))].as_py())
                source.note(f"{quoted(column.name)} has decimal commas, as {example} shows.")
            return mark
    open_question = fits["."] & used & matches(text, "[.,]")
    if not open_question.any():
        return "."
    typed = column.typed_numbers()[used]
    plain = _cast(text.filter(fits["."] & used & ~open_question), ".")
    whole = np.append(plain, typed[np.isfinite(typed)])
    return _ambiguous_mark(table, column, text.filter(open_question).to_pylist(), whole, counts)


def _ambiguous_mark(
    table: Table, column: Cells, cells: list[str], whole: Array, counts: bool
) -> str:
    """Decide for a column in which every mark is followed by just three digits, as in 1.234."""
    source, example = table.source, cells[0]
    seen = "." if "." in example else ","
    one_mark = all(seen in cell for cell in cells)
    elsewhere = _mark_elsewhere(table, column)
    # A series that passes from the hundreds to 1.234 has passed a thousand. And whatever writes
    # 5 for 5.000 would not write 2.340 for 2.34.
    largest = abs(whole).max(initial=0)
    rises = largest >= 100 and abs(_cast(pa.array(cells), seen)).min() < 10
    grouped = 0 < largest < 1000 and (rises or any(cell.endswith("0") for cell in cells))
    usual = {",": ".", " ": ".", ";": ","}.get(source.delimiter or "")
    say, mark, reason = source.note, None, ""
    if not one_mark:
        pass
    elif elsewhere and not (grouped and elsewhere == seen):
        mark, reason = elsewhere, f"other columns have a decimal {_NAMES[elsewhere]}"
    elif seen == "," and usual == "." and (counts or len(whole)):
        mark, reason = ".", "the file is separated by commas"
    elif grouped and counts and seen != usual and not elsewhere:
        say, mark, reason = source.warn, _OTHER[seen], "the other values are whole and below 1000"
    elif seen == "." and usual != "," and not grouped and not counts:
        mark, reason = ".", "nothing suggests thousands"
    elif seen == usual == "." and not grouped:
        say, mark, reason = source.warn, ".", "the file is separated by commas"
    as_decimal, as_thousands = example.replace(",", "."), example.replace(seen, "")
    if mark is None:
        row = np.argmax(matches(column.labels, re.escape(example))[column.codes])
        raise table.error(
            row,
            f"{quoted(example)} in {quoted(column.name)} could be {as_decimal} or {as_thousands}. "
            f"Set {source.setting('decimal', seen)} for the first, or "
            f'"{_OTHER[seen]}" for the second.',
        )
    say(
        f"{quoted(example)} in {quoted(column.name)} is read as "
        f"{as_decimal if mark == seen else as_thousands}, since {reason}. "
        f"If that is wrong, set {source.setting('decimal', _OTHER[mark])}."
    )
    return mark


def _mark_elsewhere(table: Table, column: Cells) -> str | None:
    """The decimal mark that the file's other columns of numbers agree on."""
    proven = set()
    for other in table.columns:
        if other.labels is not column.labels and not other.is_numeric and other.stored is None:
            sample = other.labels[:1000]
            point, comma = (matches(sample, _GRAMMAR[mark]) for mark in ".,")
            if len(sample) and (point | comma).mean() >= 0.5:
                proven |= {"."} if (point & ~comma).any() else set()
                proven |= {","} if (comma & ~point).any() else set()
    return proven.pop() if len(proven) == 1 else None

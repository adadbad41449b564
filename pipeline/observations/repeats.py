"""Several rows at one time: refused, unless the campaign says how to combine them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.observations.layout import Entries
from trajecta.pipeline.observations.observed import when, whens
from trajecta.pipeline.tables.source import quoted, some
from trajecta.pipeline.tables.table import Array, Indices


def one_per_time(entries: Entries, rule: str | None, clock: Clock) -> Entries:
    """``entries`` are in time order, and in the file's order within a time."""
    _, firsts, sizes = np.unique(entries.times, return_index=True, return_counts=True)
    if len(firsts) == len(entries.times):
        return entries
    if rule is None:
        raise _refusal(entries, firsts, sizes, clock)
    source = entries.table.source
    source.note(f"{counted((sizes > 1).sum(), 'time')} with several rows: the {rule} is used.")
    if rule == "sum" and (fewer := sizes < sizes.max()).any():
        source.warn(
            f"up to {sizes.max()} rows are added at each time, but there are fewer at "
            f"{whens(entries.times[firsts[fewer]], clock)}. Those sums are too low if a row is "
            "lost."
        )
    if rule == "sum":
        _warn_of_totals(entries)
    return replace(
        entries.take(firsts),
        values=_combine(entries.values, firsts, sizes, rule),
        suppressed=np.logical_or.reduceat(entries.suppressed, firsts),
    )


def _warn_of_totals(entries: Entries) -> None:
    source = entries.table.source
    for name, _, texts in _labels(entries):
        totals = [text for text in texts if re.match(r"(total|all|overall)\b", text, re.IGNORECASE)]
        if 0 < len(totals) < len(texts):
            source.warn(
                f"rows with {quoted(totals[0])} in {quoted(name)} are added to the others, which "
                f"may count cases twice. Choose the rows in {source.setting('where')}."
            )


def _labels(entries: Entries) -> Iterator[tuple[str, Indices, list[str]]]:
    """Each other column's name, its code for each entry, and the different texts among those."""
    for column in entries.table.columns:
        if column.name in entries.labels:
            codes, texts = column.distinct()
            codes = codes[entries.rows]
            yield column.name, codes, [texts[code] for code in np.unique(codes).tolist()]


def _combine(values: Array, firsts: Indices, sizes: Indices, rule: str) -> Array:
    """A sum or mean with a missing part is missing. The other rules choose among the values."""
    if rule in ("sum", "mean"):
        return np.asarray(np.add.reduceat(values, firsts) / (sizes if rule == "mean" else 1))
    choose = np.fmin if rule in ("min", "first") else np.fmax
    if rule in ("min", "max"):
        return np.asarray(choose.reduceat(values, firsts))
    rows = choose.reduceat(np.where(np.isnan(values), np.nan, np.arange(len(values))), firsts)
    return np.asarray(values[np.where(np.isnan(rows), firsts, rows).astype(int)])


def _refusal(entries: Entries, firsts: Indices, sizes: Indices, clock: Clock) -> InputError:
    source = entries.table.source
    first = firsts[np.argmax(sizes > 1)]
    same = entries.times == entries.times[first]
    values = some("no value" if np.isnan(v) else f"{v:.10g}" for v in entries.values[same])
    others = (
        f", and so {'are' if (n := (sizes > 1).sum() - 1) > 1 else 'is'} {counted(n, 'other time')}"
    )
    rule = source.setting("repeated", "sum")
    return source.error(
        f"time {when(entries.times[first], clock)} is repeated, on "
        f"{source.places(entries.lines[same])} ({values}){others if n else ''}. "
        f"{_where_hint(entries)}"
        f'To add such rows, set {rule}; to keep one value, "first", "last", "min", "max" or '
        '"mean".',
        line=int(entries.lines[same][1]),
    )


def _where_hint(entries: Entries) -> str:
    """Point to the column, if there is one, that tells stacked series apart."""
    best: tuple[int, str, list[str]] | None = None
    for name, codes, names in _labels(entries):
        if not 1 < len(names) <= max(len(codes) / 2, 2):
            continue
        pairs = len(np.unique(entries.times + 1j * codes))
        if pairs > len(np.unique(entries.times)) * 1.25 and (best is None or pairs > best[0]):
            best = pairs, name, names
    if best is None:
        return ""
    _, name, names = best
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    return (
        f"{quoted(name)} tells series apart ({some(map(quoted, names))}): choose one with "
        f"{entries.table.source.setting('where')} = {{ {key} = {quoted(names[0])} }}. "
    )

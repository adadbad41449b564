"""From an ``[observations.NAME]`` table to the series that it describes."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.observations.layout import (
    Entries,
    expected_in_file,
    find_entries,
    stepped_times,
)
from trajecta.pipeline.observations.observed import Observed, rises_and_falls, when, whens, within
from trajecta.pipeline.observations.periods import period_ends, period_starts, report_spacing
from trajecta.pipeline.observations.repeats import one_per_time
from trajecta.pipeline.observations.series import Array
from trajecta.pipeline.observations.settings import ObservationSettings
from trajecta.pipeline.observations.spreads import pooled
from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.read import read_table
from trajecta.pipeline.tables.source import Source
from trajecta.pipeline.tables.table import Table
from trajecta.pipeline.tables.times import Times


def read_observations(
    name: str,
    settings: ObservationSettings,
    *,
    directory: Path,
    start: dt.date | None,
    parameters: Collection[str] = (),
) -> Observed:
    """The series as read, in its own kind. A relative path starts at ``directory``.

    ``since``, ``until`` and ``drop_last`` apply here; ``at`` applies when the series is aligned.
    A spread that is named, and is not among ``parameters``, is a column.
    """
    clock = Clock(np.empty(0), start)
    entries = _in_time_order(_entries(name, settings, directory, clock), settings, clock)
    source = entries.table.source
    every_time = np.unique(entries.times)
    every_start = period_starts(every_time, entries.form, settings, clock)
    rows = _window(entries, settings, clock)
    entries = one_per_time(rows, settings.repeated, clock)
    starts = every_start[np.searchsorted(every_time, entries.times)]
    known = ~np.isnan(entries.values)
    beside = _beside(name, settings, directory, clock, parameters, rows)
    if beside is not None and settings.out_of is not None:
        if (untested := (beside == 0) & (entries.values == 0)).any():
            source.note(f"no tests at {whens(entries.times[untested], clock)}: left out.")
        known &= ~untested
    if not known.any():
        raise source.error("every value is missing or suppressed. Check the column and where.")
    _report_missing(entries, settings, clock)

    times, values = entries.times[known], entries.values[known]
    kind = settings.kind or ("new" if rises_and_falls(values) else "cumulative")
    if settings.kind is None:
        source.note("kind is not given, so it is the output's, unless the values rule that out.")
    else:
        _report_shape(times, values, settings, source, clock)
    if kind == "new" and settings.gaps is None:
        report_spacing(entries.times, starts, source, clock, form=entries.form)
    elif kind != "new" and entries.form != "months" and np.diff(entries.times, 2).round(6).any():
        source.warn("its times are unevenly spaced. Each value is compared at its own time.")
    if settings.gaps == "zero":
        times, values, starts = _absent_as_zero(entries, starts)
    else:
        starts = starts[known]
    if settings.gaps == "carried":
        starts[1:] = times[:-1]
    source.note(
        f"{counted(len(times), 'value')}, from time {when(times[0], clock)} to "
        f"{when(times[-1], clock)}."
    )
    return Observed(
        name,
        kind,
        times,
        values,
        starts,
        missing=entries.times[~known],
        time_name=entries.time_name,
        notes=tuple(source.notes),
        warnings=tuple(source.warnings),
        beside=None if beside is None else _at(times, entries.times, beside),
    )


def _beside(
    name: str,
    settings: ObservationSettings,
    directory: Path,
    clock: Clock,
    parameters: Collection[str],
    rows: Entries,
) -> Array | None:
    """The noise's column or list at each time of ``rows``, read by the same rules as those."""
    role, given = settings.spread
    key = f"observations.{name}.{role}"
    if not isinstance(given, str | tuple) or given in parameters or settings.family == "own":
        return None
    if isinstance(given, str) and (settings.values is not None or settings.across):
        raise InputError(
            f'{key}: "{given}" is not in [parameters], and this data has no such column. '
            + (suggest(given, parameters) if parameters else "")
        )
    changes = {"column": (given,)} if isinstance(given, str) else {"values": given}
    own = settings.model_copy(update=changes)
    try:
        entries = _in_time_order(_entries(name, own, directory, clock), own, clock)
    except InputError as error:
        text = str(error).replace(f"observations.{name}.column", key)
        raise InputError(text if role == "out_of" else f"{text} Or name a parameter.") from None
    by_row = dict(zip(entries.lines.tolist(), entries.values.tolist(), strict=True))
    spreads = np.array([by_row.get(line, np.nan) for line in rows.lines.tolist()])
    firsts = np.unique(rows.times, return_index=True)[1][1:]
    groups = zip(np.split(rows.values, firsts), np.split(spreads, firsts), strict=True)
    return np.array([_of_one_time(values, parts, settings) for values, parts in groups])


def _of_one_time(values: Array, spreads: Array, settings: ObservationSettings) -> float:
    """The spread that goes with what ``repeated`` makes of the values."""
    rule, known = settings.repeated, np.flatnonzero(~np.isnan(values))
    if rule in ("sum", "mean") or len(values) == 1 or not len(known):
        return pooled(settings.family, spreads, mean=rule == "mean")
    if rule in ("min", "max"):
        known = known[np.argsort(values[known], kind="stable")]
    return float(spreads[known[0 if rule in ("min", "first") else -1]])


def _at(wanted: Array, times: Array, values: Array) -> Array:
    """The ``values`` at those of ``times`` that are ``wanted``, with NaN for any other."""
    found = np.full(len(wanted), np.nan)
    found[np.isin(wanted, times)] = values[np.isin(times, wanted)]
    return found


def _entries(name: str, settings: ObservationSettings, directory: Path, clock: Clock) -> Entries:
    key = f"observations.{name}"
    if settings.values is not None:
        return _inline(settings, Source("values", key, settings, key, unit="item"), clock)
    if isinstance(settings.file, Path):
        origin, label = _located(settings.file, directory), settings.file.name
    else:
        origin, label = settings.file, "the data frame"
    table = read_table(origin, Source(label, key, settings, key), expected_in_file(name, settings))
    return find_entries(table, name, settings, clock)


def _located(file: Path, directory: Path) -> Path:
    return directory / (file.expanduser() if file.parts[:1] == ("~",) else file)


def _inline(settings: ObservationSettings, source: Source, clock: Clock) -> Entries:
    values = np.array(settings.values, dtype=float)
    rows = np.arange(len(values))
    if settings.times is None:
        times = stepped_times(len(values), settings, clock, key=source.key)
    else:
        numbers = [clock.time_of(time, key=f"{source.key}.times") for time in settings.times]
        dated = all(isinstance(time, dt.date) for time in settings.times)
        times = Times(np.array(numbers), "dates" if dated else "numbers")
    suppressed = np.zeros(len(values), dtype=bool)
    return Entries(
        times.values, values, suppressed, times.form, "", Table(source, (), rows + 1), rows
    )


def _in_time_order(entries: Entries, settings: ObservationSettings, clock: Clock) -> Entries:
    """The entries that have a time, each at the end of its period."""
    source = entries.table.source
    undated = np.isnan(entries.times)
    if undated.all():
        raise source.error("it holds no observations.")
    if (lost := undated & ~np.isnan(entries.values)).any():
        source.warn(
            f"left out {counted(lost.sum(), 'row')} with no date "
            f"({source.places(entries.lines[lost])}), with values of "
            f"{entries.values[lost].sum():.10g} in all."
        )
    if settings.time_unit and entries.form != "numbers":
        raise source.error(f"its times are dates, so remove {source.setting('time_unit')}.")
    entries = entries.take(np.argsort(entries.times, kind="stable")[: np.count_nonzero(~undated)])
    times = (entries.times * (settings.time_unit or 1)).round(9)
    times, form = period_ends(times, entries.form, entries.time_name, settings, source, clock)
    return replace(entries, times=times, form=form)


def _window(entries: Entries, settings: ObservationSettings, clock: Clock) -> Entries:
    """Apply ``drop_last`` to the end of the data, and then ``since`` and ``until``."""
    source = entries.table.source
    keep = within(entries.times, settings.since, settings.until, clock, key=source.key)
    if settings.drop_last:
        reported = np.unique(entries.times[~np.isnan(entries.values) | entries.suppressed])
        dropped = reported[-settings.drop_last :]
        keep &= entries.times < dropped.min(initial=np.inf)
        source.note(f"drop_last leaves out {whens(dropped, clock)}.")
    if not keep.any():
        raise source.error(
            f"its times run from {when(entries.times[0], clock)} to "
            f"{when(entries.times[-1], clock)}, and since, until and drop_last leave none of them."
        )
    return entries.take(keep)


def _report_missing(entries: Entries, settings: ObservationSettings, clock: Clock) -> None:
    source = entries.table.source
    if (missing := np.isnan(entries.values) & ~entries.suppressed).any():
        source.warn(
            f"the value is missing at {whens(entries.times[missing], clock)}. "
            "A missing value is left out, and never taken as zero."
        )
    if entries.suppressed.any():
        times = whens(entries.times[entries.suppressed], clock)
        found = f'counts are suppressed, as in "<5", at {times}'
        if settings.suppressed == "missing":
            source.warn(
                f"{found}. They are left out as missing. To use them, set "
                f"{source.setting('suppressed', 'midpoint')} or a number."
            )
        else:
            source.note(f"{found}. They stand as suppressed = {settings.suppressed} says.")


def _report_shape(
    times: Array, values: Array, settings: ObservationSettings, source: Source, clock: Clock
) -> None:
    """Warn of corrections, and of a series that does not look like its kind."""
    changes = np.diff(values)
    if settings.kind == "cumulative" and (falls := changes < 0).any():
        doubt = f" It looks more like {source.setting('kind', 'new')}." * rises_and_falls(values)
        source.warn(
            f"the cumulative series falls, by up to {-changes.min():.10g}, at "
            f"{whens(times[1:][falls], clock)}. The values are kept as published.{doubt}"
        )
    if settings.kind != "new":
        return
    if (negative := values < 0).any():
        source.warn(
            f"the count is negative at {whens(times[negative], clock)}. It is kept as a "
            "correction, and lowers the sums that it is part of."
        )
    named = any(re.match("cum", column, re.IGNORECASE) for column in settings.column)
    if (len(values) >= 30 or named) and (changes >= 0).all() and changes.any():
        source.warn(
            "the new counts never fall. If they are running totals, set "
            f"{source.setting('kind', 'cumulative')}."
        )


def _absent_as_zero(entries: Entries, starts: Array) -> tuple[Array, Array, Array]:
    """Add periods with a count of zero where there are no rows. Missing values stay unknown."""
    times, values = entries.times, entries.values
    step = float(np.min(times - starts))
    if times[-1] - times[0] > step * limits.PERIODS:
        raise entries.table.source.too_large("periods once gaps are filled", limits.PERIODS)
    fill = [
        np.linspace(low, high, max(round((high - low) / step), 1) + 1).round(9)
        for low, high in zip(times[:-1], starts[1:], strict=True)
        if high > low
    ]
    starts = np.concatenate([starts, *(edges[:-1] for edges in fill)])
    times = np.concatenate([times, *(edges[1:] for edges in fill)])
    values = np.pad(values, (0, len(times) - len(values)))
    order = np.argsort(times)
    order = order[~np.isnan(values[order])]
    return times[order], values[order], starts[order]

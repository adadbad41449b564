"""Tables of a simulator's runs: the points at which to run or predict, and finished runs."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trajecta.pipeline.core.text import counted
from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.format import TableFormat
from trajecta.pipeline.tables.header import Expected
from trajecta.pipeline.tables.numbers import looks_like_number, read_complete, read_numbers
from trajecta.pipeline.tables.read import read_table
from trajecta.pipeline.tables.rows import data_rows
from trajecta.pipeline.tables.source import Source, quoted
from trajecta.pipeline.tables.table import Array, Cells, Indices, Table
from trajecta.pipeline.tables.times import read_times

Scalar = TypeVar("Scalar", np.float64, np.int64)

_ROLES = ("run", "time", "seed")


@dataclass(frozen=True, eq=False)
class ImportedRuns:
    """Runs in the order in which the file first names them.

    ``x`` is (n, d), ``seeds`` (n,), ``times`` (T,), and each of ``values`` (n, T), with NaN where a
    run has no value.
    """

    x: Array
    seeds: NDArray[np.int64] | None
    times: Array
    values: dict[str, Array]
    warnings: tuple[str, ...]


def read_points(
    path: str | Path,
    names: Sequence[str],
    *,
    key: str,
    form: TableFormat | None = None,
    form_key: str | None = None,
    warn: Callable[[str], object] = warnings.warn,
) -> Array:
    """The columns ``names`` as an (n, len(names)) array. Other columns are ignored.

    ``key`` is where the user named the file, and ``form_key`` where ``form`` is set.
    """
    source = Source.named_by(key, Path(path).name, form, form_key)
    table = read_table(Path(path), source, Expected(names))
    columns = table.select(names, hint=source.renaming_hint)
    table = table.take(data_rows(table, keys=columns, values=columns))
    points = np.column_stack([read_complete(table, column) for column in table.select(names)])
    for warning in source.warnings:
        warn(warning)
    return points


def read_runs(
    path: str | Path,
    *,
    parameters: Sequence[str],
    outputs: Sequence[str],
    start: dt.date | None,
    key: str,
    form: TableFormat | None = None,
    form_key: str | None = None,
) -> ImportedRuns:
    """Read a row per run and time if there are ``run`` and ``time`` columns, else a row per run.

    ``key`` is where the user named the file, and ``form_key`` where ``form`` is set.
    """
    source = Source.named_by(key, Path(path).name, form, form_key)
    names = [*parameters, *outputs]
    table = read_table(Path(path), source, Expected(names, likely=_ROLES))
    columns = table.select(names, hint=source.renaming_hint)
    keep = data_rows(table, keys=columns[: len(parameters)], values=columns[len(parameters) :])
    table = table if keep.all() else table.take(keep)
    columns = table.select(names)
    run, time, seed = (None if (c := table.find(role)) in columns else c for role in _ROLES)

    runs, first_rows = _run_numbers(table, run, time)
    times, steps = _time_steps(table, time, start)
    if len(first_rows) * len(times) * len(outputs) > limits.RUN_VALUES:
        raise source.error(
            f"{len(first_rows):,} runs at {len(times):,} different times with "
            f"{counted(len(outputs), 'output')} are more than the limit of {limits.RUN_VALUES:,} "
            "values. Record every run at the same times, or import fewer."
        )
    cells = runs * len(times) + steps
    shape = len(first_rows), len(times)
    if run is not None:
        _refuse_repeats(table, cells, shape, run, time)

    x = np.empty((len(first_rows), len(parameters)))
    for index, column in enumerate(columns[: len(parameters)]):
        x[:, index] = _per_run(table, column, read_complete(table, column), runs, first_rows)
    seeds = None if seed is None else _per_run(table, seed, _seeds(table, seed), runs, first_rows)
    values = {name: np.full(shape, np.nan) for name in outputs}
    for name, column in zip(outputs, columns[len(parameters) :], strict=True):
        values[name].ravel()[cells] = read_numbers(table, column, counts=True, infinite=True).values
        if np.isnan(values[name]).all():
            raise source.error(f"{quoted(column.name)} holds no numbers, so every run would fail.")
    _warn_of_gaps(table, values, first_rows)
    return ImportedRuns(x, seeds, times, values, tuple(source.warnings))


def _run_numbers(table: Table, run: Cells | None, time: Cells | None) -> tuple[Indices, Indices]:
    """Each row's run, counted from 0 in order of appearance, and each run's first row."""
    rows = np.arange(len(table))
    if run is None:
        if time is not None and len(np.unique(time.distinct()[0])) > 1:
            raise table.source.error(
                'it has a "time" column but no "run" column, so its rows cannot be joined into '
                f"trajectories. Add one.{table.source.renaming_hint}"
            )
        return rows, rows
    if (blank := run.blank()).any():
        raise table.error(np.argmax(blank), "the row does not say which run it belongs to.")
    codes, texts = run.distinct()
    first = np.full(len(texts), len(table))
    np.minimum.at(first, codes, rows)
    order = np.argsort(first, kind="stable")
    return np.argsort(order)[codes], first[order][: np.count_nonzero(first < len(table))]


def _time_steps(table: Table, time: Cells | None, start: dt.date | None) -> tuple[Array, Indices]:
    """The different times, and each row's index into them."""
    if time is None:
        return np.zeros(1), np.zeros(len(table), dtype=np.int64)
    values = read_times(table, [time], start).values
    if (undated := np.isnan(values)).any():
        raise table.error(np.argmax(undated), "the row has no time. Fill it in, or remove the row.")
    # Sums of a step such as 0.1 differ in their last digits from one run to the next.
    encoded = pa.array(values.round(9) + 0.0).dictionary_encode()
    times, rank = np.unique(encoded.dictionary.to_numpy(), return_inverse=True)
    return times, rank[encoded.indices.to_numpy()]


def _refuse_repeats(
    table: Table, cells: Indices, shape: tuple[int, int], run: Cells, time: Cells | None
) -> None:
    taken = np.zeros(shape[0] * shape[1], dtype=bool)
    taken[cells] = True
    if np.count_nonzero(taken) == len(cells):
        return
    again = np.ones(len(cells), dtype=bool)
    again[np.unique(cells, return_index=True)[1]] = False
    row = np.argmax(again)
    earlier = table.source.places([table.lines[np.argmax(cells == cells[row])]])
    if time is None:
        cause = f'and there is no "time" column to tell them apart.{table.source.renaming_hint}'
    else:
        cause = f"at the same time, {time.cell(row)}. Give every run a name of its own."
    raise table.error(row, f"run {quoted(run.cell(row))} is also on {earlier}, {cause}")


def _per_run(
    table: Table, column: Cells, values: NDArray[Scalar], runs: Indices, first_rows: Indices
) -> NDArray[Scalar]:
    """The one value that each run has in a column."""
    per_run = values[first_rows]
    if (changed := values != per_run[runs]).any():
        row = np.argmax(changed)
        first = first_rows[runs[row]]
        raise table.error(
            row,
            f"{quoted(column.name)} is {column.cell(row)}, but {column.cell(first)} for the same "
            f"run on {table.source.places([table.lines[first]])}. Give every run a name of its "
            "own.",
        )
    return per_run


def _seeds(table: Table, column: Cells) -> NDArray[np.int64]:
    """Seeds are read from their digits, because a float would round those above 2**53."""
    codes, texts = column.distinct()
    seeds = np.array([_seed(text) for text in texts], dtype=np.int64)[codes]
    if (bad := seeds < 0).any():
        row = np.argmax(bad)
        raise table.error(
            row,
            f"the seed {quoted(column.cell(row))} is not a whole number from 0 to 2**63 - 1 with "
            "all its digits. Mend it, or remove the column.",
        )
    return seeds


def _seed(text: str) -> int:
    """The seed that a cell holds, or -1."""
    if len(text) < 19 and text.isdecimal():
        return int(text)
    if looks_like_number(text) and re.fullmatch(r"\d{1,3}(\D\d{3})+", text):
        text = re.sub(r"\D", "", text)
    if whole := re.fullmatch(r"([0-9]{1,19})([.,]0*)?", text):
        return int(whole[1]) if int(whole[1]) < 2**63 else -1
    # R writes 100000 as 1e+05, but 1.23457E+11 is a seed that a spreadsheet has rounded.
    if re.fullmatch(r"[1-9](\.\d{1,3})?[eE]\+?\d\d?", text) and Decimal(text) < 2**31:
        return int(Decimal(text)) if Decimal(text) % 1 == 0 else -1
    return -1


def _warn_of_gaps(table: Table, values: dict[str, Array], first_rows: Indices) -> None:
    incomplete = np.zeros(len(first_rows), dtype=bool)
    for trajectories in values.values():
        incomplete |= np.isnan(trajectories).any(axis=1)
    if incomplete.any():
        table.source.warn(
            f"{incomplete.sum():,} of {counted(len(first_rows), 'run')} lack a finite value at "
            "some time, and count as failed. They begin on "
            f"{table.source.places(table.lines[first_rows[incomplete]])}."
        )

"""A store's contents as flat tables, written piece by piece so that any size fits in memory."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Literal, TextIO

import numpy as np
import pandas as pd

from trajecta.pipeline.calibration.method import Export, method_class
from trajecta.pipeline.config.methods import known_methods
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.forecast import hubverse
from trajecta.pipeline.forecast.scoring import COLUMNS, HUB_LEVELS
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.results.view import NoResults, Results, free_name
from trajecta.pipeline.store.output import replacing
from trajecta.pipeline.tables import write_csv

Frames = Iterator[pd.DataFrame]
POINTS_AT_ONCE = 512


def export(
    store: str | os.PathLike[str],
    what: str | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    format: Literal["csv", "parquet", "hubverse"] | None = None,
) -> None:
    """Write one table of a store.

    Args:
        store: The store's path.
        what: The table, as for ``trajecta export --what``. By default, "runs".
        output: The file, or for a hub a folder. By default, CSV goes to standard output.
        format: By default it follows the file's ending.
    """
    if format == "hubverse":
        if what not in (None, "forecast", "hubverse"):
            raise InputError(f'--format hubverse is for a forecast, not for "{what}".')
        what = "hubverse"
    what = what or "runs"
    results = Results(store)
    frames = _table(results, what)  # Fails before the output is touched.
    parquet = format == "parquet" or (not format and Path(output or "").suffix == ".parquet")
    if output is None:
        if parquet:
            raise InputError("--format parquet needs a file. Add --output FILE.")
        return _write_csv(frames, sys.stdout)
    path = Path(output)
    if what == "hubverse" and (path.is_dir() or not path.suffix):
        name = hubverse.path_in_hub(Forecast.of(results))
        path /= f"{name}.{'parquet' if parquet else 'csv'}"
        with contextlib.suppress(OSError):  # Writing the file says why.
            path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        if parquet:
            return _write_parquet(frames, partial)
        with partial.open("w", encoding="utf-8", newline="") as file:
            return _write_csv(frames, file)


def _runs(results: Results) -> Frames:
    """A row per run and time, in the form that ``simulator.runs`` reads back."""
    table = results.runs
    done = table.having(Status.DONE)
    for runs in list(table.blocks(done)) or [done]:
        frame = results.jobs(runs)
        frame = frame.loc[frame.index.repeat(len(table.times))]
        frame["time"] = np.tile(table.times, len(runs))
        for name in table.outputs:
            frame[free_name(name, frame)] = table.trajectories(name, runs).ravel()
        yield frame


def _failures(results: Results) -> Frames:
    table = results.runs
    runs = table.having(Status.FAILED)
    frame = results.jobs(runs)
    for name in ("worker", "error"):
        frame[free_name(name, frame)] = table.column(name, runs)
    yield frame


def _matches(results: Results) -> Frames:
    yield results.scored(
        results.group("matches", "Only a campaign with [observations] has matches.")
    )


def _backtest(results: Results) -> Frames:
    yield results.group("backtest", "trajecta backtest makes one.").to_dataframe()[COLUMNS]


def _of_forecast(table: Callable[[Forecast], Iterable[pd.DataFrame]]) -> Export:
    return lambda results: table(Forecast.of(results))


def _summary(results: Results) -> Frames:
    summary = results.group("summary", "It is made when the design's runs are done.")
    table, times = results.runs, summary["time"].to_numpy()
    for first in range(0, summary.sizes["point"], POINTS_AT_ONCE):
        part = summary.isel(point=slice(first, first + POINTS_AT_ONCE))
        points = pd.DataFrame(part["x"].to_numpy(), columns=table.parameters)
        points.insert(0, free_name("point", points), first + points.index)
        points[free_name("count", points)] = part["count"].to_numpy()
        for output in table.outputs:
            frame = points.loc[points.index.repeat(len(times))].copy()
            frame[free_name("output", frame)] = output
            frame["time"] = np.tile(times, len(points))
            for name in ("mean", "variance", "skewness", "kurtosis"):
                frame[free_name(name, frame)] = part[f"{output}_{name}"].to_numpy().ravel()
            quantiles = part[f"{output}_quantile"].to_numpy()
            for k, level in enumerate(part["quantile"].to_numpy()):
                frame[free_name(f"q{level:g}", frame)] = quantiles[:, k].ravel()
            yield frame


TABLES: dict[str, Export] = {
    "runs": _runs,
    "matches": _matches,
    "summary": _summary,
    "failures": _failures,
    "forecast": _of_forecast(Forecast.frames),
    "forecast-quantiles": _of_forecast(lambda each: each.quantile_frames(HUB_LEVELS)),
    "forecast-summary": _of_forecast(lambda each: [each.summary()]),
    "backtest": _backtest,
    "hubverse": _of_forecast(lambda each: hubverse.model_output(each, Console().warn)),
}
"""Those of every method. Each adds its own."""


def all_tables() -> dict[str, Export]:
    return {k: v for name in known_methods() for k, v in method_class(name).TABLES.items()} | TABLES


def _table(results: Results, what: str) -> Frames:
    """The table, and a warning if the runs have moved on since its group was made."""
    table = TABLES.get(what) or method_class(results.method).TABLES.get(what)
    if table is None and what not in (tables := all_tables()):
        raise InputError(f'--what: "{what}" is not a table. {suggest(what, tables)}')
    try:
        frames = iter((table or tables[what])(results))
        first = next(frames)
    except NoResults as error:
        if table:
            raise
        names = " or ".join(
            f'"{each}"' for each in known_methods() if what in method_class(each).TABLES
        )
        raise InputError(f"{error} It comes from the method {names}.") from None
    for group in filter(results.change_since, sorted(results.read)):
        Console().warn(
            f'"{group}" may be out of date: the runs, data or method have since changed.'
        )
    return itertools.chain([first], frames)


def _write_csv(frames: Iterable[pd.DataFrame], file: TextIO) -> None:
    for index, frame in enumerate(frames):
        write_csv(frame, file, header=index == 0)


def _write_parquet(frames: Frames, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)

"""A store's contents as flat tables, written piece by piece so that any size fits in memory."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TextIO

import numpy as np
import pandas as pd

from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import RunIds, Status
from trajecta.pipeline.forecast import hubverse
from trajecta.pipeline.forecast.scoring import HUB_LEVELS, stored_scores
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.store.output import replacing
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.table import RunTable
from trajecta.pipeline.tables import write_csv

if TYPE_CHECKING:
    import xarray as xr

Frames = Iterator[pd.DataFrame]
POINTS_AT_ONCE = 512


def export(
    store: str | os.PathLike[str],
    what: str | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    format: Literal["csv", "parquet", "hubverse"] | None = None,
) -> None:
    """Write one table of a store to a file, or as CSV to standard output.

    The format follows the file's ending unless it is given. A hub's file can also be written to a
    folder, and then gets the path that the hub expects.
    """
    if format == "hubverse":
        if what not in (None, "forecast", "hubverse"):
            raise InputError(f'--format hubverse is for a forecast, not for "{what}".')
        what = "hubverse"
    what = what or "runs"
    if what not in TABLES:
        raise InputError(f'--what: "{what}" is not a table. {suggest(what, TABLES)}')
    frames = TABLES[what](Store(store))
    frames = itertools.chain([next(frames)], frames)  # Fails before the output is touched.
    parquet = format == "parquet" or (not format and Path(output or "").suffix == ".parquet")
    if output is None:
        if parquet:
            raise InputError("--format parquet needs a file. Add --output FILE.")
        return _write_csv(frames, sys.stdout)
    path = Path(output)
    if what == "hubverse" and (path.is_dir() or not path.suffix):
        name = hubverse.path_in_hub(Forecast.of(Store(store)))
        path /= f"{name}.{'parquet' if parquet else 'csv'}"
        with contextlib.suppress(OSError):  # Writing the file says why.
            path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        if parquet:
            return _write_parquet(frames, partial)
        with partial.open("w", encoding="utf-8", newline="") as file:
            return _write_csv(frames, file)


def _runs(store: Store) -> Frames:
    """A row per run and time, in the form that ``simulator.runs`` reads back."""
    table = store.runs()
    done = table.having(Status.DONE)
    for runs in list(table.blocks(done)) or [done]:
        frame = _jobs(table, runs)
        frame = frame.loc[frame.index.repeat(len(table.times))]
        frame["time"] = np.tile(table.times, len(runs))
        for name in table.outputs:
            frame[_free(name, frame)] = table.trajectories(name, runs).ravel()
        yield frame


def _failures(store: Store) -> Frames:
    table = store.runs()
    runs = table.having(Status.FAILED)
    frame = _jobs(table, runs)
    for name in ("worker", "error"):
        frame[_free(name, frame)] = table.column(name, runs)
    yield frame


def _matches(store: Store) -> Frames:
    matches = _group(store, "matches", "Only a campaign with [observations] has matches.")
    yield _scored(store, matches)


def _pareto(store: Store) -> Frames:
    yield _scored(store, _group(store, "pareto", "It is made by a search for two or more series."))


def _scored(store: Store, chosen: xr.Dataset) -> pd.DataFrame:
    frame = _jobs(store.runs(), chosen["run"].to_numpy())
    distances = chosen["distance"].to_numpy()
    frame[_free("distance", frame)] = distances.max(axis=1)
    if distances.shape[1] > 1:
        for name, values in zip(chosen["output"].to_numpy(), distances.T, strict=True):
            frame[_free(f"distance_{name}", frame)] = values
    return frame


def _summary(store: Store) -> Frames:
    summary = _group(store, "summary", "It is made when the design's runs are done.")
    table, times = store.runs(), summary["time"].to_numpy()
    for first in range(0, summary.sizes["point"], POINTS_AT_ONCE):
        part = summary.isel(point=slice(first, first + POINTS_AT_ONCE))
        points = pd.DataFrame(part["x"].to_numpy(), columns=table.parameters)
        points.insert(0, _free("point", points), first + points.index)
        points[_free("count", points)] = part["count"].to_numpy()
        for output in table.outputs:
            frame = points.loc[points.index.repeat(len(times))].copy()
            frame[_free("output", frame)] = output
            frame["time"] = np.tile(times, len(points))
            for name in ("mean", "variance", "skewness", "kurtosis"):
                frame[_free(name, frame)] = part[f"{output}_{name}"].to_numpy().ravel()
            quantiles = part[f"{output}_quantile"].to_numpy()
            for k, level in enumerate(part["quantile"].to_numpy()):
                frame[_free(f"q{level:g}", frame)] = quantiles[:, k].ravel()
            yield frame


def _posterior(store: Store) -> Frames:
    posterior = _group(store, "posterior", 'The methods "quantile" and "dynamic" give one.')
    scalars = [name for name, values in posterior.items() if values.dims == ("chain", "draw")]
    yield posterior[scalars].to_dataframe().reset_index()


def _region(store: Store) -> Frames:
    history = _group(store, "history", 'The method "history" gives a region.')
    yield pd.DataFrame(history["x"].to_numpy(), columns=history["parameter"].to_numpy())


def _sobol(store: Store) -> Frames:
    _group(store, "surfaces", 'The method "surface" gives Sobol indices.')
    for name, surface in store.tree()["surfaces"].children.items():
        for index in ("first_order", "total"):
            low, value, high = surface[f"sobol_{index}"].to_numpy()
            labels = {"summary": name, "parameter": surface["parameter"].to_numpy(), "index": index}
            yield pd.DataFrame(labels | {"value": value, "low": low, "high": high})


TABLES: dict[str, Callable[[Store], Frames]] = {
    "runs": _runs,
    "matches": _matches,
    "pareto": _pareto,
    "summary": _summary,
    "failures": _failures,
    "posterior": _posterior,
    "region": _region,
    "sobol": _sobol,
    "forecast": lambda store: Forecast.of(store).frames(),
    "forecast-quantiles": lambda store: Forecast.of(store).quantile_frames(HUB_LEVELS),
    "forecast-summary": lambda store: iter([Forecast.of(store).summary()]),
    "backtest": lambda store: iter([stored_scores(store)]),
    "hubverse": lambda store: hubverse.model_output(Forecast.of(store), Console().warn),
}


def _group(store: Store, name: str, hint: str) -> xr.Dataset:
    if not store.has(name):
        raise InputError(f'{store.path} has no "{name}" yet. {hint}')
    return store.open(name)


def _jobs(table: RunTable, runs: RunIds) -> pd.DataFrame:
    parameters = dict(zip(table.parameters, table.x[runs].T, strict=True))
    return pd.DataFrame({"run": runs, "seed": table.seed[runs], **parameters})


def _free(name: str, frame: pd.DataFrame) -> str:
    """A column name that overwrites no parameter of the user's."""
    return _free(f"{name}_", frame) if name in frame else name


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

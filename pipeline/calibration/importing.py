"""Bringing runs that were done elsewhere into the store."""

from __future__ import annotations

import numpy as np

from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import FinishedRuns, Jobs, RunIds, Seeds, Status, fingerprints
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.store.table import RunWriter
from trajecta.pipeline.tables import ImportedRuns

_NEW_STORE = 'Name a new store for the corrected runs, as in store = "other.zarr".'


def import_runs(study: Study, imported: ImportedRuns, table: RunWriter, console: Console) -> None:
    """Store the runs of the file that the store lacks. So a file may grow, wave by wave."""
    file = study.settings.simulator.runs
    seeds = _labels(imported) if imported.seeds is None else imported.seeds
    keys, stored = fingerprints(imported.x, seeds), fingerprints(table.x, table.seed)
    if len(np.unique(keys)) < len(keys):
        raise InputError(
            f"simulator.runs: {file} has two runs with the same parameters and seed. Remove the "
            "repeat, or the seed column if it holds no seeds."
        )
    absent = ~np.isin(stored, keys) & (table.status == Status.DONE)
    if (
        imported.seeds is None
        and np.isin(fingerprints(table.x[absent]), fingerprints(imported.x)).any()
    ):
        raise InputError(
            f"simulator.runs: {file} has other values for points in the store. {_NEW_STORE}"
        )
    if absent.any():
        console.warn(
            f"The store keeps {counted(int(absent.sum()), 'run')} that {file} does not have. "
            "To leave them out, name a new store."
        )
    if fault := study.space.first_fault(imported.x):
        console.warn(f"In {file}, {fault}. Such runs are used, but results stay within the ranges.")

    table.retry_failed()
    table.plan(Jobs(imported.x, seeds))
    stored = fingerprints(table.x, table.seed)
    order = np.argsort(keys)
    row_of = order[np.searchsorted(keys, stored, sorter=order).clip(max=len(keys) - 1)]
    in_file = keys[row_of] == stored
    for runs in table.blocks(np.flatnonzero(in_file & (table.status == Status.DONE))):
        for name, values in imported.values.items():
            if not np.array_equal(table.trajectories(name, runs), values[row_of[runs]]):
                raise InputError(
                    f"simulator.runs: {file} has other {name} than the store for the same "
                    f"runs. {_NEW_STORE}"
                )
    for runs in table.blocks(table.having(Status.PLANNED)):
        table.record([_results(imported, runs, row_of[runs], in_file[runs])])


def _labels(imported: ImportedRuns) -> Seeds:
    """Stand-ins for seeds, which stay the same when the file is sorted or added to."""
    content = fingerprints(imported.x, *imported.values.values())
    order = np.argsort(content, kind="stable")
    repeat = np.empty(len(content), np.int64)
    repeat[order] = np.arange(len(content)) - np.searchsorted(content[order], content[order])
    # 52 bits, so that they survive being read as floats.
    return (fingerprints(content.view(np.int64), repeat) >> np.uint64(12)).astype(np.int64)


def _results(
    imported: ImportedRuns, runs: RunIds, rows: RunIds, in_file: np.ndarray
) -> FinishedRuns:
    values = {name: each[rows] for name, each in imported.values.items()}
    whole = in_file & np.all([np.isfinite(each).all(axis=1) for each in values.values()], axis=0)
    for each in values.values():
        each[~whole] = np.nan
    unknown = np.full(len(runs), np.nan)
    errors = np.where(whole, "", "The file lacks some of this run's values.").tolist()
    return FinishedRuns(runs, unknown, unknown, "", errors, values)

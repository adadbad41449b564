"""A small store, filled as a driver would fill it."""

import numpy as np
import xarray as xr

from tests.campaigns import read_group
from trajecta.pipeline.core.runs import FinishedRuns, Jobs, Status
from trajecta.pipeline.store.writer import StoreWriter, create_store, locked

TIMES = np.arange(300.0)  # 256 runs to a chunk


def truth(seeds):
    return seeds[:, None] + TIMES


def fill(path, count):
    """Bring a store to ``count`` runs, and give the notes on repairs."""
    with locked(path) as lock:
        return fill_under(lock, count)


def fill_under(lock, count):
    if not lock.store.exists():
        create_store(lock, {}, parameters=["a"], times=TIMES, outputs={"y": "new", "z": "new"})
    store = StoreWriter(lock)
    table, notes = store.run_writer()
    table.plan(Jobs(np.arange(count)[:, None] / 7, np.arange(count)))
    for runs in table.blocks(table.having(Status.PLANNED)):
        values = {"y": truth(table.seed[runs]), "z": -truth(table.seed[runs])}
        table.record([FinishedRuns(runs, runs * 1.0, runs * 1.0, "w", [""] * len(runs), values)])
    store.save("results/latest", xr.Dataset({"count": count}, coords={"name": ["é"]}))
    table.trim()
    return notes


def assert_true(path, at_least):
    runs = read_group(path)
    done = runs.isel(run=runs["status"].values == 2)
    assert done.sizes["run"] >= at_least
    np.testing.assert_array_equal(done["seed"], done["run"])
    np.testing.assert_array_equal(done["y"], truth(done["seed"].values))
    np.testing.assert_array_equal(done["z"], -done["y"])
    return done.sizes["run"]

"""Pictures of a spatial simulator's grid, stored so that the report needs no simulator."""

from __future__ import annotations

import numpy as np

from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.store.table import RunTable
from trajecta.pipeline.store.writer import StoreWriter
from trajecta.simulators.model import Model

GROUP = "snapshots"
STATE = "infected"
PICTURES = 4
MOST_CANDIDATES = 500


def save_snapshots(study: Study, writer: StoreWriter, table: RunTable) -> None:
    """Of the outbreaks with the earliest, a middling and the latest peak, if there is a grid."""
    import xarray as xr

    simulator, done = study.simulator, table.having(Status.DONE)[:MOST_CANDIDATES]
    if not (isinstance(simulator, Model) and simulator.pictures and (model := study.model)):
        return
    if STATE not in table.outputs or writer.attributes(GROUP).get("runs", 0) == len(done):
        return
    curves = table.trajectories(STATE, done)
    outbreaks = np.flatnonzero(curves.max(axis=1) >= curves.max() / 10)
    ranked = outbreaks[np.argsort(curves[outbreaks].argmax(axis=1), kind="stable")]
    shown = list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]].tolist()))
    places = np.linspace(0, curves[shown].argmax(axis=1).max(), PICTURES + 1)[1:]
    times = table.times[np.unique(places.round().astype(np.intp))]
    pictures = [
        simulator.pictures(model.params(table.x[run].tolist()), int(table.seed[run]), times)[STATE]
        for run in done[shown]
    ]
    if len({each.shape for each in pictures}) == 1:  # The grid's size may be calibrated.
        snapshots = xr.Dataset(
            {STATE: (("run", "time", "row", "column"), np.stack(pictures))},
            coords={"run": done[shown], "time": times},
            attrs={"runs": len(done)},
        )
        writer.save(GROUP, snapshots)

"""How busy the search keeps 32 workers, and how many workers one driver could feed.

The simulator sleeps, so that two cores can stand in for 32. The workers, the store and the
emulator are the real ones.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from trajecta.pipeline import Campaign
from trajecta.pipeline.methods import METHODS
from trajecta.pipeline.methods.search import Search
from trajecta.pipeline.runs import PROPOSED, Array, Jobs, Status
from trajecta.pipeline.study import Study
from trajecta.pipeline.workspace import Workspace

SLOTS = 32
MEAN_SECONDS = 5.0
DESIGN = {"points": 16, "replicates": 4}
TIMES = np.array([20.0, 40.0, 60.0, 80.0, 100.0])


def outbreak(params: Mapping[str, float], seed: int, times: Array) -> dict[str, Array]:
    """A noisy logistic curve, after a sleep of between 2/11 and 20/11 of ``mean_seconds``."""
    wait = np.random.default_rng([seed, int(1e9 * params["rate"])]).uniform(2 / 11, 20 / 11)
    time.sleep(wait * params["mean_seconds"])
    noise = np.random.default_rng(seed).normal(0, 0.2, len(times)).cumsum()
    curve = params["size"] / (1 + np.exp(-params["rate"] * (times - params["peak"])))
    return {"cases": curve * np.exp(noise)}


class BatchSearch(Search):
    """The baseline: the same search, but a batch is proposed only when the last has finished."""

    def __init__(self, study: Study, workspace: Workspace) -> None:
        super().__init__(study, workspace)
        self.table, self.nothing = workspace.runs, study.no_jobs()

    def ask(self, free: int) -> Jobs:
        return self.nothing if self.table.count(Status.PLANNED) else super().ask(free)


@dataclass(frozen=True)
class Measured:
    proposals: int
    seconds: float
    busy: float
    busy_overall: float


def measure(method: str, *, proposals: int, mean_seconds: float) -> Measured:
    """The search lasts from the start of the design's last run to the start of its own last.

    Before that the workers are starting, and after it the budget leaves nothing to propose.
    """
    truth = {"rate": 0.11, "peak": 52, "size": 9000, "mean_seconds": 0}
    observed = outbreak(truth, 2020, TIMES)["cases"]
    with tempfile.TemporaryDirectory() as folder:
        campaign = Campaign(
            store=Path(folder) / "sleep.zarr",
            simulator={
                "function": outbreak,
                "outputs": {"cases": "level"},
                "times": TIMES.tolist(),
                "fixed": {"mean_seconds": mean_seconds},
            },
            parameters={"rate": (0.05, 0.2), "peak": (30, 70), "size": (2000, 20000)},
            observations={"cases": {"times": TIMES, "values": observed, "kind": "level"}},
            design=DESIGN,
            method={"name": method, "runs": DESIGN["points"] * DESIGN["replicates"] + proposals},
            cluster={"workers": SLOTS, "dashboard": 0},
        )
        runs = campaign.run(quiet=True)["runs"].to_dataset().load()
    assert (runs["status"] == Status.DONE).all()
    started, proposed = runs["started"].values, runs["stage"].values == PROPOSED
    ended = started + runs["duration"].values

    def busy(begin: float, end: float) -> float:
        worked = ended.clip(begin, end) - started.clip(begin, end)
        return float(worked.sum() / (SLOTS * (end - begin)))

    begin, end = started[~proposed].max(), started.max()
    return Measured(
        int((started[proposed] > begin).sum()),
        float(end - begin),
        busy(begin, end),
        busy(started.min(), ended.max()),
    )


def main() -> None:
    METHODS["batches"] = f"{__name__}:BatchSearch"
    schedules = {
        "asynchronous (Trajecta)": measure("search", proposals=320, mean_seconds=MEAN_SECONDS),
        "batch-synchronous": measure("batches", proposals=128, mean_seconds=MEAN_SECONDS),
    }
    print_table(
        [f"{SLOTS} slots", "proposals", "busy during the search", "busy, first run to last"],
        [
            (name, each.proposals, f"{each.busy:.1%}", f"{each.busy_overall:.1%}")
            for name, each in schedules.items()
        ],
    )
    # With runs that take no time, the driver is all that holds the search back.
    flat_out = measure("search", proposals=640, mean_seconds=0)
    rate = flat_out.proposals / flat_out.seconds
    print_table(
        ["proposals per second", "most workers fed, 5 s runs", "1 min runs"],
        [(f"{rate:.0f}", f"{rate * MEAN_SECONDS:,.0f}", f"{rate * 60:,.0f}")],
    )


if __name__ == "__main__":
    main()

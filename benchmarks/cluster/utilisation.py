"""How busy the search keeps 32 workers.

The simulator sleeps, so that two cores can stand in for 32. The workers, the store and the
emulator are the real ones.
"""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.cluster.sleeper import sleepy_campaign
from benchmarks.common import print_table
from trajecta.pipeline.core.runs import PROPOSED, Jobs, Status
from trajecta.pipeline.methods import register_method
from trajecta.pipeline.methods.search import TrajectorySearch

SLOTS = 32
MEAN_SECONDS = 5.0
DESIGN = {"points": 16, "replicates": 4}


class BatchSearch(TrajectorySearch):
    """The baseline: the same search, but a batch is proposed only when the last has finished."""

    def ask(self, free: int) -> Jobs:
        return self.study.no_jobs() if self.view.runs.count(Status.PLANNED) else super().ask(free)


@dataclass(frozen=True)
class Measured:
    proposals: int
    busy: float
    busy_overall: float


def measure(method: str, *, proposals: int) -> Measured:
    """The search lasts from the start of the design's last run to the start of its own last.

    Before that the workers are starting, and after it the budget leaves nothing to propose.
    """
    with tempfile.TemporaryDirectory() as folder:
        campaign = sleepy_campaign(
            Path(folder) / "sleep.zarr",
            slots=SLOTS,
            mean_seconds=MEAN_SECONDS,
            design=DESIGN,
            method={"name": method, "runs": DESIGN["points"] * DESIGN["replicates"] + proposals},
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
        busy(begin, end),
        busy(started.min(), ended.max()),
    )


def main() -> None:
    register_method("batches", BatchSearch)
    schedules = {
        "asynchronous (Trajecta)": measure("search", proposals=320),
        "batch-synchronous": measure("batches", proposals=128),
    }
    print_table(
        [f"{SLOTS} slots", "proposals", "busy during the search", "busy, first run to last"],
        [
            (name, each.proposals, f"{each.busy:.1%}", f"{each.busy_overall:.1%}")
            for name, each in schedules.items()
        ],
    )


if __name__ == "__main__":
    main()

"""One timed search, by whichever release of Trajecta is first on the path. Prints JSON.

Arguments: the slots, the runs, the mean seconds of a run, and "light" or "real" workers.
"""

from __future__ import annotations

import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cluster.sleeper import sleepy_campaign
from trajecta import cluster
from trajecta.cluster import local

CONNECT = cluster.connect


@contextlib.contextmanager
def once_all_have_come(settings: cluster.ClusterSettings, **options: Any) -> Iterator[cluster.Pool]:
    """Workers that were still starting would take this machine's cores from the driver."""
    with CONNECT(settings, **options) as pool:
        while pool.slots() < settings.workers:
            pool.poll()
            time.sleep(0.2)
        yield pool


def main() -> None:
    cluster.connect = once_all_have_come
    slots, budget, mean_seconds = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
    if sys.argv[4] == "light":
        light = [sys.executable, "-m", "benchmarks.cluster.light_workers"]
        local.group_command = lambda address, workers, **_: [*light, address, str(workers)]
        local.crew_command = local.group_command  # its name in release 0.1.0
    with tempfile.TemporaryDirectory() as folder:
        campaign = sleepy_campaign(
            Path(folder) / "sleep.zarr",
            slots=slots,
            mean_seconds=mean_seconds,
            method={"name": "search", "runs": budget},
        )
        began, cpu = time.perf_counter(), time.process_time()
        runs = campaign.run(quiet=True)["runs"].to_dataset().load()
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        status = campaign.status()
    assert status.done == budget
    started = runs["started"].values
    figures = {
        "rate": budget / float((started + runs["duration"].values).max() - started.min()),
        "steady": budget / 2 / float(np.ptp(np.quantile(started, [0.4, 0.9]))),
        "seconds": seconds,
        "cpu": cpu,
        "workers": len(status.workers),
        "seeds": status.distinct_seeds,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()

"""An ensemble's throughput beside bare loops, and how its time, memory and files grow.

python -m benchmarks.ensemble throughput   100,000 runs of chicago_seir on two workers
python -m benchmarks.ensemble million      up to 1,000,000 runs of a trivial model
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from benchmarks.common import print_table
from trajecta.simulators import builtin

TIMES = np.arange(101.0)
RANGES = {
    "transmission": (0.7, 1.4),
    "rate_asymptomatic": (0.067, 0.147),
    "rate_presymptomatic": (0.111, 0.206),
}
REPLICATES = 100
SPAWN = multiprocessing.get_context("spawn")


@dataclass(frozen=True)
class Measured:
    seconds: float
    driver_megabytes: float
    worker_megabytes: float
    stored_megabytes: float
    files_per_output: int


def line(params: Mapping[str, float], seed: int, times: NDArray[np.float64]) -> dict[str, Any]:
    return {"y": np.floor(100 * params["transmission"] * times) + seed % 1000}


def bare_loop(runs: int) -> float:
    """The seconds to call the simulator, keeping nothing, with start-up left out."""
    simulator, rng = builtin("chicago_seir"), np.random.default_rng(0)
    columns = [rng.uniform(*ends, size=runs).tolist() for ends in RANGES.values()]
    simulator({}, 0, TIMES)
    began = time.perf_counter()
    for seed, x in enumerate(zip(*columns, strict=True)):
        simulator(dict(zip(RANGES, x, strict=True)), seed, TIMES)
    return time.perf_counter() - began


def campaign(simulator: Mapping[str, Any], runs: int) -> Measured:
    """A whole campaign: starting the workers, the design, the runs, the store and the summary."""
    from trajecta.pipeline import Campaign

    peak, finished = [0], threading.Event()

    def watch_workers() -> None:
        while not finished.wait(1):
            for child in psutil.Process().children():
                peak.append(child.memory_info().rss if child.is_running() else 0)

    with tempfile.TemporaryDirectory() as folder:
        threading.Thread(target=watch_workers, daemon=True).start()
        began = time.perf_counter()
        tree = Campaign(
            directory=folder,
            simulator={**simulator, "times": TIMES},
            parameters=RANGES,
            design={"points": runs // REPLICATES, "replicates": REPLICATES},
            cluster={"workers": 2, "dashboard": 0},
        ).run(quiet=True)
        seconds = time.perf_counter() - began
        finished.set()
        if tree["summary"]["count"].sum() != runs:
            raise RuntimeError("Some runs are missing from the summary.")
        outputs = list(tree["runs"].attrs["outputs"])
        files = Path(folder, "campaign.zarr").glob(f"*/{outputs[0]}*/*")
        driver = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        stored = 8e-6 * runs * len(outputs) * len(TIMES)
        return Measured(seconds, driver, max(peak) / 1e6, stored, len(list(files)))


def apart(simulator: Mapping[str, Any], runs: int) -> Measured:
    """A campaign in a process of its own, whose peak memory is then the driver's."""
    with ProcessPoolExecutor(1, mp_context=SPAWN) as pool:
        return pool.submit(campaign, simulator, runs).result()


def print_growth(results: Mapping[int, Measured]) -> None:
    rows = []
    for runs, result in results.items():
        figures = (result.stored_megabytes, result.driver_megabytes, result.worker_megabytes)
        sizes_shown = [f"{figure:,.0f}" for figure in figures]
        rows.append([f"{runs:,}", f"{result.seconds:.1f}", *sizes_shown, result.files_per_output])
    header = ["Runs", "Seconds", "Trajectories, MB", "Driver's peak, MB", "A worker's peak, MB"]
    print_table([*header, "Files per output"], rows)


def throughput(runs: int = 100_000, rounds: int = 3) -> None:
    """The two take turns, since a shared machine's speed drifts."""
    simulator, bare, ours = {"model": "chicago_seir"}, [], []
    for _ in range(rounds):
        with ProcessPoolExecutor(2, mp_context=SPAWN) as pool:
            bare.append(max(pool.map(bare_loop, [runs // 2] * 2)))
        ours.append(apart(simulator, runs))
    seconds = [each.seconds for each in ours]
    print_table(
        ["", "Seconds, each round", "Runs a second", "Share"],
        [
            [
                name,
                ", ".join(f"{each:.1f}" for each in times),
                f"{rounds * runs / sum(times):,.0f}",
                f"{sum(bare) / sum(times):.0%}",
            ]
            for name, times in (("Two bare loops", bare), ("Trajecta, two workers", seconds))
        ],
    )
    print_growth({runs // 4: apart(simulator, runs // 4), runs: ours[-1]})


def million() -> None:
    simulator = {"function": line, "outputs": {"y": "level"}}
    print_growth({runs: apart(simulator, runs) for runs in (250_000, 500_000, 1_000_000)})


if __name__ == "__main__":
    for study in sys.argv[1:] or ["throughput", "million"]:
        {"throughput": throughput, "million": million}[study]()

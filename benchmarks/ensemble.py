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


def growth(simulator: Mapping[str, Any], sizes: list[int]) -> Measured:
    """Print a row per size, each from a process of its own, and give the last."""
    rows = []
    for runs in sizes:
        with ProcessPoolExecutor(1, mp_context=SPAWN) as pool:
            result = pool.submit(campaign, simulator, runs).result()
        figures = (result.stored_megabytes, result.driver_megabytes, result.worker_megabytes)
        sizes_shown = [f"{figure:,.0f}" for figure in figures]
        rows.append([f"{runs:,}", f"{result.seconds:.1f}", *sizes_shown, result.files_per_output])
    header = ["Runs", "Seconds", "Trajectories, MB", "Driver's peak, MB", "A worker's peak, MB"]
    print_table([*header, "Files per output"], rows)
    return result


def throughput(runs: int = 100_000) -> None:
    with ProcessPoolExecutor(2, mp_context=SPAWN) as pool:
        bare = max(pool.map(bare_loop, [runs // 2] * 2))
    ours = growth({"model": "chicago_seir"}, [runs // 4, runs]).seconds
    print_table(
        ["", "Seconds", "Runs a second", "Share"],
        [
            [name, f"{seconds:.1f}", f"{runs / seconds:,.0f}", f"{bare / seconds:.0%}"]
            for name, seconds in (("Two bare loops", bare), ("Trajecta, two workers", ours))
        ],
    )


def million() -> None:
    growth({"function": line, "outputs": {"y": "level"}}, [250_000, 500_000, 1_000_000])


if __name__ == "__main__":
    for study in sys.argv[1:] or ["throughput", "million"]:
        {"throughput": throughput, "million": million}[study]()

"""Time and peak memory of importing 1 and 10 million rows of long-form runs.

Each file is read in a fresh process, so that the peak is that read's alone.
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.common import print_table
from trajecta.pipeline.tables import read_runs

TIMES = 100
RUNS_PER_BATCH = 10_000
PARAMETERS = ("transmission", "recovery", "waning")
OUTPUTS = ("cases", "prevalence")


def batch(first_run: int) -> pa.Table:
    """A million rows: one output of counts, and one of floats that never repeat."""
    generator = np.random.default_rng(first_run)
    per_run = {
        "run": first_run + np.arange(RUNS_PER_BATCH),
        "seed": generator.integers(2**31, size=RUNS_PER_BATCH),
        **{name: generator.random(RUNS_PER_BATCH) for name in PARAMETERS},
    }
    return pa.table(
        {
            **{name: np.repeat(values, TIMES) for name, values in per_run.items()},
            "time": np.tile(np.arange(TIMES), RUNS_PER_BATCH),
            "cases": generator.poisson(50, (RUNS_PER_BATCH, TIMES)).cumsum(axis=1).ravel(),
            "prevalence": generator.random(RUNS_PER_BATCH * TIMES),
        }
    )


def write(path: Path, millions: int) -> int:
    """Write the file, and return the sum of its cases."""
    writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    total = 0
    with writer(path, batch(0).schema) as file:
        for million in range(millions):
            rows = batch(million * RUNS_PER_BATCH)
            file.write_table(rows)
            total += int(rows["cases"].to_numpy().sum())
    return total


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def measure(path: Path, total: int) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and the process's peak memory."""
    wall, cpu = time.perf_counter(), time.process_time()
    runs = read_runs(path, parameters=PARAMETERS, outputs=OUTPUTS, start=None, key="runs")
    figures = time.perf_counter() - wall, time.process_time() - cpu, peak_megabytes()
    if runs.values["cases"].sum() != total or runs.warnings:
        raise RuntimeError(f"{path.name} did not read back as it was written")
    return figures


def main() -> None:
    rows = []
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh,
    ):
        for kind in ("CSV", "Parquet"):
            for millions in (1, 10):
                path = Path(folder, f"runs.{kind.lower()}")
                total = fresh.submit(write, path, millions).result()
                wall, cpu, peak = fresh.submit(measure, path, total).result()
                size = path.stat().st_size / 1e6
                figures = f"{size:,.0f}", f"{wall:.1f}", f"{cpu:.1f}", f"{peak:,.0f}"
                rows.append((kind, f"{millions * 10**6:,}", *figures))
    print_table(["Format", "Rows", "File (MB)", "Wall (s)", "CPU (s)", "Peak memory (MB)"], rows)


if __name__ == "__main__":
    main()

"""The quantile calibration paper's ensemble, 100 points x 100 replicates of ``ebola_abm`` over the
whole of Liberia, as one campaign on two workers.

    python -m benchmarks.ebola_campaign [--replicates 100]
"""

from __future__ import annotations

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import xarray as xr

from benchmarks.common import print_table

CAMPAIGN = """
[simulator]
model = "ebola_abm"

[parameters]
transmissibility = { low = 3e-5, high = 8e-5 }
initial_infected = { low = 1, high = 20, integer = true }
hospital_delay = { low = 2, high = 10, integer = true }
hospital_infectiousness = { low = 0.1, high = 0.8 }
travel = { low = 0, high = 2 }

[design]
kind = "symmetric"
points = 100

[method]
name = "ensemble"

[cluster]
workers = 2
dashboard = 0
"""


def resident_bytes(driver: psutil.Process) -> int:
    """The memory of the driver and all its descendants. Shared libraries count once for each."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in [driver, *driver.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = f"design.replicates={parser.parse_args().replicates}"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "ebola.toml"
        file.write_text(CAMPAIGN)
        began, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "trajecta.pipeline.cli", "run", file, "--set", replicates]
        with subprocess.Popen(command, stdout=sys.stderr) as driver:
            while driver.poll() is None:
                peak = max(peak, resident_bytes(psutil.Process(driver.pid)))
                time.sleep(0.2)
        seconds = time.perf_counter() - began
        if driver.returncode:
            sys.exit(driver.returncode)
        runs = xr.open_zarr(file.with_suffix(".zarr"), group="runs", chunks=None)
        cases = runs["cases"].values[runs["status"].values == 2, -1]
    print_table(
        ["Runs done", "Cases simulated", "Time", "Peak memory, all processes"],
        [(f"{len(cases):,}", f"{cases.sum():,.0f}", f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB")],
    )


if __name__ == "__main__":
    main()

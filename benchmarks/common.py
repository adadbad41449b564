"""What the benchmarks share: real data, timing and tables."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def real_data(name: str) -> Path:
    """A file of real data, read in place. Without it the benchmark is skipped."""
    path = Path(os.environ.get("TRAJECTA_DATA", SHARED_DATA)) / name
    if not path.exists():
        print(f"Skipped: {name} is not distributed with Trajecta; set TRAJECTA_DATA to its folder.")
        sys.exit(0)
    return path


def best_seconds(work: Callable[[], object], *, repeats: int = 3) -> float:
    """The shortest wall time of several calls."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(str(cell) for cell in row) + " |")
    print(flush=True)


def mean_and_error(values: ArrayLike, *, digits: int) -> str:
    """The mean of independent values, with its standard error."""
    sample = np.asarray(values, dtype=np.float64)
    return f"{sample.mean():.{digits}f} ± {sample.std(ddof=1) / len(sample) ** 0.5:.{digits}f}"

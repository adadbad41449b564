"""The sampler on regions of known volume, each about a millionth of the space.

python -m benchmarks.history.regions
"""

from __future__ import annotations

import math

import numpy as np

from benchmarks.common import print_table
from trajecta.emulators.gp import Array
from trajecta.emulators.history import Region, narrow
from trajecta.emulators.history.region import Implausibility

REPEATS = 8


def radius(x: Array, centre: float) -> Array:
    return np.asarray(np.linalg.norm(x - centre, axis=1))


# Inputs, a function that is at most 1 inside, and the exact volume.
SHAPES: dict[str, tuple[int, Implausibility, float]] = {
    "Ball, 3 inputs": (3, lambda x: radius(x, 0.3) / 0.0062, 4 / 3 * math.pi * 0.0062**3),
    "Ball, 10 inputs": (10, lambda x: radius(x, 0.4) / 0.23, math.pi**5 / 120 * 0.23**10),
    "Thin ring, 2 inputs": (
        2,
        lambda x: abs(radius(x, 0.5) - 0.3) / 2.6e-7,
        1.2 * math.pi * 2.6e-7,
    ),
    "Two balls, 3 inputs": (
        3,
        lambda x: np.minimum(radius(x, 0.3) / 0.006, radius(x, 0.8) / 0.003),
        4 / 3 * math.pi * (0.006**3 + 0.003**3),
    ),
}


def main() -> None:
    rng, rows = np.random.default_rng(3), []
    for name, (inputs, function, exact) in SHAPES.items():
        ratios = [
            narrow(Region.cube(inputs, 10_000, rng), function, cutoff=1, size=2000, rng=rng).volume
            / exact
            for _ in range(REPEATS)
        ]
        span = f"{np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        rows.append([name, f"{exact:.2g}", span])
    print_table(["Region", "Volume", f"Estimate / exact: mean (range) of {REPEATS}"], rows)


if __name__ == "__main__":
    main()

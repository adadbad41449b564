"""Whether three waves keep the true point, and how much of the space they leave.

    python -m benchmarks.history.waves [--truths 50]

Each truth is one SIRS run at a random point, seen with 10% error. A wave is 30 points x 20 runs.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np

from benchmarks.common import print_table
from benchmarks.history.problems import SIRS, takes_off
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.history import (
    Criteria,
    OutputTarget,
    Region,
    TrainingRuns,
    Wave,
    fit_wave,
    last_implausibility,
    narrow,
    thin,
    usual_cutoff,
    waves_passed,
)

WAVES, POINTS, REPLICATES = 3, 30, 20


@dataclass(frozen=True)
class Outcome:
    took_off: bool
    kept: bool
    volumes: list[float]


def match(rng: np.random.Generator) -> Outcome:
    truth = rng.random((1, 3))
    run = SIRS.simulate(truth, rng)
    seen = rng.normal(run[0], 0.1 * run[0]).round()
    cutoff = usual_cutoff(len(seen), nth=1)
    criteria = Criteria([OutputTarget(value, value, max(0.1 * value, 1)) for value in seen], cutoff)
    region, design = Region.cube(3, 4000, rng), maximin_latin_hypercube(POINTS, 3, rng)
    x, y, volumes = np.empty((0, 3)), np.empty((0, 6)), [0.0] * WAVES
    waves: list[Wave] = []
    for number in range(WAVES):
        new = SIRS.runs(design, REPLICATES, rng)
        x, y = np.vstack([x, new.x]), np.vstack([y, new.y])
        waves.append(fit_wave(TrainingRuns.of(x, y), criteria, earlier=waves))
        region = narrow(region, last_implausibility(waves), cutoff=cutoff, size=500, rng=rng)
        if region.empty:
            break
        volumes[number], design = region.volume, thin(region.points, POINTS, existing=x)
    return Outcome(bool(takes_off(run)[0]), waves_passed(waves, truth)[0] == WAVES, volumes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=50)
    outcomes = [match(np.random.default_rng([7, k])) for k in range(parser.parse_args().truths)]
    groups = {
        "All": outcomes,
        "Took off": [each for each in outcomes if each.took_off],
        "Died out": [each for each in outcomes if not each.took_off],
    }
    print_table(
        ["Truths", "True point kept", *(f"Median volume, wave {k + 1}" for k in range(WAVES))],
        [
            [name, f"{sum(each.kept for each in group)} of {len(group)}"]
            + [f"{volume:.1%}" for volume in np.median([each.volumes for each in group], axis=0)]
            for name, group in groups.items()
            if group
        ],
    )


if __name__ == "__main__":
    main()

"""Whether the quantile emulator's intervals cover at 20 designs held out of the authors' 100.

python -m benchmarks.bayesian.held_out
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from benchmarks.bayesian.problems import EBOLA, ebola_ensemble
from benchmarks.common import print_table
from trajecta.emulators.calibration import Summaries
from trajecta.emulators.quantile import QuantileEmulator

HELD_OUT = 20
RANDOM_SPLITS = 10


def score(ensemble: Summaries, held: NDArray[np.bool_]) -> tuple[float, float, float]:
    """The share inside the 90% intervals without and with the widening, and the MSE."""
    fitted = QuantileEmulator.fit(ensemble[~held], EBOLA, rng=np.random.default_rng(0))
    mean, variance = fitted.moments(ensemble.x[held])
    sd, truth = np.sqrt(variance), ensemble.curves[held]
    bands = EBOLA.band(mean, sd / fitted.widening[:, None]), EBOLA.band(mean, sd)
    plain, widened = (float(np.mean((b.low <= truth) & (truth <= b.high))) for b in bands)
    return plain, widened, float(np.mean(np.log(bands[1].value / truth) ** 2))


def main() -> None:
    ensemble, index = ebola_ensemble(), np.arange(100)
    splits = {"the last 20": index >= 100 - HELD_OUT, "every fifth": index % 5 == 0}
    for seed in range(RANDOM_SPLITS):
        splits[f"random, seed {seed}"] = np.random.default_rng(seed).permutation(index) < HELD_OUT
    scores = {name: score(ensemble, held) for name, held in splits.items()}
    scores["all"] = tuple(np.mean(list(scores.values()), axis=0))
    print_table(
        ["Held out", "90% intervals cover, not widened", "As given", "RMSE"],
        [
            [name, f"{plain:.1%}", f"{widened:.1%}", f"{squares**0.5:.3f}"]
            for name, (plain, widened, squares) in scores.items()
        ],
    )


if __name__ == "__main__":
    main()

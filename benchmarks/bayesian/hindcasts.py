"""Whether the quantile method's forecasts cover, when the epidemic is a run of the simulator.

python -m benchmarks.bayesian.hindcasts
"""

from __future__ import annotations

import numpy as np

from benchmarks.bayesian.problems import EBOLA, ebola_calibration, ebola_ensemble
from benchmarks.common import print_table
from trajecta.emulators.calibration import Style, Summaries
from trajecta.emulators.gp import Array
from trajecta.emulators.quantile import QuantileEmulator
from trajecta.emulators.sampling import sample
from trajecta.pipeline.observations.peaks import landmarks

WEEKS_SEEN = 20
TAKEN_OFF = 100
"""Nobody forecasts an outbreak that has fewer cases than this by then."""


def hindcast(
    emulator: QuantileEmulator, training: Summaries | None, run: Array, seed: int
) -> Array:
    """The truth, then the 5%, 50% and 95% points, of each landmark: ``(4, 3)``."""
    calibration = ebola_calibration(emulator, run[:WEEKS_SEEN], training)
    draws = sample(calibration.target, seed=seed, chains=1, draws=200, particles=200, tries=8)[0]
    x, own = calibration.split(draws)
    curves = calibration.evidence[0].curves(x, own, np.random.default_rng(seed)).epidemic
    found = np.array(list(landmarks(np.vstack([run, curves]), EBOLA.times, "cumulative").values()))
    return np.vstack([found[:, 0], np.quantile(found[:, 1:], [0.05, 0.5, 0.95], axis=1)])


def study(ensemble: Summaries, style: Style, *, scatter: bool) -> list[str]:
    """The first run of each point, forecast by an emulator that has not seen the point."""
    results = []
    for fold in range(5):
        held = np.arange(len(ensemble.x)) % 5 == fold
        rng = np.random.default_rng(fold)
        emulator = QuantileEmulator.fit(ensemble[~held], EBOLA, rng=rng, style=style)
        training = ensemble[~held] if scatter else None
        for point in np.flatnonzero(held).tolist():
            if (run := ensemble.runs[point][0])[WEEKS_SEEN - 1] >= TAKEN_OFF:
                results.append(hindcast(emulator, training, run, point))
    truth, low, median, high = np.moveaxis(np.array(results), 1, 0)
    return [
        style,
        str(scatter).lower(),
        str(len(results)),
        ", ".join(f"{each:.0%}" for each in np.mean((low <= truth) & (truth <= high), axis=0)),
        f"{np.median(high[:, 2] / low[:, 2]):.1f}",
        f"{np.median(np.abs(median[:, 2] / truth[:, 2] - 1)):.0%}",
    ]


def main() -> None:
    ensemble = ebola_ensemble()
    covered = "90% intervals cover: peak week, peak cases, total"
    print_table(
        [
            "Kernel",
            "Scatter",
            "Epidemics",
            covered,
            "Total: 95% over 5% point",
            "Total: median error",
        ],
        [study(ensemble, "adaptive", scatter=True), study(ensemble, "paper", scatter=False)],
    )


if __name__ == "__main__":
    main()

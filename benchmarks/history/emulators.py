"""The variance and multistate emulators, trained on hmer's files and on fresh sets like them.

python -m benchmarks.history.emulators [--sets 20]
"""

from __future__ import annotations

import argparse
import importlib.util
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.common import print_table
from benchmarks.history.problems import BIRTH_DEATH, SIRS, birth_death_moments, rmse, takes_off
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.gp import Array, Replicates
from trajecta.emulators.history import Criteria, TrainingRuns, fit_wave

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 2), axis=-1).reshape(-1, 2)
R50 = 5


def ours(runs: TrainingRuns) -> tuple[Array, Array]:
    statistics = fit_wave(runs, Criteria([])).emulators.statistics(GRID, 0)
    return statistics["mean"][0], statistics["variance"][0]


def hetgpy(runs: TrainingRuns) -> tuple[Array, Array]:
    from hetgpy import hetGP

    model = hetGP()
    model.mle(runs.x, runs.y[:, 0], covtype="Matern5_2", settings={"trace": -1})
    prediction = model.predict(GRID)
    return prediction["mean"], prediction["nugs"]


def birth_death_errors(
    fit: Callable[[TrainingRuns], tuple[Array, Array]], runs: TrainingRuns
) -> list[float]:
    return [rmse(*pair) for pair in zip(fit(runs), birth_death_moments(GRID), strict=True)]


def fresh_birth_death(rng: np.random.Generator) -> TrainingRuns:
    """The vignette's design: 100 runs at the corners and the centre, and 10 at 15 other points."""
    points = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]], rng.random((15, 2))])
    return BIRTH_DEATH.runs(0.0125 + 0.975 * points, [100] * 5 + [10] * 15, rng)


def sirs_predictions(training: TrainingRuns, points: Array) -> Array:
    statistics = fit_wave(training, Criteria([])).emulators.statistics(points, R50)
    return np.array([statistics["high_share"][0], statistics["high_mean"][0]])


def sirs_errors(training: TrainingRuns, validation: TrainingRuns) -> list[float]:
    """Of the take-off share, and of R50's take-off mean where 10 or more runs took off."""
    replicates, off = Replicates.of(validation.x), takes_off(validation.y).astype(float)
    share, mean = sirs_predictions(training, replicates.points)
    shares, totals = replicates.mean(off), replicates.mean(off * validation.y[:, R50])
    scored = np.round(shares * replicates.counts) >= 10
    return [rmse(share, shares), rmse(mean[scored], totals[scored] / shares[scored])]


def fresh_sirs(points: int, rng: np.random.Generator) -> TrainingRuns:
    return SIRS.runs(maximin_latin_hypercube(points, 3, rng), 100, rng)


def spread(errors: Sequence[Sequence[float]]) -> list[str]:
    quartiles = np.quantile(errors, [0.25, 0.5, 0.75], axis=0).T
    return [f"{middle:.3g} ({low:.3g} to {high:.3g})" for low, middle, high in quartiles]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20)
    sets, rng = parser.parse_args().sets, np.random.default_rng(2024)
    label = f"{sets} fresh sets: median (quartiles)"

    published = BIRTH_DEATH.read("hmer_birth_death_training.csv")
    fresh, rows = [fresh_birth_death(rng) for _ in range(sets)], []
    peers = {"hetgpy, Matérn 5/2": hetgpy} if importlib.util.find_spec("hetgpy") else {}
    for name, fit in ({"Trajecta": ours} | peers).items():
        rows.append(
            [name, "hmer's file", *(f"{e:.3g}" for e in birth_death_errors(fit, published))]
        )
        rows.append([name, label, *spread([birth_death_errors(fit, runs) for runs in fresh])])
    print_table(["Birth-death", "Trained on", "RMSE of the mean", "RMSE of the variance"], rows)

    training = SIRS.read("hmer_sirs_stochastic_training.csv")
    validation = SIRS.read("hmer_sirs_stochastic_validation.csv")
    errors = [sirs_errors(fresh_sirs(30, rng), fresh_sirs(20, rng)) for _ in range(sets)]
    print_table(
        ["SIRS, trained on", "RMSE of the take-off share", "RMSE of the take-off mean of R50"],
        [
            ["hmer's file", *(f"{error:.3g}" for error in sirs_errors(training, validation))],
            [label, *spread(errors)],
        ],
    )
    order = rng.permutation(len(training.x))
    shuffled = TrainingRuns.of(training.x[order], training.y[order])
    before, after = (sirs_predictions(runs, validation.x[::100]) for runs in (training, shuffled))
    print(f"Largest change on shuffling the runs: {np.abs(after - before).max():g}")


if __name__ == "__main__":
    main()

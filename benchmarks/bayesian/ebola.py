"""The quantile emulator on the ensemble of Fadikar et al., and the Ebola challenge.

python -m benchmarks.bayesian.ebola
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.bayesian.problems import EBOLA, challenge_counts, ebola_ensemble
from benchmarks.common import print_table, real_data
from trajecta.emulators.calibration import Style, Summaries
from trajecta.emulators.quantile import QuantileEmulator
from trajecta.pipeline import Campaign

WEEKS = (13, 20, 26, 35, 42)
PARAMETERS = {
    "theta1": {"low": 3e-5, "high": 8e-5},
    "theta2": {"low": 1, "high": 20, "integer": True},
    "theta3": {"low": 2, "high": 10, "integer": True},
    "theta4": {"low": 0.1, "high": 0.8},
    "theta5": {"low": 0, "high": 2},
}


def cross_validate(ensemble: Summaries, style: Style, folds: NDArray[np.int64]) -> list[str]:
    """Ten folds, each with its own basis and hyperparameters."""
    value, low, high = np.empty((3, *ensemble.curves.shape))
    for fold in range(10):
        held = folds == fold
        rng = np.random.default_rng(fold)
        emulator = QuantileEmulator.fit(ensemble[~held], EBOLA, rng=rng, style=style)
        mean, variance = emulator.moments(ensemble.x[held])
        band = EBOLA.band(mean, np.sqrt(variance))
        value[held], low[held], high[held] = band.value, band.low, band.high
    squares = np.log(value / ensemble.curves) ** 2
    return [
        f"{np.sqrt(squares.mean()):.3f}",
        ", ".join(f"{each:.2f}" for each in np.sqrt(squares.mean(axis=(0, 2)))),
        f"{np.mean((low <= ensemble.curves) & (ensemble.curves <= high)):.1%}",
        str(np.sum(np.diff(value, axis=1) < 0)),
    ]


def write_runs(path: Path) -> None:
    with np.load(real_data("ebola_abm_ensemble.npz")) as file:
        design, cases, weeks = file["design"], file["cumulative"], file["week"]
    table = pd.DataFrame(np.repeat(design, cases[0].size, axis=0), columns=list(PARAMETERS))
    run, week = np.divmod(np.arange(cases.size), len(weeks))
    table.assign(run=run, time=weeks[week], cases=cases.ravel()).to_parquet(path)


def challenge(folder: Path, style: Style) -> Iterator[list[str]]:
    """As a user would do it: imported runs, and one campaign to which data are added."""
    for week in WEEKS:
        seen = {"times": EBOLA.times[:week].tolist(), "values": challenge_counts()[:week].tolist()}
        tree = Campaign(
            directory=folder,
            simulator={"runs": "runs.parquet", "outputs": {"cases": "cumulative"}},
            parameters=PARAMETERS,
            observations={"cases": seen},
            method={"name": "quantile", "kernel": style, "scatter": style != "paper", "folds": 0},
            cluster={"workers": 2, "dashboard": 0},
        ).run(quiet=True)
        posterior, predictive = tree["posterior"].to_dataset(), tree["posterior_predictive"]
        landmarks = (predictive[f"cases_{name}"] for name in ("peak_time", "peak_size", "total"))
        intervals = (np.quantile(each, [0.5, 0.05, 0.95]) for each in landmarks)
        yield [
            style,
            str(week),
            *("{:,.0f} ({:,.0f} to {:,.0f})".format(*each) for each in intervals),
            f"{posterior.sizes['draw']:,}",
            f"{max(each.attrs['r_hat'] for each in posterior.values()):.4f}",
            f"{min(each.attrs['ess_bulk'] for each in posterior.values()):,.0f}",
        ]


def main() -> None:
    ensemble = ebola_ensemble()
    styles: tuple[Style, ...] = ("adaptive", "paper")
    by_index = np.arange(len(ensemble.x)) % 10
    splits = {"index mod 10": by_index, "random": np.random.default_rng(1).permutation(by_index)}
    print_table(
        ["Kernel", "Folds", "RMSE", "RMSE by quantile", "90% intervals cover", "Crossings"],
        [
            [style, name, *cross_validate(ensemble, style, folds)]
            for style in styles
            for name, folds in splits.items()
        ],
    )
    with tempfile.TemporaryDirectory() as folder:
        write_runs(Path(folder) / "runs.parquet")
        rows = [row for style in styles for row in challenge(Path(folder), style)]
    landmarks = ["Peak week", "Peak cases", "Total"]
    print_table(["Kernel", "Weeks seen", *landmarks, "Draws a chain", "R-hat", "Bulk ESS"], rows)


if __name__ == "__main__":
    main()

"""``ebola_abm`` beside the ensemble of the quantile calibration paper, over the paper's design.

    python -m benchmarks.ebola_comparison [--replicates 100] [--figure comparison.png]

The model's contact minutes and response were set using the even-numbered design points, so
agreement point by point is reported on the odd ones.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import print_table, real_data
from trajecta.simulators import builtin
from trajecta.simulators.base import Array

INPUTS = (
    "transmissibility",
    "initial_infected",
    "hospital_delay",
    "hospital_infectiousness",
    "travel",
)
WEEKS = np.arange(1, 57)


def ensemble(design: Array, replicates: int) -> Array:
    """Cumulative cases, (point, replicate, week)."""
    model = builtin("ebola_abm")
    cases = np.empty((len(design), replicates, len(WEEKS)))
    for point, replicate in np.ndindex(cases.shape[:2]):
        params = dict(zip(INPUTS, design[point], strict=True))
        cases[point, replicate] = model(params, 1000 * point + replicate, 7.0 * WEEKS)["cases"]
    return cases


def effects(design: Array, cases: Array) -> Array:
    """The change in the log upper quartile at week 20 across each input's range, by regression."""
    unit = (design - design.min(axis=0)) / np.ptp(design, axis=0)
    upper = np.log(np.quantile(cases[:, :, 19], 0.75, axis=1))
    return np.linalg.lstsq(np.column_stack([unit, np.ones(len(unit))]), upper)[0][:-1]


def describe(design: Array, cases: Array) -> dict[str, str]:
    def spread(values: Array) -> str:
        return " / ".join(f"{q:,.0f}" for q in np.quantile(values, [0.05, 0.5, 0.95]))

    small, large = cases[:, :, -1] < 100, cases[:, :, -1] > 1000
    peaks = 1.0 + np.diff(cases[large], prepend=0).argmax(axis=1)
    return {
        "Cases at week 20 (5 / 50 / 95%)": spread(cases[:, :, 19]),
        "Cases at week 56": spread(cases[:, :, 55]),
        "Peak week of runs above 1000 cases": spread(peaks),
        "Runs ending below 100 cases": f"{small.mean():.1%}",
        "Points with runs below 100 and above 1000": str((small.any(1) & large.any(1)).sum()),
        **{
            f"Effect of `{name}`": f"{effect:+.1f}"
            for name, effect in zip(INPUTS, effects(design, cases), strict=True)
        },
    }


def draw(theirs: Array, ours: Array, path: Path) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    fan, *scatters = figure.subplots(1, 3)
    for cases, label, colour in (
        (theirs, "Fadikar et al.", "#0072B2"),
        (ours, "ebola_abm", "#D55E00"),
    ):
        low, median, high = np.quantile(cases, [0.05, 0.5, 0.95], axis=(0, 1))
        fan.fill_between(WEEKS, low, high, color=colour, alpha=0.2, linewidth=0)
        fan.plot(WEEKS, median, color=colour, label=label)
    fan.set(
        yscale="log", xlabel="Week", ylabel="Cumulative cases", title="Median and 5-95% of runs"
    )
    fan.legend(frameon=False, loc="upper left")
    for axes, week in zip(scatters, (20, 56), strict=True):
        x, y = (np.median(cases[1::2, :, week - 1], axis=1) for cases in (theirs, ours))
        axes.loglog(x, y, "o", color="#333333", markersize=3)
        axes.axline((10, 10), (100, 100), color="#999999", linewidth=0.8)
        axes.set(xlabel="Fadikar et al.", ylabel="ebola_abm", title=f"Median cases at week {week}")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, choices=range(1, 101), default=100, metavar="N")
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    with np.load(real_data("ebola_abm_ensemble.npz")) as file:
        design, theirs = file["design"], file["cumulative"][:, : options.replicates].astype(float)
    ours = ensemble(design, options.replicates)
    left, right = describe(design, theirs), describe(design, ours)
    print_table(["", "Fadikar et al.", "`ebola_abm`"], [(k, left[k], right[k]) for k in left])
    rows = []
    for week in (20, 56):
        x, y = (np.log(np.median(cases[1::2, :, week - 1], axis=1)) for cases in (theirs, ours))
        factors = np.exp(np.quantile(np.abs(x - y), [0.5, 1]))
        rows.append((week, f"{np.corrcoef(x, y)[0, 1]:.2f}", *(f"{f:.2f}" for f in factors)))
    print_table(["Week", "Correlation of log medians", "Typical factor apart", "Largest"], rows)
    if options.figure:
        draw(theirs, ours, options.figure)


if __name__ == "__main__":
    main()

"""The dynamic emulator on the influenza problem of Farah et al.: accuracy, then calibration.

python -m benchmarks.bayesian.h1n1
"""

from __future__ import annotations

import numpy as np

from benchmarks.bayesian.problems import (
    H1N1,
    H1N1_RANGES,
    H1N1_TRUTH,
    consultations,
    h1n1_design,
    h1n1_emulator,
)
from benchmarks.common import print_table
from trajecta.emulators.calibration import Calibration, ObservedValues, Summaries
from trajecta.emulators.calibration.curves import DEVIATE_90
from trajecta.emulators.dynamic import DynamicEmulator, DynamicEvidence, UnknownVariance
from trajecta.emulators.dynamic.evidence import Lags
from trajecta.emulators.gp import Array
from trajecta.emulators.sampling import Uniform, sample

TRUTHS = 50


def validate(emulator: DynamicEmulator, validation: Summaries) -> list[str]:
    mean, variance = emulator.moments(validation.x)
    errors = mean - H1N1.link(validation.curves)
    squares = np.mean(errors**2, axis=(1, 2))
    covered = np.mean(np.abs(errors) <= DEVIATE_90 * np.sqrt(variance))
    return [f"{squares.mean():.4f}", f"{np.median(squares):.4f}", f"{covered:.0%}"]


def interval(
    emulator: DynamicEmulator, truth: Array, lags: Lags, *, seed: int, chains: int = 1
) -> Array:
    """The 5%, 50% and 95% points ``(3, 6)``, given Poisson counts about the truth's curve.

    Integrated lags go with the method's default noise, and observed ones with the paper's.
    """
    counts = np.random.default_rng(seed).poisson(consultations(truth[None])[0]).astype(np.float64)
    observed = ObservedValues.at(np.arange(len(counts)), counts)
    evidence = DynamicEvidence(
        emulator, observed, errors=UnknownVariance(counts=lags == "integrated"), lags=lags
    )
    target = Calibration([Uniform()] * len(truth), [evidence]).target
    draws = sample(target, seed=seed, chains=chains, draws=400)[..., : len(truth)]
    return np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))


def coverage(emulator: DynamicEmulator, lags: Lags) -> list[str]:
    truths = np.random.default_rng(3).random((TRUTHS, len(H1N1_RANGES)))
    found = np.array([interval(emulator, truth, lags, seed=k) for k, truth in enumerate(truths)])
    covered = (found[:, 0] <= truths) & (truths <= found[:, 2])
    return [
        lags,
        f"{covered.mean():.1%}",
        ", ".join(f"{each:.0%}" for each in covered.mean(axis=0)),
        ", ".join(f"{each:.2f}" for each in np.mean(found[:, 2] - found[:, 0], axis=0)),
    ]


def main() -> None:
    design, validation = h1n1_design(seed=1), h1n1_design(seed=2)
    emulator = h1n1_emulator(design, order=2, style="adaptive")
    print_table(
        ["Kernel", "Order", "Mean MSE", "Median MSE", "90% intervals cover"],
        [
            ["adaptive", 2, *validate(emulator, validation)],
            ["paper", 1, *validate(h1n1_emulator(design, order=1, style="paper"), validation)],
        ],
    )
    print_table(
        ["Lags", "90% intervals cover", "By parameter", "Mean width, as a share of the range"],
        [coverage(emulator, "integrated"), coverage(emulator, "observed")],
    )
    low, median, high = interval(emulator, H1N1_TRUTH, "integrated", seed=TRUTHS, chains=4)
    print_table(
        ["Parameter, scaled to 0-1", "The paper's truth", "Median (90% interval)"],
        [
            [name, f"{H1N1_TRUTH[k]:.3f}", f"{median[k]:.3f} ({low[k]:.3f} to {high[k]:.3f})"]
            for k, name in enumerate(H1N1_RANGES)
        ],
    )


if __name__ == "__main__":
    main()

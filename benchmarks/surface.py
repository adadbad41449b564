"""The response surface: coverage of held-out grid runs, and Sobol indices against known ones.

python -m benchmarks.surface [--designs 12]
"""

from __future__ import annotations

import argparse

import numpy as np

from benchmarks.common import print_table
from trajecta.emulators.designs import maximin_latin_hypercube, sobol
from trajecta.emulators.gp import Array
from trajecta.emulators.surface import Surface, analyse, fit_surface, most_uncertain
from trajecta.simulators import builtin

HELD_OUT = 300


def worst_days(unit: Array, rng: np.random.Generator) -> Array:
    model, times = builtin("grid_sir"), np.arange(1.0, 101)
    points = [0.0001, 0.001] + unit * [0.1999, 0.099]
    runs = [
        model({"ptrans": ptrans, "death_rate": deaths}, int(rng.integers(2**31)), times)["infected"]
        for ptrans, deaths in points
    ]
    return np.asarray(times[np.argmax(runs, axis=1)])


def score(surface: Surface, x: Array, y: Array) -> tuple[float, float]:
    run = surface.predict(x)[1]
    covered = (run.quantile(0.05) <= y) & (y <= run.quantile(0.95))
    return float(covered.mean()), float(np.sqrt(np.mean((run.mean - y) ** 2)))


def coverage(designs: int, rng: np.random.Generator) -> None:
    held_out = rng.random((HELD_OUT, 2))
    days = worst_days(held_out, rng)
    scores: dict[str, list[tuple[float, float]]] = {"10": [], "10 + 10 of greatest variance": []}
    for seed in range(designs):
        x = maximin_latin_hypercube(10, 2, rng)
        first = fit_surface(x, worst_days(x, rng), seed=seed)
        more = most_uncertain([first], sobol(512, 2, rng), 10)
        second = fit_surface(np.vstack([x, more]), np.r_[first.y, worst_days(more, rng)], seed=seed)
        for own, surface in zip(scores.values(), (first, second), strict=True):
            own.append(score(surface, held_out, days))
    rows = []
    for name, own in scores.items():
        covered, errors = np.array(own).T
        within = np.sum((covered >= 0.8) & (covered <= 0.97))
        span = f"{covered.mean():.1%} ({covered.min():.0%} to {covered.max():.0%})"
        rows.append([name, span, f"{within} of {designs}", f"{errors.mean():.1f}"])
    header = ["Runs", "90% intervals cover: mean (range)", "Designs within 80-97%", "RMSE, days"]
    print_table(header, rows)


def ishigami(rng: np.random.Generator) -> None:
    """``sin a + 7 sin² b + 0.1 c⁴ sin a`` on [-π, π]³, from 150 runs."""
    x = maximin_latin_hypercube(150, 3, rng)
    a, b, c = (np.pi * (2 * x - 1)).T
    found = analyse(fit_surface(x, np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, seed=1), rng)
    alone, jointly = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0]), 8 * np.pi**8 / 22500
    total = alone.sum() + jointly
    rows = []
    for name, draws, exact in [
        ("First order", found.first_order, alone / total),
        ("Total", found.total, (alone + jointly * np.array([1, 0, 1])) / total),
    ]:
        low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        rows += [
            [
                f"{name}, x{k + 1}",
                f"{exact[k]:.3f}",
                f"{middle[k]:.3f} ({low[k]:.3f} to {high[k]:.3f})",
            ]
            for k in range(3)
        ]
    print_table(["Ishigami function", "Exact", "Surface (90% interval)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=12)
    coverage(parser.parse_args().designs, np.random.default_rng(11))
    ishigami(np.random.default_rng(12))


if __name__ == "__main__":
    main()

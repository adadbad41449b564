"""How often forecasts from a search cover a synthetic truth four weeks on.

    python -m benchmarks.forecast_coverage [--truths 60] [--tuning] [CASE ...]

The search and the forecast run in a bare loop, with no cluster or store. The adjustment's allowance
was chosen on the truths of ``--tuning``; the default truths are others.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.common import print_table
from benchmarks.search.methods import METHODS, Ledger
from benchmarks.search.problems import HELD_OUT, PROBLEMS, TAKE_OFF, Problem
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.forecast.adjustment import adjust
from trajecta.pipeline.forecast.scoring import HUB_LEVELS, weighted_interval_score
from trajecta.pipeline.observations.series import Kind, Series
from trajecta.simulators import Reseed
from trajecta.simulators.model import Model

RUNS, SAMPLES, TOLERANCE, AHEAD = 200, 200, 0.15, 28
TUNING = 100
"""The first of the truths that the allowance was chosen on."""

Start = tuple[Array, int]


@dataclass(frozen=True)
class Case:
    problem: Problem
    kind: Kind = "cumulative"

    @property
    def times(self) -> Array:
        return np.arange(self.problem.times[-1] + AHEAD + 1)

    def run(self, start: Start, **options: object) -> Array:
        problem, (unit, seed) = self.problem, start
        params = dict(zip(problem.space.names, problem.space.from_unit(unit).tolist(), strict=True))
        result = problem.simulator({**problem.fixed, **params}, seed, self.times, **options)
        return result[problem.outputs[0]]

    def targets(self, values: Array) -> Array:
        """The output four weeks on, and what the fourth week added to it."""
        return np.stack([values[..., -1], values[..., -1] - values[..., -8]], axis=-1)


def _case(name: str, times: Array) -> Case:
    return Case(replace(PROBLEMS[name], times=times, tolerance=TOLERANCE))


CASES = {
    "chicago": _case("chicago", np.arange(20.0, 101, 20)),
    "chicago-weekly": _case("chicago", np.arange(21.0, 50, 7)),
    "ebola": _case("ebola", np.arange(28.0, 141, 28)),
    "stream": _case("stream", np.arange(14.0, 43, 7)),
}


@dataclass
class RecordingLedger(Ledger):
    points: list[Array] = field(default_factory=list)

    def run(self, unit: Array, seed: int) -> Array:
        simulated = super().run(unit, seed)
        self.points.append(unit)
        return simulated


def truth_of(case: Case, number: int) -> Array:
    """The whole trajectory of which `Problem.truth` gives the beginning."""
    rng, space = np.random.default_rng(number), case.problem.space
    while True:
        unit = space.snap(rng.uniform(0.1, 0.9, len(space)))
        values = case.run((unit, int(rng.integers(2**30))))
        if values[-AHEAD - 1] >= TAKE_OFF:
            return values


def search(case: Case, number: int) -> list[Start]:
    """The best match of each seed."""
    ledger = RecordingLedger(case.problem, number, RUNS)
    METHODS["distinct"](ledger)
    best: dict[int, Array] = {}
    for run in np.argsort(ledger.distances):
        if ledger.distances[run] <= TOLERANCE:
            best.setdefault(ledger.seeds[run], ledger.points[run])
    return [(unit, seed) for seed, unit in best.items()]


def carry_on(case: Case, matches: list[Start]) -> Array:
    if not isinstance(case.problem.simulator, Model):
        return np.array([case.run(match) for match in matches])
    origin = case.problem.times[-1]
    return np.array(
        [
            case.run(matches[k % len(matches)], reseed=Reseed(origin, 2**31 + k))
            for k in range(SAMPLES)
        ]
    )


def adjusted(case: Case, truth: Array, runs: Array, matches: int, number: int) -> Array:
    at, kind = case.problem.times, case.kind
    starts = np.full(len(at), -np.inf)
    series = Series("", kind, at, truth[at.astype(int)], starts, kind, case.times)
    pasts = np.arange(len(runs)) % matches
    adjustment = adjust(series, runs, {}, pasts, period=7, rng=np.random.default_rng(number))
    assert adjustment is not None
    return adjustment.apply(runs, kind)


def judge(case: Case, truth: Array, samples: Array) -> Array:
    """For each target: within the 90% interval, within the 50%, and the score relative to truth."""
    actual, values = case.targets(truth), case.targets(samples)
    low, lower, upper, high = np.quantile(values, [0.05, 0.25, 0.75, 0.95], axis=0)
    score = weighted_interval_score(
        np.quantile(np.log1p(values), HUB_LEVELS, axis=0), np.log1p(actual)
    )
    inside = [(low <= actual) & (actual <= high), (lower <= actual) & (actual <= upper)]
    return np.array([*inside, score])


def study(name: str, truths: range) -> list[list[object]]:
    case, results, counts = CASES[name], [], []
    for number in truths:
        if matches := search(case, number):
            truth, runs = truth_of(case, number), carry_on(case, matches)
            forecast = adjusted(case, truth, runs, len(matches), number)
            results.append([judge(case, truth, forecast), judge(case, truth, runs)])
            counts.append(len(matches))
    rows = []
    for label, mean in zip(("adjusted", "runs alone"), np.mean(results, axis=0), strict=True):
        cells = [each for a, b, c in mean.T for each in (f"{a:.0%}", f"{b:.0%}", f"{c:.3f}")]
        rows.append([name, len(counts), f"{np.median(counts):.0f}", label, *cells])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--truths", type=int, default=60)
    parser.add_argument("--tuning", action="store_true")
    options = parser.parse_args()
    first = TUNING if options.tuning else HELD_OUT
    measures = [f"{what}: {m}" for what in ("Total", "Week 4") for m in ("90%", "50%", "log WIS")]
    print_table(
        ["Case", "Truths with a match", "Median seeds", "Forecast", *measures],
        (
            row
            for name in options.cases
            for row in study(name, range(first, first + options.truths))
        ),
    )


if __name__ == "__main__":
    main()

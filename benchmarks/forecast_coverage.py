"""How often forecasts from a search cover a synthetic truth four weeks on.

    python -m benchmarks.forecast_coverage [--truths 60] [--tuning] [--keep FOLDER] [CASE ...]

Each truth is a campaign of its own, calibrated and forecast as a user would. Where the simulator
can switch seed, the forecast is judged against many futures of the truth's past. The adjustment was
developed on the truths of ``--tuning``; the default truths are others.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

from benchmarks.common import mean_and_error, print_table
from benchmarks.search.problems import HELD_OUT, PROBLEMS, TAKE_OFF, Problem
from trajecta.pipeline import Campaign, InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.forecast.scoring import HUB_LEVELS, weighted_interval_score
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.simulators import Reseed
from trajecta.simulators.model import Model

RUNS, TOLERANCE, AHEAD, WEEK = 200, 0.15, 28, 7
DISPERSION = 20
FUTURES, REPORTS = 40, 400
TUNING = 100
"""The first of the truths that the adjustment was developed on."""
SIMULATORS: dict[str, dict[str, Any]] = {
    "chicago": {"model": "chicago_seir", "outputs": ["hospitalizations"]},
    "ebola": {"model": "ebola_abm", "outputs": ["cases"]},
    "stream": {
        "function": "benchmarks.search.problems:stream_seir",
        "outputs": {"cases": "cumulative"},
    },
}


@dataclass(frozen=True)
class Case:
    model: str
    at: range
    """The times of the data."""
    noise: dict[str, Any] = field(default_factory=dict)
    """What the campaign is told, if the data is weekly counts with negative binomial noise."""

    @property
    def problem(self) -> Problem:
        return PROBLEMS[self.model]

    @property
    def output(self) -> str:
        return self.problem.outputs[0]

    def truth(self, number: int, **options: Reseed) -> Array:
        """Daily totals to the forecast's end, of an outbreak that took off."""
        problem, rng = self.problem, np.random.default_rng(number)
        space, days = problem.space, np.arange(self.at[-1] + AHEAD + 1.0)
        while True:
            x = space.from_unit(space.snap(rng.uniform(0.1, 0.9, len(space))))
            params = {**problem.fixed, **dict(zip(space.names, x.tolist(), strict=True))}
            seed = int(rng.integers(2**30))
            totals = problem.simulator(params, seed, days, **options)[self.output]
            if totals[self.at[-1]] >= TAKE_OFF:
                return totals

    def futures(self, number: int) -> Array:
        if not isinstance(self.problem.simulator, Model):
            return self.truth(number)[None]
        seeds = FUTURES * number + np.arange(FUTURES)
        return np.array([self.truth(number, reseed=Reseed(self.at[-1], int(s))) for s in seeds])

    def campaign(self, number: int, store: Path, **tables: Any) -> Campaign:
        data = {"kind": "cumulative", "values": self.truth(number)[self.at]}
        method = {"name": "search", "runs": RUNS, "reproducible": True}
        if self.noise:
            means = np.diff(self.truth(number)[self.at[0] - WEEK :: WEEK])
            data = {"kind": "new", "values": reported(means, number)[: len(self.at)], **self.noise}
        return Campaign(
            store=store,
            seed=number,
            simulator=SIMULATORS[self.model]
            | {"times": range(self.at[-1] + 1), "fixed": dict(self.problem.fixed)},
            parameters=dict(self.problem.space.parameters),
            observations={self.output: {"times": self.at, **data}},
            method=method | ({} if self.noise else {"tolerance": TOLERANCE}),
            **tables,
        )


def reported(means: Array, *key: int) -> Array:
    rng = np.random.default_rng([*key, 2])
    return rng.poisson(means * rng.gamma(DISPERSION, 1 / DISPERSION, len(means))).astype(float)


ESTIMATED = {"noise": "negative_binomial"}
CASES = {
    "chicago": Case("chicago", range(20, 101, 20)),
    "chicago-weekly": Case("chicago", range(21, 50, 7)),
    "ebola": Case("ebola", range(28, 141, 28)),
    "stream": Case("stream", range(14, 43, 7)),
    "chicago-noisy": Case("chicago", range(21, 71, 7), ESTIMATED | {"dispersion": DISPERSION}),
    "stream-noisy": Case("stream", range(7, 50, 7), ESTIMATED),
}


@contextlib.contextmanager
def one_worker() -> Iterator[Client]:
    """With the campaigns' warnings kept off the screen."""
    with (
        Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield client


def targets(totals: Array) -> Array:
    """The total four weeks on, and what the fourth week added to it."""
    return np.stack([totals[:, -1], totals[:, -1] - totals[:, -1 - WEEK]])


def judge(case: Case, forecast: Forecast, futures: Array, number: int) -> Array:
    """Both targets, and the second as reported: for noisy data, over many reports of the truth."""
    total, week = targets(futures)
    reports = reported(np.resize(week, REPORTS), number, 1) if case.noise else week
    values = targets(forecast.values(case.output)[0])
    seen = targets(forecast.values(forecast.as_reported(case.output))[0])[1]
    pairs = (values[0], total), (values[1], week), (seen, reports)
    return np.array([measures(*pair) for pair in pairs])


def measures(samples: Array, outcomes: Array) -> Array:
    """The shares within the 90% and the 50% interval, and the mean score of the logs."""
    low, lower, upper, high = np.quantile(samples, [0.05, 0.25, 0.75, 0.95])
    quantiles = np.quantile(np.log1p(samples), HUB_LEVELS)[:, None]
    inside = [(low <= outcomes) & (outcomes <= high), (lower <= outcomes) & (outcomes <= upper)]
    return np.mean([*inside, weighted_interval_score(quantiles, np.log1p(outcomes))], axis=1)


def forecasts(case: Case, number: int, store: Path, client: Client) -> list[Forecast]:
    """Adjusted and not, or none if the forecast is refused."""
    if not (campaign := case.campaign(number, store)).store.exists() or (
        campaign.status().state != "finished"
    ):
        campaign.run(client, quiet=True)
    campaigns = [case.campaign(number, store, forecast={"adjust": each}) for each in (True, False)]
    try:
        return [
            Forecast(each.forecast(case.at[-1] + AHEAD, client, quiet=True)) for each in campaigns
        ]
    except InputError:
        return []


def study(name: str, truths: range, folder: Path, client: Client) -> Iterator[list[object]]:
    case, results, made = CASES[name], [], []
    for number in truths:
        if both := forecasts(case, number, folder / f"{name}-{number}.zarr", client):
            futures = case.futures(number)
            results.append([judge(case, each, futures, number) for each in both])
            made.append(both[0].dataset.attrs)
    pasts = [each["effective_trajectories"] for each in made if each["source"] == "matches"]
    counts = [len(made), len(made) - len(pasts), f"{np.median(pasts or np.nan):.0f}"]
    for place, label in enumerate(("adjusted", "runs alone")):
        cells = []
        for wide, narrow, score in np.array(results)[:, place].transpose(1, 2, 0):
            cells += [mean_and_error(100 * wide, digits=0), f"{narrow.mean():.0%}"]
            cells.append(f"{score.mean():.3f}")
        yield [name, *counts, label, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--truths", type=int, default=60)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder for the stores, which are reused")
    options = parser.parse_args()
    first = TUNING if options.tuning else HELD_OUT
    truths = range(first, first + options.truths)
    with tempfile.TemporaryDirectory() as scratch, one_worker() as client:
        folder = options.keep or Path(scratch)
        rows = [row for name in options.cases for row in study(name, truths, folder, client)]
    columns = [
        f"{what}: {measure}"
        for what in ("Total", "Week 4", "As reported")
        for measure in ("% in 90%", "in 50%", "log WIS")
    ]
    counts = ["Forecasts", "From new runs", "Median effective seeds"]
    print_table(["Case", *counts, "Forecast", *columns], rows)


if __name__ == "__main__":
    main()

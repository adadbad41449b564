"""A forecast against the data that came later, beside a naive forecast."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.text import counted, figure
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.observations.amounts import coarsened, grid
from trajecta.pipeline.observations.series import Series

HUB_LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
NAIVE_PATHS = 20_000
COLUMNS = [
    "origin",
    "output",
    "model",
    "horizon",
    "time",
    "date",
    "observed",
    "median",
    "low",
    "high",
    "wis",
    "absolute_error",
    "covered_50",
    "covered_90",
]


def weighted_interval_score(quantiles: Array, observed: Array, levels: Array = HUB_LEVELS) -> Array:
    """For ``quantiles`` (levels, ...) at a median and the ends of central intervals.

    The score of Bracher et al. is then twice the mean pinball loss. Lower is better.
    """
    errors = np.moveaxis(observed - quantiles, 0, -1)
    score: Array = 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=-1)
    return score


def naive_paths(past: Series, period: float, ends: Array, rng: np.random.Generator) -> Array:
    """A random walk from the last period's value, ``(paths, ends)``, as hubs use for a baseline.

    Its steps are the past changes from one period to the next, with either sign.
    """
    changes = np.diff(past.values)[np.isclose(np.diff(past.times), period)]
    changes = np.append(changes, -changes) if len(changes) else np.zeros(1)
    ahead = np.rint((ends - past.times[-1]) / period).astype(np.intp)
    walks = rng.choice(changes, (NAIVE_PATHS // 2, ahead.max())).cumsum(axis=1)[:, ahead - 1]
    # With its mirror image, so that the median is exactly the last value.
    paths: Array = past.values[-1] + np.vstack([walks, -walks])
    return paths.clip(min=0) if past.values.min() >= 0 else paths


def score(forecast: Forecast, data: dict[str, Series]) -> pd.DataFrame:
    """A row per output, whole period with data, and model: ``forecast`` or ``naive``."""
    origin, period, frames = forecast.origin, forecast.period, []
    for name, series in data.items():
        edges = grid(origin, period, series.times[0] - period, forecast.clock.times[-1])
        later = coarsened(series, edges[edges >= origin])
        if name not in forecast.outputs or not len(later.times):
            continue
        samples = {
            "forecast": forecast.amounts(forecast.as_reported(name), later.starts, later.times)[0]
        }
        if len((past := coarsened(series, edges[edges <= origin])).times):
            samples["naive"] = naive_paths(past, period, later.times, np.random.default_rng(0))
        horizon = np.rint((later.times - origin) / period).astype(int)
        labels = {"origin": origin, "output": name, "horizon": horizon, "time": later.times}
        labels["date"] = [str(forecast.clock.date_of(time) or "") for time in later.times]
        frames += [
            pd.DataFrame({**labels, "model": model, **_scores(values, later.values)})
            for model, values in samples.items()
        ]
    return (
        pd.concat(frames, ignore_index=True)[COLUMNS] if frames else pd.DataFrame(columns=COLUMNS)
    )


def averages(scores: pd.DataFrame) -> pd.DataFrame:
    """Mean scores per output and model. ``relative_wis`` is over the periods that both forecast."""
    means = ["wis", "absolute_error", "covered_50", "covered_90"]
    grouped = scores.groupby(["output", "model"], sort=False)
    table = grouped[means].mean().assign(periods=grouped.size()).reset_index()
    both = scores.pivot(index=["output", "origin", "time"], columns="model", values="wis")
    sums = both.reindex(columns=["forecast", "naive"]).dropna().groupby("output").sum()
    ratios = table["output"].map(sums["forecast"] / sums["naive"])
    return table.assign(relative_wis=ratios.where(table["model"] == "forecast", 1.0))


def verdicts(scores: pd.DataFrame) -> Iterator[str]:
    table = averages(scores)
    for row in table[table["model"] == "forecast"].to_dict("records"):
        ratio, against = row["relative_wis"], ""
        if np.isfinite(ratio):
            judgement = "better" if ratio < 1 else "no better"
            against = f", {ratio:.2f} times the naive forecast's, so {judgement}"
        yield (
            f"{row['output']}, over {counted(row['periods'], 'period')}: weighted interval score "
            f"{figure(row['wis'])}{against}. Absolute error {figure(row['absolute_error'])}. The "
            f"50% and 90% intervals covered {row['covered_50']:.0%} and {row['covered_90']:.0%}."
        )


def _scores(samples: Array, observed: Array) -> dict[str, Array]:
    low, lower, median, upper, high = np.quantile(samples, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    return {
        "observed": observed,
        "median": median,
        "low": low,
        "high": high,
        "wis": weighted_interval_score(np.quantile(samples, HUB_LEVELS, axis=0), observed),
        "absolute_error": np.abs(median - observed),
        "covered_50": ((lower <= observed) & (observed <= upper)).astype(int),
        "covered_90": ((low <= observed) & (observed <= high)).astype(int),
    }

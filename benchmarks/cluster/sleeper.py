"""A campaign whose simulator sleeps, so that two cores can stand in for many."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from trajecta import pipeline  # which is lazy, so that each sandbox can import this module quickly

Array = NDArray[np.float64]
TIMES = np.array([20.0, 40.0, 60.0, 80.0, 100.0])


def outbreak(params: Mapping[str, float], seed: int, times: Array) -> dict[str, Array]:
    """A noisy logistic curve, after a sleep of between 2/11 and 20/11 of ``mean_seconds``."""
    wait = np.random.default_rng([seed, int(1e9 * params["rate"])]).uniform(2 / 11, 20 / 11)
    time.sleep(wait * params["mean_seconds"])
    noise = np.random.default_rng(seed).normal(0, 0.2, len(times)).cumsum()
    curve = params["size"] / (1 + np.exp(-params["rate"] * (times - params["peak"])))
    return {"cases": curve * np.exp(noise)}


def sleepy_campaign(
    store: Path, *, slots: int, mean_seconds: float, **tables: object
) -> pipeline.Campaign:
    truth = {"rate": 0.11, "peak": 52, "size": 9000, "mean_seconds": 0}
    observed = outbreak(truth, 2020, TIMES)["cases"]
    return pipeline.Campaign(
        store=store,
        simulator={
            "function": outbreak,
            "outputs": {"cases": "level"},
            "times": TIMES.tolist(),
            "fixed": {"mean_seconds": mean_seconds},
        },
        parameters={"rate": (0.05, 0.2), "peak": (30, 70), "size": (2000, 20000)},
        observations={"cases": {"times": TIMES, "values": observed, "kind": "level"}},
        cluster={"workers": slots, "dashboard": 0},
        **tables,
    )

"""The spread of the cases that a scenario averts in four weeks, with and without pairing.

    python -m benchmarks.paired_scenarios

Unpaired, the scenario has the baseline's matches but other seeds for the future.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
from distributed import Client

from benchmarks.common import print_table
from benchmarks.forecast_coverage import AHEAD, CASES, one_worker
from benchmarks.search.problems import HELD_OUT
from trajecta.pipeline.core.runs import Array
from trajecta.simulators import Change, Reseed

CUT = 0.9


def row(name: str, folder: Path, client: Client) -> list[object]:
    case = CASES[name]
    problem, origin = case.problem, case.at[-1]
    campaign = case.campaign(HELD_OUT, folder / f"{name}.zarr")
    campaign.run(client, quiet=True)
    forecast = campaign.forecast(origin + AHEAD, client, quiet=True)
    names, times = problem.space.names, forecast["time"].to_numpy()
    starts = list(zip(forecast["x"].values.tolist(), forecast["seed"].values.tolist(), strict=True))

    def totals(factor: float, *, future: int = 0) -> Array:
        ends = []
        for k, (x, seed) in enumerate(starts):
            params = {**problem.fixed, **dict(zip(names, x, strict=True))}
            options = {
                "reseed": Reseed(origin, future + k),
                "changes": [Change(origin, {names[0]: factor * x[0]})],
            }
            ends.append(problem.simulator(params, seed, times, **options)[case.output][-1])
        return np.array(ends)

    averted = totals(1) - np.array([totals(CUT), totals(CUT, future=len(starts))])
    return [name, f"{averted[0].mean():.0f}", *(f"{each:.1f}" for each in averted.std(axis=1))]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, one_worker() as worker:
        rows = [row(name, Path(scratch), worker) for name in ("chicago", "ebola")]
    print_table(["Case", "Averted by a 10% cut", "Sd, paired", "Sd, unpaired"], rows)

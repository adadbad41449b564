"""The spread of the cases that a scenario averts in four weeks, with and without pairing.

    python -m benchmarks.paired_scenarios

Unpaired, the scenario has the baseline's matches but other seeds for the future.
"""

from __future__ import annotations

import numpy as np

from benchmarks.common import print_table
from benchmarks.forecast_coverage import CASES, SAMPLES, search
from benchmarks.search.problems import HELD_OUT
from trajecta.pipeline.core.runs import Array
from trajecta.simulators import Change, Reseed

CUT = 0.9


def row(name: str) -> list[object]:
    case = CASES[name]
    matches, space, origin = search(case, HELD_OUT), case.problem.space, case.problem.times[-1]

    def totals(factor: float, *, future: int = 0) -> Array:
        ends = []
        for k in range(SAMPLES):
            start = matches[k % len(matches)]
            change = Change(origin, {space.names[0]: factor * space.from_unit(start[0])[0]})
            ends.append(case.run(start, reseed=Reseed(origin, future + k), changes=[change])[-1])
        return np.array(ends)

    averted = totals(1) - np.array([totals(CUT), totals(CUT, future=SAMPLES)])
    return [name, f"{averted[0].mean():.0f}", *(f"{each:.1f}" for each in averted.std(axis=1))]


if __name__ == "__main__":
    print_table(
        ["Case", "Averted by a 10% cut", "Sd, paired", "Sd, unpaired"],
        map(row, ("chicago", "ebola")),
    )

"""What to say when nothing matches, or when everything does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.runs import DESIGN, Array
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.observations.series import Series

NAMED_TIMES = 3
FEWEST_DESIGNED = 30
NEARLY_ALL = 0.9


def warnings(view: CampaignView, *, fits: bool | None) -> Iterator[str]:
    """``fits`` is whether some parameter value could have produced the data, if that is known."""
    matching = view.matching
    closest = matching.closest(1)
    if len(closest) and matching.misfit[closest[0]] > 1:
        yield from _misses(view, int(closest[0]), fits)
    elif fits is False:
        yield (
            "No parameter value fits the data within its stated noise. Runs match only because "
            "method.tolerance is wider, and that has no say in the posterior."
        )
    designed = matching.misfit[(view.runs.stage == DESIGN) & np.isfinite(matching.misfit)]
    if len(designed) >= FEWEST_DESIGNED and (share := np.mean(designed <= 1)) >= NEARLY_ALL:
        yield (
            f"{share:.0%} of the design's runs match, wherever they are in the ranges, so a match "
            "says little. Lower method.tolerance, or state the data's noise more exactly."
        )


def _misses(view: CampaignView, run: int, fits: bool | None) -> Iterator[str]:
    """For each series that the closest run misses, the times that count most against it."""
    comparison, runs = view.study.comparison, np.array([run])
    expected, scaled = comparison.expected(view.runs, runs), comparison.simulated(view.runs, runs)
    limits = zip(view.matching.distances[run], comparison.tolerances, strict=True)
    for (name, observed), (distance, limit) in zip(
        comparison.observed().items(), limits, strict=True
    ):
        if distance <= limit:
            continue
        series, gaps = comparison.series[name], np.abs(scaled[name][0] - observed)
        where = _worst_times(view, series, expected[name][0], gaps, limit)
        if name not in comparison.noisy or series.noise is None:
            yield (
                f"Nothing matches {name}: the closest run ({run}) is at distance {distance:.3g}, "
                f"and the tolerance is {limit:.3g}. {where}"
            )
            continue
        opening, ending = {
            None: ("Nothing matches", ""),
            True: (
                "No single run matches",
                " The model can fit the data, by an emulator of the runs. The posterior needs no "
                "match.",
            ),
            False: (
                "No parameter value fits",
                " Check the data's kind and dates, widen the ranges, or give the model what it "
                "lacks.",
            ),
        }[fits]
        yield (
            f"{opening} {name}, with {series.noise.describe()}. The closest run ({run}) is "
            f"typically {distance:.3g} sds from the data, and one that could have produced it is "
            f"within {limit:.3g}. {where}{_impossible(series, expected[name][0])}{ending}"
        )


def _worst_times(
    view: CampaignView, series: Series, expected: Array, gaps: Array, limit: float
) -> str:
    wide, worst = np.count_nonzero(gaps > limit), []
    for k in np.sort(np.argsort(-gaps)[: min(wide, NAMED_TIMES)]):
        date = view.study.clock.date_of(series.times[k])
        when = f"time {series.times[k]:g}" + (f" ({date})" if date else "")
        worst.append(f"{when}, {expected[k]:,.6g} against {series.values[k]:,.6g} observed")
    return f"It misses at {wide} of {counted(len(gaps), 'time')}, most at {'; '.join(worst)}."


def _impossible(series: Series, expected: Array) -> str:
    noise = series.noise
    if (
        noise is None
        or noise.own
        or np.isfinite(density := noise.log_likelihood(expected[None])).all()
    ):
        return ""
    first = int(np.argmin(density[0]))
    return (
        f" At time {series.times[first]:g} it gives {expected[first]:g}, which makes the "
        f"{series.values[first]:,.6g} observed impossible: start the model earlier, give it a "
        "background rate, or leave that value out."
    )

"""A search's part of the closing summary: what seeds were worth, and why nothing matched."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from trajecta.emulators.search import Search
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.pipeline.calibration.context import MethodContext
from trajecta.pipeline.calibration.method import Findings
from trajecta.pipeline.core.runs import RunIds
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.matching.scales import unscale
from trajecta.pipeline.methods.search.results import pareto_set

STEP = 0.02
FORGETFUL = 0.5
"""A correlation across `STEP` below which a seed's second run is no better than a new seed's."""
FEWEST_REPEATS = 5
CLOSEST = 10
NAMED_TIMES = 3
PRESSED = 0.03


def describe(context: MethodContext, search: Search, *, stopped: str | None) -> Findings:
    lines, warnings, next_steps = [stopped] if stopped else [], [], []
    if search.ready:
        said, warned = _seeds(search)
        lines += said
        warnings += warned
    if members := len(pareto_set(context)):
        lines.append(f"The Pareto set holds {counted(members, 'run')}.")
        next_steps.append("trajecta export {store} --what pareto   # the best compromises")
    closest = context.matching.closest(CLOSEST)
    if len(closest) and context.matching.misfit[closest[0]] > 1:
        warnings += _misses(context, int(closest[0]))
        warnings += [
            f"The closest runs press {name} against its {side} bound, {bound:g}. If that can "
            f"move, change parameters.{name}.{side} and run again with --widen."
            for name, side, bound in _pressed(context, closest)
        ]
        next_steps.append(_looser_tolerance(context, closest))
    elif len(matches := context.matching.matches()) >= CLOSEST:
        lines += [
            f"Most matches have {name} at its {side} bound, {bound:g}. The data may allow other "
            "values too, which a forecast from these matches would leave out."
            for name, side, bound in _pressed(context, matches)
        ]
    return Findings(lines, warnings, next_steps)


def _seeds(search: Search) -> tuple[list[str], list[str]]:
    """Lines and warnings on what a seed's run says of its others."""
    window, surrogate = search.window(), search.surrogate()
    if not surrogate.rho:
        return ["The heteroskedastic GP ignores seeds, so no ρ was fitted."], []
    rho = ", ".join(f"{each:.3f}" for each in surrogate.rho)
    line = f"Fitted ρ (the correlation between different seeds) = {rho}."
    if not isinstance(surrogate, AdditiveSurrogate):
        surrogate = AdditiveSurrogate.fit(window)(window)
    if surrogate.seed_sd < 0.05:
        return [line], [
            "Seeds carry no information: runs differ from seed to seed by next to nothing, beside "
            "the tolerance. Distinct seeds are then not distinct trajectories. Check that the "
            "simulator uses its seed."
        ]
    if len(window.runs) - len(np.unique(window.runs.seeds)) < FEWEST_REPEATS:
        return [f"{line} Too few seeds were run twice to tell whether they carry information."], []
    memory = surrogate.memory(STEP)
    kept = f"a seed keeps {memory:.0%} of its effect when a parameter moves {STEP:.0%} of its range"
    if memory >= FORGETFUL:
        return [f"{line} Seeds carry information: {kept}."], []
    return [line], [
        f"Seeds carry no information: {kept}. Matches then come by luck at the best parameters. "
        "They would come faster if the simulator drew each random number from a stream keyed by "
        "the seed, the step and the event."
    ]


def _misses(context: MethodContext, run: int) -> Iterator[str]:
    """For each series that the closest run misses, the times that count most against it."""
    comparison, clock = context.study.comparison, context.study.clock
    simulated = comparison.simulated(context.runs, np.array([run]))
    limits = zip(context.matching.distances[run], comparison.tolerances, strict=True)
    for (name, observed), (distance, limit) in zip(
        comparison.observed().items(), limits, strict=True
    ):
        if distance <= limit:
            continue
        series, values = comparison.series[name], unscale(simulated[name][0], comparison.scale)
        gaps = np.abs(simulated[name][0] - observed)
        wide = np.count_nonzero(gaps > limit)
        worst = []
        for k in np.sort(np.argsort(-gaps)[: min(wide, NAMED_TIMES)]):
            date = clock.date_of(series.times[k])
            when = f"time {series.times[k]:g}" + (f" ({date})" if date else "")
            worst.append(f"{when}, {values[k]:,.6g} against {series.values[k]:,.6g} observed")
        yield (
            f"Nothing matches {name}: the closest run ({run}) is at distance {distance:.3g}, and "
            f"the tolerance is {limit:.3g}. It misses at {wide} of {counted(len(gaps), 'time')}, "
            f"most at {'; '.join(worst)}."
        )


def _pressed(context: MethodContext, runs: RunIds) -> Iterator[tuple[str, str, float]]:
    """Each parameter, side and bound at which most of the runs lie."""
    space, x = context.study.space, context.runs.x[runs]
    typical = np.median(space.to_unit(x), axis=0)
    for (name, each), middle in zip(space.parameters.items(), typical, strict=True):
        for side, bound in (("low", each.low), ("high", each.high)):
            if abs(middle - float(each.to_unit(np.array(bound)))) <= PRESSED:
                yield name, side, bound


def _looser_tolerance(context: MethodContext, closest: RunIds) -> str:
    comparison = context.study.comparison
    # Rounding to three figures must not undercut the distances.
    needed = np.maximum(
        1.005 * context.matching.distances[closest].max(axis=0), comparison.tolerances
    )
    value = f"{needed[0]:.3g}"
    if len(needed) > 1:
        pairs = (
            f'"{name}" = {each:.3g}' for name, each in zip(comparison.series, needed, strict=True)
        )
        value = f"'{{ {', '.join(pairs)} }}'"
    return (
        f"trajecta run {{file}} --set method.tolerance={value}   "
        f"# accept the {counted(len(closest), 'closest run')}"
    )

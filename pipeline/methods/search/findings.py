"""A search's closing summary: what seeds were worth, and what to try if nothing matched."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from trajecta.emulators.search import Search
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.pipeline.calibration.context import MethodContext
from trajecta.pipeline.calibration.idle_seeds import ignores_seed
from trajecta.pipeline.calibration.method import Findings
from trajecta.pipeline.core.runs import RunIds
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.methods.search.results import pareto_set

STEP = 0.02
FORGETFUL = 0.5
"""A correlation across `STEP` below which a seed's second run is no better than a new seed's."""
FEWEST_REPEATS = 5
CLOSEST = 10
PRESSED = 0.03


def describe(context: MethodContext, search: Search, *, stopped: str | None) -> Findings:
    lines, warnings, next_steps = [stopped] if stopped else [], [], []
    if ignores_seed(context.runs):
        warnings.append(
            "Seeds carry no information: the same parameters gave the very same run on every seed. "
            "That is right for a deterministic model, whose matches differ only in their "
            "parameters. Otherwise check that the simulator uses its seed."
        )
    elif search.ready:
        said, warned = _seeds(search)
        lines += said
        warnings += warned
    if members := len(pareto_set(context)):
        lines.append(f"The Pareto set holds {counted(members, 'run')}.")
        next_steps.append("trajecta export {store} --what pareto   # the best compromises")
    closest = context.matching.closest(CLOSEST)
    if len(closest) and context.matching.misfit[closest[0]] > 1:
        warnings += [
            f"The closest runs press {name} against its {side} bound, {bound:g}. If that can "
            f"move, change parameters.{name}.{side} and run again with --widen."
            for name, side, bound in _pressed(context, closest)
        ]
        if not context.study.comparison.noisy:
            next_steps.append(_looser_tolerance(context, closest))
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
            "the tolerance or the noise. Distinct seeds are then hardly distinct trajectories."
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

"""What history matching found, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from trajecta.emulators.history import Conflict, Subject, Wave
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.methods.history.problem import Problem, Quantity
from trajecta.pipeline.methods.history.records import Record, mode_names

MOST_NAMED = 6


def describe_wave(number: int, records: Sequence[Record], *, targets: bool) -> str:
    """One line on a wave. The reason for its kind of emulator is given when that is new."""
    record, before = records[number - 1], records[: number - 1]
    new = not before or before[-1].emulator != record.emulator
    text = f"{record.emulator} emulators" + (f" ({record.reason})" if new else "")
    text += f" from {counted(len(record.runs), 'run')}"
    if not targets:
        return f"Fitted {text}."
    return f"Wave {number}: {text} leave {_share(record.region.volume)} of the space."


def describe_ranges(problem: Problem, points: Array) -> str:
    columns = problem.study.space.columns(problem.study.space.from_unit(points))
    ranges = (f"{name} {each.min():.3g} to {each.max():.3g}" for name, each in columns.items())
    return f"Not ruled out: {', '.join(ranges)}."


def describe_limits(problem: Problem) -> Iterator[str]:
    """What the region's size and ranges owe to something other than the data."""
    study = problem.study
    if study.space.constraints:
        yield f"The constraints alone leave {_share(study.space.allowed_share)} of the space."
    for series in study.comparison.series.values():
        if series.noise and (name := series.noise.parameter):
            yield f"{name} is not calibrated: the noise of {series.output} is taken at its widest."


def describe_verdicts(problem: Problem, wave: Wave) -> Iterator[str]:
    """The emulators that were widened, and then those that were set aside."""
    widened, aside = [], []
    for subject, verdict in wave.verdicts.items():
        name = _name(problem, wave, subject)
        if verdict.check is None:
            aside.append(f"{name} (too few points to check)")
        elif verdict.set_aside:
            aside.append(f"{name} ({', '.join(verdict.check.failed).replace('_', ' ')})")
        elif verdict.widening > 1:
            widened.append(f"{name} x{verdict.widening:g}")
    of = f"of {counted(len(wave.verdicts), 'emulator')}"
    if widened:
        yield f"widened {len(widened)} {of} to pass the diagnostics: {_listed(widened)}."
    if aside:
        yield f"set aside {len(aside)} {of}, which failed even when widened: {_listed(aside)}."


def describe_conflict(problem: Problem, conflict: Conflict, *, failing: bool) -> str:
    """``failing`` is whether part of the space is out because runs fail there."""
    space = problem.study.space
    missed = [problem.quantities[miss.output] for miss in conflict.misses]
    names, several = _listed([each.name for each in missed]), len(missed) > 1
    limits = ["within the constraints"] * bool(space.constraints) + ["where runs succeed"] * failing
    within = f" {_listed(limits)}" if limits else ""
    values = space.columns(space.from_unit(conflict.point))
    point = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    if conflict.together and several:
        misses = [
            f"{each.name} is {miss.emulated:.4g} against {_wanted(each)} "
            f"(implausibility {miss.implausibility:.3g})"
            for each, miss in zip(missed, conflict.misses, strict=True)
        ]
        cause = (
            f"The targets in conflict are {names}. The least implausible point{within} is {point}, "
            f"where {_listed(misses)}."
        )
    else:
        doubt = "" if conflict.certain else ", by the emulators' best guess"
        cause = (
            f"{names} cannot be met{within}{doubt}. {missed[0].name} comes nearest at {point}, "
            f"where it is {conflict.misses[0].emulated:.4g} against {_wanted(missed[0])}."
        )
    if conflict.mode_absent:
        cause += " That is in a mode which hardly occurs there."
    return (
        f"The non-implausible region is empty. {cause} Check "
        f"{'those targets' if several else 'that target'}, widen the parameters' ranges, or allow "
        "for the model's error with method.discrepancy."
    )


def _share(volume: float) -> str:
    return f"{100 * volume:.3g}%" if volume >= 1e-4 else f"{volume:.2g}" if volume else "none"


def _wanted(quantity: Quantity) -> str:
    target = quantity.target
    assert target is not None
    if target.low < target.high:
        return f"{target.low:g} to {target.high:g}"
    if target.sd_below is not None:
        return f"{target.low:g} (sd {target.sd_below:.3g} below and {target.sd:.3g} above)"
    return f"{target.low:g} ± {target.sd:.3g}"


def _name(problem: Problem, wave: Wave, subject: Subject) -> str:
    if subject.statistic == "share":
        return "the share in the high mode"
    mode = mode_names(wave)[subject.mode]
    which = "" if mode == "all" else f"{mode}-mode "
    return f"the {which}{subject.statistic} of {problem.quantities[subject.output].name}"


def _listed(items: Sequence[str]) -> str:
    if len(items) > MOST_NAMED:
        items = [*items[: MOST_NAMED - 1], f"{len(items) - MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))

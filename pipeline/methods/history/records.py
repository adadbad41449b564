"""History matching's groups in the store. docs/history-matching.md lists their variables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from trajecta.emulators.history import Region, Subject, Wave, waves_passed
from trajecta.emulators.history.diagnostics import Validation
from trajecta.pipeline.calibration.context import CampaignView, MethodContext
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.core.runs import Array, RunIds
from trajecta.pipeline.methods.emulating import Slices, central_point
from trajecta.pipeline.methods.history.problem import Problem
from trajecta.pipeline.results.view import Results

WAVE_GROUPS = ("waves", "wave_diagnostics", "wave_maps")
MOST_MAPPED_TARGETS = 12


@dataclass(frozen=True, eq=False)
class Record:
    """All that later steps need of a wave, short of its emulators, which its runs give again."""

    runs: RunIds
    """Every run that was there when it was fitted."""
    region: Region
    emulator: str
    reason: str
    uncertainty: float | None
    """See `Wave.emulator_share`. None with no targets or no region."""
    notes: list[str]
    """Which emulators were widened or set aside."""
    conflict: str
    """Why the region is empty, if it is."""
    failed: int
    """How many runs had failed, if the region keeps out of where they did, and else 0."""


def load_records(view: CampaignView, key: str) -> list[Record]:
    """The stored waves, if they were made with this key."""
    records: list[Record] = []
    while view.store.attributes(group := f"waves/{len(records) + 1}").get("recipe") == key:
        stored = view.store.load(group)
        assert stored is not None
        about = stored.attrs
        region = Region(stored["unit"].to_numpy(), about["volume"], about["volume_error"])
        words = [about[key] for key in ("emulator", "reason", "uncertainty", "notes", "conflict")]
        words.append(about.get("failed", 0))  # Release 0.1.0 did not record it.
        records.append(Record(stored["run"].to_numpy(), region, *words))
    return records


def save_wave(
    context: MethodContext,
    problem: Problem,
    waves: Sequence[Wave],
    record: Record,
    key: str,
    viable: Viable,
) -> None:
    """Store the last of ``waves``. Its region goes last, and marks the wave as complete."""
    number, space, region = len(waves), problem.study.space, record.region
    if number == 1:
        for group in WAVE_GROUPS:
            context.remove(group)
    context.save(f"wave_diagnostics/{number}", _diagnostics(problem, waves[-1]))
    context.save(f"wave_maps/{number}", _maps(problem, waves, region, viable))
    points = ("point", "parameter")
    dataset = xr.Dataset(
        {"x": (points, space.from_unit(region.points)), "unit": (points, region.points)},
        coords={"parameter": space.names, "run": record.runs},
        attrs={
            "volume": region.volume,
            "volume_error": region.error,
            "cutoff": problem.criteria.cutoff,
            "emulator": record.emulator,
            "reason": record.reason,
            "uncertainty": record.uncertainty,
            "notes": record.notes,
            "conflict": record.conflict,
            "failed": record.failed,
            "recipe": key,
        },
    )
    context.save(f"waves/{number}", dataset)


def overview(problem: Problem, records: Sequence[Record], design: Array, stop: str) -> xr.Dataset:
    """The ``history`` group."""
    space, criteria = problem.study.space, problem.criteria
    targeted = [each for each in problem.quantities if each.target]
    variables: dict[str, Any] = {
        "volume": ("wave", [record.region.volume for record in records]),
        "volume_error": ("wave", [record.region.error for record in records]),
        "emulator": ("wave", [record.emulator for record in records]),
        "runs": ("wave", [len(record.runs) for record in records]),
        "x": (("point", "parameter"), space.from_unit(records[-1].region.points)),
        "next_design": (("design_point", "parameter"), design),
        "output": ("target", np.array([each.output for each in targeted], dtype=str)),
        "time": ("target", np.array([each.time for each in targeted], dtype=float)),
    }
    for field in ("low", "high", "sd", "discrepancy"):
        variables[field] = (
            "target",
            np.array([getattr(t, field) for t in criteria.targets], float),
        )
    below = [each.sd if each.sd_below is None else each.sd_below for each in criteria.targets]
    variables["sd_below"] = ("target", np.array(below, float))
    return xr.Dataset(
        variables,
        coords={
            "wave": np.arange(1, len(records) + 1),
            "parameter": space.names,
            "target": np.array([each.name for each in targeted], dtype=str),
        },
        attrs={"cutoff": criteria.cutoff, "nth": criteria.nth, "stop": stop},
    )


def region_table(results: Results) -> Iterator[pd.DataFrame]:
    history = results.group("history")
    yield pd.DataFrame(history["x"].to_numpy(), columns=history["parameter"].to_numpy())


def mode_names(wave: Wave) -> list[str]:
    return ["all"] if wave.emulators.share is None else ["low", "high"]


def _diagnostics(problem: Problem, wave: Wave) -> xr.Dataset:
    table = [_describe(problem, wave, subject) for subject in wave.verdicts]
    variables: dict[str, Any] = {key: ("emulator", [row[key] for row in table]) for key in table[0]}
    checks = [
        _check_columns(problem, index, verdict.check)
        for index, verdict in enumerate(wave.verdicts.values())
        if verdict.check is not None
    ]
    for key in checks[0] if checks else ():
        values = np.concatenate([columns[key] for columns in checks])
        variables[key] = (("check", "parameter")[: values.ndim], values)
    return xr.Dataset(variables, coords={"parameter": problem.study.space.names})


def _describe(problem: Problem, wave: Wave, subject: Subject) -> dict[str, Any]:
    names, emulator = problem.study.space.names, wave.emulator(subject)
    verdict = wave.verdicts[subject]
    return {
        "target": "" if subject.statistic == "share" else problem.quantities[subject.output].name,
        "statistic": subject.statistic,
        "mode": mode_names(wave)[subject.mode],
        "scale": emulator.link.name,
        "regression": emulator.regression.formula(names),
        "active": ", ".join(names[index] for index in emulator.active),
        "training_points": len(emulator.x),
        "cross_validated": bool(
            verdict.check and emulator.trained_on(verdict.check.simulated.points)
        ),
        "failed": ", ".join(verdict.check.failed) if verdict.check else "",
        "widening": verdict.widening,
        "set_aside": verdict.set_aside,
    }


def _check_columns(problem: Problem, index: int, check: Validation) -> dict[str, Any]:
    by_emulator, by_runs = check.implausibilities
    return {
        "of_emulator": np.full(len(check.errors), index),
        "x": problem.study.space.from_unit(check.simulated.points),
        "simulated": check.simulated.values,
        "emulated": check.belief.value,
        "sd": check.sd,
        "standardised_error": check.errors,
        "emulated_implausibility": by_emulator,
        "simulated_implausibility": by_runs,
    } | {f"fails_{name}": flags for name, flags in check.failures.items()}


def _maps(problem: Problem, waves: Sequence[Wave], region: Region, viable: Viable) -> xr.Dataset:
    wave, slices = waves[-1], _slices(problem, region, viable)
    x, emulators, count = slices.points, wave.emulators, len(problem.quantities)
    shown = list(range(count))[:: -math.ceil(count / MOST_MAPPED_TARGETS)][::-1]
    means = [[mode[output].mean(x) for output in shown] for mode in emulators.moments]
    fields = {
        "mean": [[belief.value for belief in mode] for mode in means],
        "sd": [[np.sqrt(belief.variance) for belief in mode] for mode in means],
        "variance": [[mode[k].spread(x).value for k in shown] for mode in emulators.moments],
    }
    maps = slices.axes().assign_coords(
        mode=mode_names(wave), target=[problem.quantities[output].name for output in shown]
    )
    for name, values in fields.items():
        maps[name] = slices.variable(np.array(values), "mode", "target")
    if emulators.share is not None:
        maps["high_share"] = slices.variable(emulators.share(x).value)
    if wave.criteria.targets:
        by_target, by_mode = wave.by_target(x)[..., shown].swapaxes(1, 2), wave.by_mode(x)
        maps["target_implausibility"] = slices.variable(by_target, "mode", "target")
        maps["mode_implausibility"] = slices.variable(by_mode, "mode")
        maps["implausibility"] = slices.variable(by_mode.min(axis=0))
        maps["waves_passed"] = slices.variable(waves_passed(waves, x).astype(np.float64))
    return maps


def _slices(problem: Problem, region: Region, viable: Viable) -> Slices:
    """Through the most central point of the region, along the parameters it constrains most."""
    space = problem.study.space
    if region.nearest is not None:
        return Slices.of(space, region.nearest, np.zeros(len(space)), viable)
    return Slices.of(space, central_point(region.points), -region.points.std(axis=0), viable)

"""``trajecta check``: find out now what would otherwise go wrong hours into a campaign."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trajecta import cluster
from trajecta.pipeline.calibration.lifecycle import adopted, existing_store
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.config.study import Study, middles
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.core.seeds import nth_seeds
from trajecta.pipeline.core.text import counted, figure, timespan
from trajecta.pipeline.execution.model import BoundModel
from trajecta.pipeline.execution.sandbox import Outcome, Package, Sandbox
from trajecta.pipeline.matching.scales import unscale
from trajecta.pipeline.store.presence import work_folder

# Outbreaks that die out at once look alike, so a seed is called idle only after several tries.
OTHER_SEEDS = 4


@dataclass(frozen=True)
class Check:
    lines: list[str]
    warnings: list[str]
    run_seconds: float | None = None

    def __str__(self) -> str:
        return "\n".join(self.lines)


def check(study: Study, store: Path) -> Check:
    times = study.clock.times
    lines = [
        f"Parameters: {', '.join(study.space.names)}.",
        f"Outputs: {', '.join(study.outputs)}, at {counted(len(times), 'time')} "
        f"from {times[0]:g} to {times[-1]:g}.",
    ]
    for name, series in study.comparison.series.items():
        lines.append(
            f"Observed {name}: {counted(len(series.times), 'value')} ({series.kind}) "
            f"from time {series.times[0]:g} to {series.times[-1]:g}."
        )
        lines.append(_meaning_of_a_match(study, name))
    if study.space.constraints:
        lines.append(f"The constraints leave {100 * study.space.allowed_share:.2g}% of the ranges.")
    done = 0
    if (existing := existing_store(store)) and adopted(study, existing):
        done = existing.runs().count(Status.DONE)
    lines.append(
        f"Store: {store.name}, " + (f"with {counted(done, 'run')} done." if done else "new.")
    )
    lines.append(
        cluster.describe(study.settings.cluster, name=store.stem, directory=work_folder(store))
    )
    if study.imported:
        lines.append(f"Imported: {counted(len(study.imported.x), 'run')}.")
    if (model := study.model) is None:
        return Check(lines, study.warnings)
    seconds, doubts = _try_runs(study, model)
    lines.append(f"A trial run of {model.name} took {timespan(seconds)}.")
    lines.append(_cost(study, seconds, done))
    return Check(lines, study.warnings + doubts, seconds)


def _meaning_of_a_match(study: Study, name: str) -> str:
    """In the data's own units, at its smallest and largest values."""
    comparison, series = study.comparison, study.comparison.series[name]
    places = sorted({int(series.values.argmin()), int(series.values.argmax())})
    if name in comparison.noisy and (noise := series.noise):
        opening = f"It has {noise.describe()}, and a run matches if it could have produced it."
        if noise.own:
            return f"  {opening}"
        ends, verb = noise.quantile(np.array([[0.05], [0.95]]), series.values[None]), "be seen as"
    else:
        tolerance = comparison.tolerances[list(comparison.series).index(name)]
        opening = (
            f"A run matches if it is typically within {tolerance:.3g} of it on the "
            f"{comparison.scale} scale (method.tolerance)."
        )
        linked = comparison.observed()[name] + tolerance * np.array([[-1], [1]])
        ends, verb = unscale(linked, comparison.scale, comparison.units[name]), "be"
        ends = ends if (series.values < 0).any() else ends.clip(min=0)
    examples = (
        f"{figure(series.values[k])} may {verb} {figure(ends[0, k])} to {figure(ends[1, k])}"
        for k in places
    )
    return f"  {opening} So {', and '.join(examples)}."


def _check_shares(study: Study, model: BoundModel, outcome: Outcome) -> None:
    for name, values in zip(model.outputs, outcome.values[0], strict=True):
        series = study.comparison.series.get(name)
        if series and series.noise and series.noise.family == "binomial":
            reported = series.simulated(
                values[None], {k: np.array([v]) for k, v in middles(study.space).items()}
            )
            if reported.max() > 1:
                raise InputError(
                    f'observations.{name}.noise: "binomial" needs the output to be a share from 0 '
                    f"to 1, but a trial run gave {reported.max():.4g}. Divide it by the population."
                )


def _try_runs(study: Study, model: BoundModel) -> tuple[float, list[str]]:
    """The seconds that a run takes in the middle of the ranges, and any doubts about its seed."""
    package = Package.under(study.settings.cluster, model)
    x = np.array([list(middles(study.space).values())])
    seed, *others = nth_seeds(study.settings.seed, np.arange(1 + OTHER_SEEDS))

    def attempt(sandbox: Sandbox, seed: int) -> Outcome:
        outcome = sandbox.run(x, np.array([seed]))
        if error := outcome.errors[0]:
            raise InputError(
                f"simulator: a trial run at {model.params(x[0].tolist())} failed.\n  {error}"
            )
        return outcome

    with contextlib.closing(Sandbox(package)) as sandbox:
        first, second = attempt(sandbox, seed), attempt(sandbox, seed)
        _check_shares(study, model, first)
        seconds = float(second.duration[0])
        if not np.array_equal(first.values, second.values):
            return seconds, [
                f"{model.name} gave two different answers for one seed. Draw all its random "
                "numbers from that seed, as with numpy.random.default_rng(seed): otherwise no run "
                "can be replayed, and a search cannot follow up a good one."
            ]
        own = study.settings.simulator.model is None
        if own and all(
            np.array_equal(first.values, attempt(sandbox, each).values) for each in others
        ):
            return seconds, [
                f"{model.name} ignores its seed: {1 + OTHER_SEEDS} seeds gave the same answer. "
                "That is right for a deterministic model, which needs design.replicates = 1. "
                "Otherwise draw its random numbers from the seed."
            ]
    return seconds, []


def _cost(study: Study, seconds: float, done: int) -> str:
    wanted = method_class(study.settings.method.name).planned_runs(study)
    left, workers = max(wanted - done, 0), study.settings.cluster.workers
    if not left:
        return "Cost: the store holds as many runs as the method plans."
    size = 8e-6 * wanted * len(study.outputs) * len(study.clock.times)
    return (
        f"Cost: about {counted(left, 'run')} to do, {timespan(left * seconds)} of simulation, or "
        f"{timespan(left * seconds / workers)} on {counted(workers, 'worker')}, plus the method's "
        f"own fitting. The trajectories take {size:,.1f} MB before compression."
    )

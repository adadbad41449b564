"""``trajecta forecast``: from a calibrated store to its ``forecast`` group."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.method import CurveSampler, PointSampler, method_class
from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.forecast import starts, surveillance
from trajecta.pipeline.forecast.adjustment import Mask, adjust, has_died_out
from trajecta.pipeline.forecast.projections import project
from trajecta.pipeline.forecast.scenarios import Scenario, describe, scenarios_of
from trajecta.pipeline.forecast.starts import NO_RUN, NoMatchError, Starts
from trajecta.pipeline.forecast.stored import GROUP, REPORTED
from trajecta.pipeline.forecast.timeline import Timeline, When
from trajecta.pipeline.matching.matches import FEW_TRAJECTORIES
from trajecta.pipeline.observations.observed import when
from trajecta.pipeline.observations.series import Series
from trajecta.pipeline.results.basis import digest
from trajecta.pipeline.results.view import Results
from trajecta.pipeline.store.reader import Store

LARGE_DISCREPANCY = 0.3


@dataclass(frozen=True, eq=False)
class ForecastRequest:
    """A forecast's settings, checked before the store is locked or a worker is asked for."""

    timeline: Timeline
    scenarios: Sequence[Scenario]
    source: str

    @classmethod
    def of(cls, study: Study, until: When | None = None) -> ForecastRequest:
        timeline, scenarios = Timeline.of(study, until), scenarios_of(study)
        for each in scenarios[1:]:
            if each.steps[0].time >= timeline.times[-1]:
                raise InputError(
                    f"scenarios.{each.name}: it starts at time "
                    f"{when(each.steps[0].time, study.clock)}, when the forecast has ended. "
                    "Forecast further ahead, or start it earlier."
                )
        if study.settings.forecast.noise != "none" and not study.comparison:
            raise InputError("forecast.noise: there is no observed series to add it to. Remove it.")
        taken = {"scenario", "sample", *(name + REPORTED for name in study.outputs)}
        for name in taken & study.outputs.keys():
            raise InputError(f'simulator.outputs: a forecast needs the name "{name}" for itself.')
        return cls(timeline, scenarios, _source(study, timeline))


@dataclass
class _Draft:
    starts: Starts
    values: dict[str, Array]
    """Per output, ``(scenario, sample, time)``."""
    notes: dict[str, dict[str, float]] = field(default_factory=dict)
    """Attributes for each output."""
    warnings: list[str] = field(default_factory=list)

    def keep(self, wanted: Mask) -> None:
        self.starts = self.starts[np.flatnonzero(wanted)]
        self.values = {name: each[:, wanted] for name, each in self.values.items()}


def make_forecast(
    session: Session, request: ForecastRequest, *, retry_failed: bool = False
) -> xr.Dataset:
    """Do the runs that the store lacks, and replace its ``forecast`` group."""
    study, settings = session.study, session.study.settings.forecast
    if request.source == "emulator":
        x, curves = _told(session).sample_curves(settings.samples, study.rng("forecast curves"))
        count = len(request.timeline.times)
        values = {name: each[None, :, :count] for name, each in curves.items()}
        draft = _Draft(starts.unstored(session.context, x), values)
    else:
        draft = _simulate(session, request, retry_failed=retry_failed)
    if settings.adjust or (settings.adjust is None and request.source != "emulator"):
        _drop_extinct(study, request.timeline, draft)
        _adjust(study, request.timeline, draft)
    draft.warnings += _doubts(session, request, draft)
    _add_reports(study, request.timeline, draft)
    forecast = _dataset(session, request, draft)
    session.writer.save(GROUP, forecast, basis=session.context.basis())
    return forecast


def _source(study: Study, timeline: Timeline) -> str:
    name = study.settings.method.name
    asked: str | None = study.settings.forecast.source
    method = method_class(name)
    obstacles = {"matches": ""}
    if issubclass(method, PointSampler):
        obstacles["runs"] = "" if study.simulator else "imported runs have no simulator"
    if issubclass(method, CurveSampler):
        obstacles["emulator"] = ""
        if study.settings.scenarios:
            obstacles["emulator"] = "an emulator cannot run scenarios"
        if timeline.times[-1] > (last := study.clock.times[-1]):
            obstacles["emulator"] = f"the emulator ends at time {when(last, study.clock)}"
    if asked is None:
        # Matches are the last resort: beside a posterior or a region they are a by-product.
        offered = [each for each in reversed(obstacles) if each != "matches"] or ["matches"]
        offered = ["matches"] if method.JUDGED_BY_MATCHES else offered
        asked = next((each for each in offered if not obstacles[each]), offered[0])
    if obstacle := obstacles.get(asked, f'the method "{name}" does not offer that'):
        others = " or ".join(f'"{each}"' for each, why in obstacles.items() if not why)
        raise InputError(
            f'forecast.source: a forecast from "{asked}" is not possible, since {obstacle}. '
            f"Change that, or set source = {others}."
        )
    return asked


def _told(session: Session) -> Any:
    """The method as `predict` has it. It cannot write, so it refuses results that are stale."""
    study, runs = session.study, session.runs
    view = CampaignView(study, Store(session.writer.path), runs, session.console)
    method = session.method(study, view)
    method.tell(np.flatnonzero(runs.status >= Status.DONE))
    return method


def _simulate(session: Session, request: ForecastRequest, *, retry_failed: bool) -> _Draft:
    samples = session.study.settings.forecast.samples
    if request.source == "matches":
        origins = starts.from_matches(session.context, samples)
    else:
        origins = starts.from_points(session.context, _told(session), samples)
    runs = project(session, origins, request.scenarios, request.timeline, retry_failed=retry_failed)
    draft = _Draft(origins, runs.values)
    if runs.errors:
        # A sample goes from every scenario or from none, so that they stay paired.
        draft.keep(np.isfinite(next(iter(runs.values.values())).sum(axis=(0, 2))))
        failure = f"{counted(len(runs.errors), 'forecast run')} failed, first: {runs.errors[0]}"
        advice = "Mend the cause, then add --retry-failed."
        if not len(draft.starts):
            raise InputError(f"simulator: no sample is left. {failure}\n{advice}")
        draft.warnings.append(
            f"{failure}. The forecast lacks those samples, which may bias it. {advice}"
        )
    if request.source == "matches":
        _drop_changed_pasts(session, request.timeline, draft)
    return draft


def _drop_changed_pasts(session: Session, timeline: Timeline, draft: _Draft) -> None:
    """Some simulators give another past when asked for later times, which may be no match."""
    study, comparison = session.study, session.study.comparison
    params, count = study.space.columns(draft.starts.x), np.sum(timeline.times <= timeline.origin)
    same = all(
        np.allclose(
            draft.values[name][0, :, :count],
            session.runs.trajectories(name, draft.starts.runs)[:, :count],
        )
        for name in comparison.series
    )
    if same:
        return
    simulated = {}
    for name, series in _observed(study, timeline, draft).items():
        simulated[name] = comparison.scaled(
            name, series.simulated(draft.values[name][0], params), params
        )
    matching = (comparison.distances_of(simulated) / comparison.tolerances).max(axis=1) <= 1
    message = (
        "The simulator gives other values before the last observation when it is asked for later "
        f"times or a second seed, and {matching.sum():,} of {counted(len(matching), 'rerun')} "
        "still match. Make it draw its random numbers in time order, or calibrate in a new store "
        "whose simulator.times reach the end of the forecast."
    )
    if not matching.any():
        raise InputError(f"simulator: {message}")
    draft.keep(matching)
    draft.warnings.append(message)


def _doubts(session: Session, request: ForecastRequest, draft: _Draft) -> list[str]:
    doubts = []
    if (distinct := draft.starts.pasts.max() + 1) < FEW_TRAJECTORIES:
        more = "forecast.samples"
        if request.source == "matches" and distinct < session.study.settings.forecast.samples:
            more = "method.runs or method.tolerance, and do trajecta run"
        stand = "trajectory stands" if distinct == 1 else "trajectories stand"
        doubts.append(
            f"Only {distinct} distinct {stand} behind this forecast, too few to trust its "
            f"intervals. Raise {more}."
        )
    calibrated = Results(session.writer.path)
    if session.runs.count(Status.PLANNED) or not calibrated.root.get("findings"):
        doubts.append("The campaign is not finished, so the forecast rests on the runs so far.")
    elif calibrated.basis.change_to(session.context.basis()):
        doubts.append(
            "The data or the method has changed since trajecta run. The stored runs were judged "
            "afresh, but running it again may find more that match."
        )
    for place, scenario in enumerate(request.scenarios[1:], 1):
        if all(np.array_equal(each[place], each[0]) for each in draft.values.values()):
            doubts.append(
                f'The scenario "{scenario.name}" changed nothing in any run. Check that the '
                "simulator uses those parameters, and that they have time to act."
            )
    return doubts


def _observed(study: Study, timeline: Timeline, draft: _Draft) -> dict[str, Series]:
    """The series that are forecast, joined to the forecast's times."""
    return {
        name: replace(series, run_times=timeline.times)
        for name, series in study.comparison.series.items()
        if name in draft.values
    }


def _drop_extinct(study: Study, timeline: Timeline, draft: _Draft) -> None:
    params, over = study.space.columns(draft.starts.x), np.zeros(len(draft.starts), bool)
    for name, series in _observed(study, timeline, draft).items():
        over |= has_died_out(series, draft.values[name][0], params, timeline.period)
    if over.all():
        raise NoMatchError(
            "Every run has died out by the last observation, and the data has not, so there is "
            "nothing to forecast from. Look at trajecta report; the calibration is too loose."
        )
    draft.keep(~over)


def _adjust(study: Study, timeline: Timeline, draft: _Draft) -> None:
    params = study.space.columns(draft.starts.x)
    for name, series in _observed(study, timeline, draft).items():
        adjustment = adjust(
            series,
            draft.values[name][0],
            params,
            draft.starts.pasts,
            period=timeline.period,
            rng=study.rng("adjustment", name),
        )
        if adjustment is None:
            draft.warnings.append(
                f"{name} is not adjusted to the data, since it has negative values or no recent "
                "period is complete. Its intervals are the spread of the runs alone."
            )
            continue
        draft.values[name] = adjustment.apply(draft.values[name], series.output_kind)
        draft.notes.setdefault(name, {})["discrepancy"] = adjustment.discrepancy
        if adjustment.discrepancy > LARGE_DISCREPANCY:
            draft.warnings.append(
                f"The runs stray from the recent {name} by a factor of about "
                f"{np.exp(adjustment.discrepancy):.1f}. The forecast is moved and widened to allow "
                "for that, but the model may be missing something."
            )


def _add_reports(study: Study, timeline: Timeline, draft: _Draft) -> None:
    settings, times = study.settings.forecast, timeline.times
    params = study.space.columns(draft.starts.x)
    for name, series in _observed(study, timeline, draft).items():
        if series.fraction == 1 and series.delay == 0 and settings.noise == "none":
            continue
        reports = surveillance.expected_reports(series, draft.values[name], params)
        if settings.noise != "none":
            dispersion = np.inf if settings.noise == "poisson" else settings.dispersion
            if dispersion is None:
                whole = surveillance.whole_series(study, study.observed[name])
                step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
                dispersion = surveillance.estimate_dispersion(whole, series.times[-1], step)
            reports = surveillance.with_noise(series, reports, dispersion, study.rng("noise", name))
            if np.isfinite(dispersion):
                draft.notes.setdefault(name + REPORTED, {})["dispersion"] = dispersion
        draft.values[name + REPORTED] = reports


def _dataset(session: Session, request: ForecastRequest, draft: _Draft) -> xr.Dataset:
    study, timeline, origins = session.study, request.timeline, draft.starts
    kinds = {name + end: kind for name, kind in study.outputs.items() for end in ("", REPORTED)}
    return xr.Dataset(
        {
            name: (
                ("scenario", "sample", "time"),
                values,
                {"kind": kinds[name], **draft.notes.get(name, {})},
            )
            for name, values in draft.values.items()
        },
        coords={
            "scenario": [each.name for each in request.scenarios],
            "sample": np.arange(len(origins)),
            "time": timeline.times,
            "parameter": study.space.names,
            "x": (("sample", "parameter"), origins.x),
            "seed": ("sample", origins.seeds),
            "run": ("sample", origins.runs, {"description": f"The match continued, or {NO_RUN}"}),
        },
        attrs={
            "outputs": [name for name in study.outputs if name in draft.values],
            "observed": [name for name in study.comparison.series if name in draft.values],
            "origin": timeline.origin,
            "period": timeline.period,
            "start": study.clock.start and study.clock.start.isoformat(),
            "source": request.source,
            "trajectories": int(origins.pasts.max()) + 1,
            "scenarios": {each.name: describe(each, study) for each in request.scenarios[1:]},
            "settings": study.settings.forecast.model_dump(mode="json", exclude_none=True),
            "basis": digest(*session.context.basis()),
            "made": time.time(),
            "warnings": draft.warnings,
        },
    )

"""``trajecta forecast``: from a calibrated store to its ``forecast`` group."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from trajecta.pipeline.calibration.idle_seeds import ignores_seed
from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array, Status, fingerprints
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.forecast import sources
from trajecta.pipeline.forecast.adjustment import ALLOWANCE, Mask, adjust, has_died_out
from trajecta.pipeline.forecast.posterior import StoredPosterior
from trajecta.pipeline.forecast.projections import project
from trajecta.pipeline.forecast.scenarios import Scenario, describe, scenarios_of
from trajecta.pipeline.forecast.starts import (
    NO_RUN,
    NoMatchError,
    Starts,
    effective_count,
    unstored,
)
from trajecta.pipeline.forecast.stored import GROUP, REPORTED
from trajecta.pipeline.forecast.surveillance import FutureNoise, expected_reports
from trajecta.pipeline.forecast.timeline import Timeline, When
from trajecta.pipeline.observations.observed import when
from trajecta.pipeline.observations.series import Series
from trajecta.pipeline.results.basis import digest
from trajecta.pipeline.results.view import Results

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
        if study.settings.forecast.noise not in (None, "none"):
            _check_counts(study)
        taken = {"scenario", "sample", *(name + REPORTED for name in study.outputs)}
        for name in taken & study.outputs.keys():
            raise InputError(f'simulator.outputs: a forecast needs the name "{name}" for itself.')
        return cls(timeline, scenarios, sources.requested_source(study, timeline))


@dataclass
class _Draft:
    starts: Starts
    values: dict[str, Array]
    """Per output, ``(scenario, sample, time)``."""
    notes: dict[str, dict[str, float | str]] = field(default_factory=dict)
    """Attributes for each output."""
    warnings: list[str] = field(default_factory=list)

    def keep(self, wanted: Mask) -> None:
        self.starts = self.starts[np.flatnonzero(wanted)]
        self.values = {name: each[:, wanted] for name, each in self.values.items()}


def make_forecast(
    session: Session, request: ForecastRequest, *, retry_failed: bool = False
) -> xr.Dataset:
    """Do the runs that the store lacks, and replace its ``forecast`` group."""
    study, settings, timeline = session.study, session.study.settings.forecast, request.timeline
    posterior = StoredPosterior.current(session.context)
    source, warnings = sources.settled_source(session.context, request.source, posterior)
    request = replace(request, source=source)
    if source == "emulator":
        rng = study.rng("forecast curves")
        x, curves = sources.told(session).sample_curves(settings.samples, rng)
        values = {name: each[None, :, : len(timeline.times)] for name, each in curves.items()}
        draft = _Draft(unstored(session.context, x), values)
    else:
        origins = sources.starts_of(session, source, posterior)
        sources.require_enough(study, source, origins.pasts)
        draft = _simulate(session, request, origins, retry_failed=retry_failed)
    adjusted = settings.adjust or (settings.adjust is None and source != "emulator")
    if adjusted:
        _drop_extinct(study, timeline, draft)
    pasts = draft.starts.pasts
    sources.require_enough(study, source, pasts)
    sources.require_enough(study, source, np.arange(_distinct_courses(draft)))
    params = _parameters(study, draft.starts, posterior)
    if adjusted:
        unweighted = source == "matches" and not (posterior and posterior.representatives)
        _adjust(study, timeline, draft, params, allowance=ALLOWANCE if unweighted else 1.0)
    draft.warnings[:0] = warnings
    draft.warnings += [
        *sources.warn_of_few(study, source, pasts),
        *_doubts(session, request, draft),
    ]
    _add_reports(study, timeline, draft, params)
    forecast = _dataset(session, request, draft)
    session.writer.save(GROUP, forecast, basis=session.context.basis())
    return forecast


def _check_counts(study: Study) -> None:
    if not study.comparison:
        raise InputError("forecast.noise: there is no observed series to add it to. Remove it.")
    for name, series in study.comparison.series.items():
        if series.noise and series.noise.family == "binomial":
            raise InputError(
                f"forecast.noise: it is for counts, and {name} is a share. Remove it, and the "
                "forecast has the series' own binomial noise."
            )


def _distinct_courses(draft: _Draft) -> int:
    """Runs need not differ, though their seeds do."""
    return len(np.unique(fingerprints(*(each[0] for each in draft.values.values()))))


def _parameters(
    study: Study, starts: Starts, posterior: StoredPosterior | None
) -> dict[str, Array]:
    """Each sample's, with the noises' spreads from the posterior.

    A match has a spread that lets it match, which says little of the data's.
    """
    params = dict(study.space.columns(starts.x))
    draws = posterior.first(len(starts)) if posterior else {}
    for noise in (series.noise for series in study.comparison.series.values() if series.noise):
        if noise.unknown in draws and (noise.prior or starts.runs[0] != NO_RUN):
            params[noise.unknown] = draws[noise.unknown]
    return params


def _simulate(
    session: Session, request: ForecastRequest, origins: Starts, *, retry_failed: bool
) -> _Draft:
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
    # Where runs that nearly match stand in for matches, reruns need be no better.
    limit = session.context.matching.misfit[draft.starts.runs].max(initial=1)
    matching = (comparison.distances_of(simulated) / comparison.tolerances).max(axis=1) <= limit
    message = (
        "The simulator gives other values before the last observation when it is asked for later "
        f"times or a second seed, and {matching.sum():,} of {counted(len(matching), 'sample')} "
        "still match. Make it draw its random numbers in time order, or calibrate in a new store "
        "whose simulator.times reach the end of the forecast."
    )
    if not matching.any():
        raise InputError(f"simulator: {message}")
    draft.keep(matching)
    draft.warnings.append(message)


def _doubts(session: Session, request: ForecastRequest, draft: _Draft) -> list[str]:
    doubts = []
    if ignores_seed(session.runs):
        doubts.append(
            "The simulator ignores its seed: the same parameters gave the very same run on every "
            "seed. So the intervals allow for no chance in the epidemic itself. That is right for "
            "a deterministic model; otherwise make it use its seed, and calibrate in a new store."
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


def _adjust(
    study: Study, timeline: Timeline, draft: _Draft, params: dict[str, Array], *, allowance: float
) -> None:
    for name, series in _observed(study, timeline, draft).items():
        adjustment = adjust(
            series,
            draft.values[name][0],
            params,
            draft.starts.pasts,
            period=timeline.period,
            rng=study.rng("adjustment", name),
            allowance=allowance,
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


def _add_reports(study: Study, timeline: Timeline, draft: _Draft, params: dict[str, Array]) -> None:
    for name, series in _observed(study, timeline, draft).items():
        future = FutureNoise.of(study, series)
        if series.fraction == 1 and series.delay == 0 and future is None:
            continue
        reports = expected_reports(series, draft.values[name], params)
        if future:
            reports = future.reports(series, reports, params, study.rng("noise", name))
            draft.notes[name + REPORTED] = future.notes(params)
        draft.values[name + REPORTED] = reports


def _dataset(session: Session, request: ForecastRequest, draft: _Draft) -> xr.Dataset:
    study, timeline, origins = session.study, request.timeline, draft.starts
    # Under binomial noise an output is a share, and so a level, whatever it is declared as.
    kinds = {**study.outputs, **{n: s.output_kind for n, s in study.comparison.series.items()}}
    kinds |= {name + REPORTED: kind for name, kind in kinds.items()}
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
            "effective_trajectories": effective_count(np.bincount(origins.pasts)),
            "scenarios": {each.name: describe(each, study) for each in request.scenarios[1:]},
            "settings": study.settings.forecast.model_dump(mode="json", exclude_none=True),
            "basis": digest(*session.context.basis()),
            "made": time.time(),
            "warnings": draft.warnings,
        },
    )

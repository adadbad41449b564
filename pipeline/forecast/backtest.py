"""What the campaign would have forecast at earlier dates, scored against what followed.

A run that a search proposed, or a later wave's, was chosen with all of the data in view. Its
having been run at all says something about the future. So each cut-off is a campaign of its own, in
its own store, which takes from the main one only the design: that was laid out blind to any data.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from trajecta.pipeline.calibration.lifecycle import calibrate, open_session
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.interrupts import uninterrupted
from trajecta.pipeline.core.runs import DESIGN, FinishedRuns, Jobs, Status
from trajecta.pipeline.forecast.procedure import ForecastRequest, make_forecast
from trajecta.pipeline.forecast.scoring import score
from trajecta.pipeline.forecast.starts import NoMatchError
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.forecast.surveillance import whole_series
from trajecta.pipeline.forecast.timeline import When, origin_of, period_of, target_times, time_of
from trajecta.pipeline.observations import Series, read_observations
from trajecta.pipeline.observations.observed import when
from trajecta.pipeline.store.table import RunTable, RunWriter

GROUP = "backtest"
USUAL_CUTOFFS = 4


def later_data(study: Study) -> dict[str, Series]:
    """Each series to its end, whatever its ``until`` and ``at``."""
    if not study.comparison:
        raise InputError("observations: there are none to score a forecast against. Add a series.")
    return {
        name: whole_series(
            study,
            read_observations(
                name,
                each.model_copy(update={"until": None}),
                directory=study.directory,
                start=study.clock.start,
                parameters=study.space.names,
            ),
        )
        for name, each in study.settings.observations.items()
    }


def score_stored(study: Study, forecast: Forecast) -> pd.DataFrame:
    scores = score(forecast, later_data(study))
    if scores.empty:
        raise InputError(
            f"observations: the forecast starts at time {when(forecast.origin, study.clock)}, and "
            f"there is no data for a whole period of {forecast.period:g} between then and its end. "
            "Score it when there is, or do trajecta backtest."
        )
    return scores


def earlier_studies(study: Study, cutoffs: Sequence[When] = ()) -> list[Study]:
    """The campaign as it would have been at each cut-off, in time order."""
    key = "--cutoffs" if cutoffs else "forecast.cutoffs"
    last = max(each.times[-1] for each in later_data(study).values())
    period, given = period_of(study), cutoffs or study.settings.forecast.cutoffs
    times = [time_of(each, study.clock, key) for each in given] or _usual_cutoffs(study, last)
    studies = {}
    for cutoff in sorted(times):
        try:
            earlier = _as_of(study, cutoff)
        except InputError as error:
            raise InputError(f"{key}: at time {when(cutoff, study.clock)}, {error}") from error
        if origin_of(earlier) + period > last:
            raise InputError(
                f"{key}: the data ends at time {when(last, study.clock)}, which leaves no whole "
                f"period to score after {when(cutoff, study.clock)}. Give an earlier cut-off."
            )
        studies[origin_of(earlier)] = earlier
    return list(studies.values())


def backtest(session: Session, studies: Sequence[Study]) -> pd.DataFrame:
    """Calibrate, forecast and score at each cut-off, and replace the ``backtest`` group."""
    study, frames, skipped = session.study, [], []
    data = later_data(study)
    for earlier in studies:
        cutoff = when(origin_of(earlier), study.clock)
        session.console.say(f"Calibrating to the data up to time {cutoff}.")
        try:
            forecast = _forecast_then(session, earlier)
        except NoMatchError as error:
            skipped.append(f"The backtest has no forecast from time {cutoff}. {error}")
            session.console.warn(skipped[-1])
            continue
        for text in forecast.dataset.attrs["warnings"]:
            session.console.warn(f"At time {cutoff}: {text}")
        frames.append(score(forecast, data))
    if all(frame.empty for frame in frames):
        raise InputError("No cut-off gave a forecast that could be scored.")
    scores = pd.concat([frame for frame in frames if not frame.empty], ignore_index=True)
    columns = {name: ("row", np.array(cells.tolist())) for name, cells in scores.items()}
    attributes = {"period": period_of(study), "warnings": skipped}
    session.writer.save(GROUP, xr.Dataset(columns, attrs=attributes))
    return scores


def _usual_cutoffs(study: Study, last: float) -> list[float]:
    """A few compared times, spread over the later half of those with a whole horizon after them."""
    compared = np.unique(np.concatenate([s.times for s in study.comparison.series.values()]))
    usable = compared[compared + study.settings.forecast.horizon * period_of(study) <= last]
    if not len(usable):
        raise InputError(
            "forecast.cutoffs: the data is too short to choose cut-offs from. Give some, or lower "
            "forecast.horizon."
        )
    places = np.linspace(len(usable) // 2, len(usable) - 1, USUAL_CUTOFFS).round().astype(int)
    return [float(time) for time in np.unique(usable[places])]


def _as_of(study: Study, cutoff: float) -> Study:
    settings = study.settings
    for name in (name for name, time in target_times(study).items() if time > cutoff):
        raise InputError(f"targets.{name} was not yet known. Remove it, or give a later cut-off.")
    observations = {
        name: each.model_copy(update={"until": cutoff})
        for name, each in settings.observations.items()
    }
    forecast = settings.forecast.model_copy(update={"until": None, "period": period_of(study)})
    changes = {"observations": observations, "forecast": forecast, "scenarios": {}}
    earlier = Study.of(settings.model_copy(update=changes), study.directory)
    method_class(settings.method.name).check(earlier)
    ForecastRequest.of(earlier)
    return earlier


def _forecast_then(main: Session, earlier: Study) -> Forecast:
    with open_session(earlier, _store_for(main, earlier), main.console, host=main, widen=True) as (
        session,
        runs,
    ):
        _copy_design(main.runs, runs)
        session.context.matching.update(runs.having(Status.DONE))
        calibrate(session, runs)
        return Forecast(make_forecast(session, ForecastRequest.of(session.study)))


def _store_for(main: Session, earlier: Study) -> Path:
    origin = origin_of(earlier)
    name = earlier.clock.date_of(origin) if origin.is_integer() else None
    return main.writer.path.with_suffix(".backtest") / f"{name or format(origin, '.10g')}.zarr"


def _copy_design(source: RunTable, target: RunWriter) -> None:
    order = [source.parameters.index(name) for name in target.parameters]
    design = np.flatnonzero((source.stage == DESIGN) & (source.status >= Status.DONE))
    for block in source.blocks(design):
        jobs = Jobs(source.x[block][:, order], source.seed[block])
        with uninterrupted():
            target.plan(jobs)
            copies = target.find(jobs)
            wanted = target.status[copies] == Status.PLANNED
            runs = block[wanted]
            results = FinishedRuns(
                copies[wanted],
                source.column("started", runs),
                source.column("duration", runs),
                "copied",
                source.column("error", runs).tolist(),
                {name: source.trajectories(name, runs) for name in source.outputs},
            )
            target.record([results])

"""Which source a forecast has, and whether there is enough behind it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.method import CurveSampler, PointSampler, method_class
from trajecta.pipeline.calibration.session import Session
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import RunIds, Status
from trajecta.pipeline.forecast import starts
from trajecta.pipeline.forecast.posterior import StoredPosterior
from trajecta.pipeline.forecast.starts import NoMatchError, Starts, effective_count
from trajecta.pipeline.forecast.timeline import Timeline
from trajecta.pipeline.matching.matches import FEW_TRAJECTORIES
from trajecta.pipeline.observations.observed import when
from trajecta.pipeline.store.reader import Store

FEWEST_TRAJECTORIES = 3
MOST_ERROR = 0.5
"""In posterior sds: how far the representatives' margins may be from the posterior's."""


def requested_source(study: Study, timeline: Timeline) -> str:
    """As the settings have it, with no look at the store."""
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


def settled_source(
    view: CampaignView, source: str, posterior: StoredPosterior | None
) -> tuple[str, list[str]]:
    """The source in the light of a search's or an ensemble's posterior, and warnings."""
    study, warnings = view.study, []
    if posterior is None or posterior.trust is None:
        return source, []
    if source == "matches" and posterior.fits is False:
        anyway = ' To forecast from the least bad fit all the same, set forecast.source = "runs".'
        raise NoMatchError(
            "No parameter value fits the data, so there is nothing to forecast from. trajecta "
            f"report shows where the model misses.{anyway if study.simulator else ''}"
        )
    noisy = posterior.fits and study.comparison.noisy
    if source == "matches" and noisy and (fault := _shortfall(view, posterior)):
        if study.simulator is None or study.settings.forecast.source:
            return source, [f"{fault}, so the intervals may mislead."]
        source = "runs"
        warnings.append(
            f"{fault}, so the forecast is from new runs at the posterior's draws. Their seeds were "
            "not chosen by the data, so outputs that have none are vaguer than they need be."
        )
    if source == "runs":
        warnings += posterior.trust.doubts()
    return source, warnings


def starts_of(session: Session, source: str, posterior: StoredPosterior | None) -> Starts:
    """For a source that takes runs."""
    view, study = session.context, session.study
    samples = study.settings.forecast.samples
    if source == "matches":
        if posterior and posterior.representatives:
            return starts.from_representatives(view, posterior.representatives, samples)
        return starts.from_matches(view, samples)
    if posterior and posterior.trust:
        draws = posterior.first(samples)
        return starts.unstored(view, np.column_stack([draws[name] for name in study.space.names]))
    return starts.unstored(view, told(session).sample_points(samples, study.rng("forecast points")))


def told(session: Session) -> Any:
    """The method as `predict` has it. It cannot write, so it refuses results that are stale."""
    study, runs = session.study, session.runs
    view = CampaignView(study, Store(session.writer.path), runs, session.console)
    method = session.method(study, view)
    method.tell(np.flatnonzero(runs.status >= Status.DONE))
    return method


def require_enough(study: Study, source: str, pasts: RunIds) -> None:
    """``pasts`` numbers the samples that have the same trajectory behind them."""
    if round(effective_count(np.bincount(pasts))) < FEWEST_TRAJECTORIES:
        raise NoMatchError(
            f"{_behind(pasts)}, and an interval takes at least {FEWEST_TRAJECTORIES}, so there is "
            f"no forecast. {_remedy(study, source, pasts)}"
        )


def warn_of_few(study: Study, source: str, pasts: RunIds) -> Iterator[str]:
    if round(effective_count(np.bincount(pasts))) < FEW_TRAJECTORIES:
        yield f"{_behind(pasts)}, too few to trust its intervals. {_remedy(study, source, pasts)}"


def _shortfall(view: CampaignView, posterior: StoredPosterior) -> str:
    """Why the stored runs cannot stand for the posterior, if so."""
    if (given := posterior.representatives) is None:
        return "No stored run is near enough to the data"
    if (count := round(effective_count(starts.distinct(view, given)[1]))) < FEW_TRAJECTORIES:
        return f"The stored runs near the data are worth only {count} of equal weight"
    if given.error > MOST_ERROR:
        return f"The stored runs near the data lie {given.error:.2g} sds from the posterior"
    return ""


def _behind(pasts: RunIds) -> str:
    count, worth = len(np.unique(pasts)), round(effective_count(np.bincount(pasts)))
    stand = "trajectory stands" if count == 1 else "trajectories stand"
    if worth < count:
        return (
            f"The {count} trajectories behind this forecast are worth only {worth} of equal weight"
        )
    return f"Only {count} distinct {stand} behind this forecast"


def _remedy(study: Study, source: str, pasts: RunIds) -> str:
    if study.settings.forecast.samples < min(2 * len(np.unique(pasts)), FEW_TRAJECTORIES):
        return "Raise forecast.samples."
    if source != "matches":
        return "Raise forecast.samples, and check that the simulator uses its seed."
    if study.comparison.noisy == study.comparison.series.keys():
        return "Raise method.runs, and do trajecta run."
    return "Raise method.runs or method.tolerance, and do trajecta run."

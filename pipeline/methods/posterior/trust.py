"""Whether a search's or an ensemble's posterior can be relied on, and whether the model fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.special import bdtr

from trajecta.emulators.posterior import (
    FairRuns,
    Inference,
    PosteriorDraws,
    expected_error,
    held_out_coverage,
    surprise,
    unexplored_gain,
)
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.core.text import counted

MOST_ERROR, GOOD_ERROR = 0.25, 0.15
LEAST_COVERAGE = 0.8
"""The emulator fails its check if its 90% intervals cover significantly less than this."""
MOST_R_HAT, LEAST_ESS = 1.05, 100
LEAST_SURPRISE = 1e-4
MOST_INFLATION = 2.0
"""By which an estimated noise's sd may exceed what the data's roughness says."""
MOST_GAIN = 1.5
FEWEST_SEEDS = 20
UNTRUSTED = "The posterior cannot be trusted"


@dataclass(frozen=True)
class Trust:
    """Kept in the posterior's attributes, as plain JSON."""

    fair_runs: int
    error: float
    """Expected, in posterior sds."""
    coverage: float | None
    held_out: int
    mixed: bool
    fits: bool | None
    """Whether some parameter value could have produced the data. None if the runs cannot tell."""
    unmatched: bool
    """Whether it rests on the chance of a match, and none has been seen."""
    common_seeds: int | None
    remedy: str
    """How this campaign could get more runs near the data."""

    @classmethod
    def of(
        cls,
        view: CampaignView,
        inference: Inference,
        runs: FairRuns,
        draws: PosteriorDraws,
        posterior: xr.Dataset,
    ) -> Trust:
        study = view.study
        continuous = not all(each.integer for each in study.space.parameters.values())
        coverage, held_out = held_out_coverage(inference.question, runs, by_point=continuous)
        error = expected_error(inference, draws.states, study.rng("posterior error"))
        figures = [each.attrs for each in posterior.values()]
        plain = any(each.noise is None for each in study.comparison.series.values())
        trust = cls(
            fair_runs=len(runs),
            error=error,
            coverage=coverage if held_out else None,
            held_out=held_out,
            mixed=draws.efficiency > 0
            and all(f["r_hat"] < MOST_R_HAT and f["ess_bulk"] > LEAST_ESS for f in figures),
            fits=None,
            unmatched=plain and not len(view.matching.matches()),
            common_seeds=len(np.unique(view.runs.seed))
            if study.settings.design.seeds == "common"
            else None,
            remedy=_remedy(view, error),
        )
        if trust.unmatched:
            return trust
        if _has_a_match_by_noise(view):
            return replace(trust, fits=True)
        if _is_plausible(view, inference, draws, posterior):
            return (
                trust if trust._is_sparse or trust._misses_fresh_runs else replace(trust, fits=True)
            )
        # Between sparse runs there may be a fit that the emulator is too rough to show.
        settled = unexplored_gain(inference, draws.states, runs) < MOST_GAIN
        return replace(trust, fits=False) if settled else trust

    def lines(self) -> Iterator[str]:
        line = (
            f"It comes from an emulator of {counted(self.fair_runs, 'run')}. More runs could move "
            f"it by about {self.error:.2f} of its own standard deviations."
        )
        if self.coverage is not None:
            line += (
                f" On {counted(self.held_out, 'run')} held out, the emulator's 90% intervals "
                f"covered {self.coverage:.0%}."
            )
        yield line

    def doubts(self) -> Iterator[str]:
        if self.fits is False:
            yield f"{UNTRUSTED}: it is only the least bad fit of a model that misses the data."
            return
        if self.unmatched:
            yield f"{UNTRUSTED}: it is the chance of a match, and no run has matched."
        if self._misses_fresh_runs:
            yield (
                f"{UNTRUSTED}: on runs held out, its emulator's 90% intervals covered only "
                f"{self.coverage:.0%}. {self.remedy}"
            )
        elif self._is_sparse or (self.fits is None and not self.unmatched):
            yield f"{UNTRUSTED} yet: too few runs lie near the data. {self.remedy}"
        elif not self.mixed:
            yield (
                f"{UNTRUSTED}: its chains disagree, as they do when it has separate modes or the "
                "likelihood is far from a normal's. State a constraint that leaves one mode."
            )
        if self.common_seeds is not None and self.common_seeds < FEWEST_SEEDS:
            yield (
                f"{UNTRUSTED} if seeds matter: it is averaged over only "
                f'{counted(self.common_seeds, "seed")}. Use design.seeds = "independent".'
            )

    @property
    def _is_sparse(self) -> bool:
        return self.error > MOST_ERROR or self.coverage is None

    @property
    def _misses_fresh_runs(self) -> bool:
        if self.coverage is None:
            return False
        return bool(
            bdtr(round(self.coverage * self.held_out), self.held_out, LEAST_COVERAGE) < 0.05
        )


def _remedy(view: CampaignView, error: float) -> str:
    settings, done = view.study.settings, view.runs.count(Status.DONE)
    if view.study.simulator is None:
        return "Import more runs, at more values of the parameters."
    if settings.method.name != "search":
        return 'Add design points, which help more than replicates, or set method.name = "search".'
    wanted = max(done * min(max((error / GOOD_ERROR) ** 2, 2), 5), 100)
    return f"Raise method.runs to about {float(f'{wanted:.1g}'):,.0f} and run again."


def _has_a_match_by_noise(view: CampaignView) -> bool:
    """A stated tolerance decides the matches, but the posterior goes by the noise."""
    comparison = view.study.comparison
    noisy = {name for name, each in comparison.series.items() if each.noise}
    return noisy == comparison.noisy and bool(len(view.matching.matches()))


def _is_plausible(
    view: CampaignView, inference: Inference, draws: PosteriorDraws, posterior: xr.Dataset
) -> bool:
    for noise in (series.noise for series in view.study.comparison.series.values()):
        # An estimated spread grows until any curve fits.
        if noise and noise.prior:
            fitted = {noise.unknown: np.median(posterior[noise.unknown], keepdims=True)}
            variances = [noise.variance(noise.observed[None], p) + 1e-300 for p in (fitted, None)]
            if np.mean(np.log(variances[0] / variances[1])) > 2 * np.log(MOST_INFLATION):
                return False
    return draws.efficiency > 0 and surprise(inference, draws.states) > LEAST_SURPRISE

"""Whether a search's or an ensemble's posterior can be relied on, and whether the model fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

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
)
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.text import counted

MOST_ERROR, GOOD_ERROR = 0.25, 0.15
LEAST_COVERAGE = 0.8
"""The emulator fails its check if its 90% intervals cover significantly less than this."""
MOST_R_HAT, LEAST_ESS = 1.05, 100
LEAST_SURPRISE = 1e-4
MOST_INFLATION = 2.0
"""By which an estimated noise's sd may exceed what the data's roughness says."""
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
    """Whether some parameter value could have produced the data. None if that cannot be told."""
    common_seeds: int | None

    @classmethod
    def of(
        cls,
        view: CampaignView,
        inference: Inference,
        runs: FairRuns,
        draws: PosteriorDraws,
        posterior: xr.Dataset,
    ) -> Trust:
        coverage, held_out = held_out_coverage(inference.question, runs)
        figures = [each.attrs for each in posterior.values()]
        common = view.study.settings.design.seeds == "common"
        return cls(
            fair_runs=len(runs),
            error=expected_error(inference, draws.states, view.study.rng("posterior error")),
            coverage=coverage if held_out else None,
            held_out=held_out,
            mixed=draws.efficiency > 0
            and all(f["r_hat"] < MOST_R_HAT and f["ess_bulk"] > LEAST_ESS for f in figures),
            fits=_fits(view, inference, draws, posterior),
            common_seeds=len(np.unique(view.runs.seed)) if common else None,
        )

    def lines(self) -> Iterator[str]:
        line = (
            f"It rests on an emulator of {counted(self.fair_runs, 'run')} on unchosen seeds, and "
            f"more could move it by about {self.error:.2f} sd."
        )
        if self.coverage is not None:
            line += (
                f" On {self.held_out:,} that it had not seen, the emulator's 90% intervals "
                f"covered {self.coverage:.0%}."
            )
        yield line

    def doubts(self, done: int) -> Iterator[str]:
        """``done`` is the campaign's runs."""
        if self.fits is False:
            yield f"{UNTRUSTED}: it is only the least bad fit of a model that misses the data."
            return
        if self.fits is None:
            yield f"{UNTRUSTED}: it is the chance of a match, and no run has matched."
        if self.error > MOST_ERROR or self.coverage is None:
            factor = min(max((self.error / GOOD_ERROR) ** 2, 2), 5)
            yield (
                f"{UNTRUSTED} yet: too few runs lie near the data. Raise method.runs to about "
                f"{float(f'{max(factor * done, 100):.1g}'):,.0f} and run again."
            )
        elif bdtr(round(self.coverage * self.held_out), self.held_out, LEAST_COVERAGE) < 0.05:
            yield (
                f"{UNTRUSTED}: on fresh seeds its emulator's 90% intervals covered only "
                f"{self.coverage:.0%}. Raise method.runs and run again, or narrow the ranges."
            )
        elif not self.mixed:
            yield (
                f"{UNTRUSTED}: its chains disagree, as they do when it has separate modes or the "
                "likelihood is far from a normal's. Narrow the ranges, or state a constraint."
            )
        if self.common_seeds is not None and self.common_seeds < FEWEST_SEEDS:
            yield (
                f"{UNTRUSTED} if seeds matter: it is averaged over only "
                f'{counted(self.common_seeds, "seed")}. Use design.seeds = "independent".'
            )


def _fits(
    view: CampaignView, inference: Inference, draws: PosteriorDraws, posterior: xr.Dataset
) -> bool | None:
    comparison = view.study.comparison
    if len(view.matching.matches()):
        return True
    if comparison.noisy != comparison.series.keys():
        return None
    for noise in (series.noise for series in comparison.series.values()):
        # An estimated spread grows until any curve fits.
        if noise and noise.prior:
            fitted = {noise.unknown: np.median(posterior[noise.unknown], keepdims=True)}
            variances = [noise.variance(noise.observed[None], p) + 1e-300 for p in (fitted, None)]
            if np.mean(np.log(variances[0] / variances[1])) > 2 * np.log(MOST_INFLATION):
                return False
    return draws.efficiency > 0 and surprise(inference, draws.states) > LEAST_SURPRISE

"""The joint model of all the series: the priors, the constraints, and each one's evidence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.calibration import (
    Averaged,
    Calibration,
    Evidence,
    MatchedNoise,
    ObservedValues,
    Summaries,
)
from trajecta.emulators.sampling.tempering import temper
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.methods.bayesian.family import Emulator, EmulatorFamily
from trajecta.pipeline.methods.bayesian.noise import StatedNoise, suited
from trajecta.pipeline.methods.bayesian.training import reporting_parameters, simulator_space
from trajecta.pipeline.methods.posterior.groups import UnitPrior
from trajecta.pipeline.observations import Series

PILOT_ROUNDS = 2
PILOT_PARTICLES = 100
TRIAL_DRAWS = 20_000
FEWEST_ALLOWED = 20
"""Of the draws from the prior with which a sampler starts."""


def sampled_space(study: Study) -> Space:
    """The parameters in the sampler's order: the simulator's, then those of reporting."""
    return study.space.reordered([*simulator_space(study).names, *reporting_parameters(study)])


@dataclass(frozen=True, eq=False)
class _Reading:
    series: Series
    reporting: Space
    totals: bool

    def __call__(self, curves: Array, unit: Array) -> Array:
        space = self.reporting
        seen = self.series.simulated(curves, space.columns(space.from_unit(unit)) if space else {})
        return seen.cumsum(axis=1) if self.totals else seen


@dataclass(frozen=True, eq=False)
class _Allowed:
    viable: Viable
    columns: list[int]

    def __call__(self, x: Array) -> NDArray[np.bool_]:
        return self.viable(x[:, self.columns])


@dataclass(frozen=True, eq=False)
class Joint:
    """Draws of the unknowns, ``values``, are ``(k, unknowns)`` with the parameters in the cube."""

    study: Study
    family: EmulatorFamily[Any]
    members: Mapping[str, Sequence[Emulator]]
    """The emulator of each observed output."""
    summaries: Mapping[str, Summaries]
    """What each was fitted to."""
    viable: Viable

    @cached_property
    def space(self) -> Space:
        return sampled_space(self.study)

    @cached_property
    def calibration(self) -> Calibration:
        """Each stated noise is matched by a normal at the data, and then at a rough posterior."""
        matched = {output: self._first_match(output) for output in self.noises}
        calibration = self._with(matched)
        for _ in range(PILOT_ROUNDS if matched else 0):
            rng = self.study.rng("pilot")
            x, *own = calibration.split(self._pilot(calibration, rng))
            for output, evidence, its in zip(self.members, calibration.evidence, own, strict=True):
                if output in matched:
                    expected = self.expected(output, evidence.curves(x, its, rng).epidemic, x)
                    matched[output] = replace(
                        matched[output],
                        expected=expected.mean(axis=0),
                        x=np.median(x, axis=0, keepdims=True),
                        own=np.quantile(self.spread(output, its), [0.5], axis=0)
                        if self.noises[output].unknowns
                        else matched[output].own,
                    )
            calibration = self._with(matched)
        return calibration

    @cached_property
    def names(self) -> list[str]:
        """Of the unknowns."""
        pairs = zip(self.members, self.calibration.evidence, strict=True)
        own = [f"{output}_{name}" for output, each in pairs for name in each.unknowns]
        return [*self.space.names, *own]

    @cached_property
    def noises(self) -> dict[str, StatedNoise]:
        """Of the series that state one."""
        return {
            output: StatedNoise.of(output, noise, self.space, self.summaries[output])
            for output in self.members
            if (noise := self.study.comparison.series[output].noise)
        }

    def spread(self, output: str, own: Array) -> Array:
        """The noise's columns among a series' ``own`` unknowns: one, or none."""
        return own[:, len(self.family.FURTHER_INPUTS) :][:, : len(self.noises[output].unknowns)]

    def expected(self, output: str, curves: Array, x: Array) -> Array:
        """The series, were these ``curves`` (k, times) the truth and there no noise."""
        params = self.space.columns(self.space.from_unit(x))
        return self.study.comparison.series[output].simulated(curves, params)

    def particles(self, usual: int) -> int:
        """How many draws from the prior a sampler needs, for enough of them to be allowed."""
        return max(usual, int(FEWEST_ALLOWED / self._allowed_share) * (self._allowed_share < 1))

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draws that meet the constraints."""
        target, kept = self.calibration.target, np.empty((0, len(self.names)))
        while len(kept) < count:
            values = target.values(rng.standard_normal((count, len(self.names))))
            kept = np.vstack([kept, values[self.space.allows_unit(values[:, : len(self.space)])]])
        return kept[:count]

    @cached_property
    def _priors(self) -> list[UnitPrior]:
        return [UnitPrior(each) for each in self.space.parameters.values()]

    @cached_property
    def _allowed(self) -> _Allowed | None:
        if not self.space.constraints and self.viable.classifier is None:
            return None
        return _Allowed(self.viable, [self.space.names.index(n) for n in self.study.space.names])

    @cached_property
    def _allowed_share(self) -> float:
        """Of the prior."""
        if self._allowed is None:
            return 1.0
        levels = self.study.rng("allowed").random((len(self.space), TRIAL_DRAWS))
        x = np.column_stack([p.quantile(u) for p, u in zip(self._priors, levels, strict=True)])
        if (count := int(self._allowed(x).sum())) < FEWEST_ALLOWED:
            key = "constraints" if self.space.constraints else "parameters"
            raise InputError(
                f"{key}: only {count} of {TRIAL_DRAWS:,} draws from the priors meet the "
                "constraints and lie where runs succeed, too few to start the sampler from. Move "
                "the ranges and priors in [parameters] to where the model holds."
            )
        return count / TRIAL_DRAWS

    def _totals(self, output: str) -> bool:
        """Whether a series of counts is handed to the emulator as their running total.

        That is nearly linear in an emulated total, and the log of a difference is far from it.
        """
        series = self.study.comparison.series[output]
        return (series.kind, series.output_kind) == ("new", "cumulative")

    def _first_match(self, output: str) -> MatchedNoise:
        stated = self.noises[output]
        x, own = np.full((1, len(self.space)), 0.5), stated.noise.spread[: len(stated.unknowns)]
        return MatchedNoise(stated, self._totals(output), stated.noise.centre, x, own[None])

    def _with(self, matched: Mapping[str, MatchedNoise]) -> Calibration:
        evidence = [self._evidence(output, matched.get(output)) for output in self.members]
        return Calibration(self._priors, evidence, self._allowed)

    def _evidence(self, output: str, noise: MatchedNoise | None) -> Evidence:
        study, totals = self.study, self._totals(output)
        series = study.comparison.series[output]
        reporting = study.space.reordered(reporting_parameters(study))
        values = suited(series).cumsum() if totals else suited(series)
        if noise is None and study.settings.method.scale != "raw":
            values = values.clip(min=0)
        observed = ObservedValues(values, _Reading(series, reporting, totals), len(reporting))
        each = [
            self.family.evidence(member, self.summaries[output], observed, noise)
            for member in self.members[output]
        ]
        return Averaged(each) if len(each) > 1 else each[0]

    def _pilot(self, calibration: Calibration, rng: np.random.Generator) -> Array:
        target = calibration.target
        count = self.particles(max(PILOT_PARTICLES, 10 * len(target.priors)))
        if not np.isfinite(target(rng.standard_normal((count, len(target.priors))))).any():
            keys = ", ".join(f"observations.{output}.noise" for output in self.noises)
            raise InputError(
                f"{keys}: the likelihood is zero at all of {count:,} draws from the priors. Use "
                "one that allows for a miss, or check the data's kind and dates, and the ranges."
            )
        return target.values(temper(target, count, rng)[0][-4 * PILOT_PARTICLES :])

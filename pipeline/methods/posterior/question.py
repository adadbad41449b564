"""A campaign's parameters, priors and observations, as the posterior's arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.posterior import FairRuns, Question, Term
from trajecta.pipeline.core.priors import PriorSettings
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Parameter, Space
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.matching.scales import unscale
from trajecta.pipeline.methods.posterior.groups import UnitPrior
from trajecta.pipeline.observations.noise import Noise

PRIOR_SDS = 3.5
"""An estimated spread's range, in its prior's sds."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The parameters, and after them each spread that is estimated."""

    parameters: Space
    comparison: Comparison

    @cached_property
    def space(self) -> Space:
        estimated = {
            noise.unknown: _estimated(*noise.prior) for noise in self._noises if noise.prior
        }
        return Space({**self.parameters.parameters, **estimated}, self.parameters.constraints)

    def question(self, allowed: Callable[[Array], NDArray[np.bool_]] | None = None) -> Question:
        """``allowed`` takes points of the parameters' unit cube. By default, the constraints."""
        space, inside = self.space, allowed or self.parameters.allows_unit
        usual = np.full(len(space), 0.5)
        for noise in (noise for noise in self._noises if noise.prior):
            place = space.parameters[noise.unknown].to_unit(noise.spread[0])
            usual[space.names.index(noise.unknown)] = np.clip(place, 0, 1)
        return Question(
            [self._term(name) for name in self.comparison.series],
            [UnitPrior(each) for each in space.parameters.values()],
            usual,
            lambda unknowns: inside(unknowns[:, : len(self.parameters)]),
        )

    def fair_runs(self, x: Array, expected: Mapping[str, Array]) -> FairRuns:
        """From points and each series' expected values, all in their own units."""
        values = [
            expected[name] if each.noise else self.comparison.scaled(name, expected[name], {})
            for name, each in self.comparison.series.items()
        ]
        return FairRuns(self.parameters.to_unit(x), values)

    def natural(self, name: str, values: Array) -> Array:
        """A term's expected values, in the series' own units."""
        comparison, series = self.comparison, self.comparison.series[name]
        if series.noise:
            return values
        values = unscale(values, comparison.scale, comparison.units[name])
        return values if (series.values < 0).any() else values.clip(min=0)

    @property
    def _noises(self) -> list[Noise]:
        return [each.noise for each in self.comparison.series.values() if each.noise]

    def _term(self, name: str) -> Term:
        comparison, space = self.comparison, self.space
        if (noise := comparison.series[name].noise) is None:
            tolerance = comparison.tolerances[list(comparison.series).index(name)]
            return Term.within(comparison.observed()[name], float(tolerance))

        def log_likelihood(expected: Array, unknowns: Array) -> Array:
            return noise.log_likelihood(expected, space.columns(space.from_unit(unknowns)))

        signed = noise.family == "normal" or (noise.observed < 0).any()
        return Term(
            noise.centre,
            log_likelihood,
            spread=space.names.index(noise.unknown) if noise.unknown else None,
            pointwise=noise.pointwise,
            slow=noise.own is not None,
            floor=-np.inf if signed else 0.0,
        )


def _estimated(median: float, sd: float) -> Parameter:
    factor = float(np.exp(PRIOR_SDS * sd))
    prior = PriorSettings(kind="lognormal", median=median, sd=sd)
    return Parameter(low=median / factor, high=median * factor, log=True, prior=prior)

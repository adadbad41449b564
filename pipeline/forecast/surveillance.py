"""From the epidemic to what surveillance would show of it: a fraction, a delay and noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.observations import Observed, Series, align
from trajecta.pipeline.observations.amounts import flows, from_flows
from trajecta.pipeline.observations.noise import Noise
from trajecta.pipeline.observations.noise_keys import with_noise
from trajecta.pipeline.observations.roughness import spread_by_roughness
from trajecta.pipeline.observations.series import period_edges
from trajecta.pipeline.observations.settings import NOISES


def whole_series(study: Study, observed: Observed) -> Series:
    """Every value of a series, also those that the campaign does not compare."""
    settings = study.settings.observations[observed.name].model_copy(
        update={"at": None, "until": None, "interpolate": True}
    )
    clock = Clock(np.union1d(study.clock.times, observed.times), study.clock.start)
    series = align(observed, settings, output_kind=study.outputs[observed.name], clock=clock)
    if settings.noise != "binomial":  # No other noise changes the values, which are then shares.
        return series
    return with_noise(
        series, observed, settings, clock=clock, directory=study.directory, middles={}
    )


def expected_reports(series: Series, values: Array, params: Mapping[str, Array]) -> Array:
    """``(scenario, sample, time)`` with the series' fraction and delay, in the output's kind."""
    times, kind = series.run_times, series.output_kind
    starts = period_edges(times, kind)[:-1] if kind == "new" else np.full(len(times), -np.inf)
    rule = replace(series, kind=kind, times=times, starts=starts, gaps=np.empty((0, 3)))
    return np.stack([rule.simulated(scenario, params) for scenario in values])


@dataclass(frozen=True, eq=False)
class FutureNoise:
    """The noise of the reports that follow a series."""

    noise: Noise
    """Its last spread and ``out_of`` are carried forward."""
    length: float
    """Of the period whose count has that spread. It is 0 for a level."""

    @classmethod
    def of(cls, study: Study, series: Series) -> FutureNoise | None:
        """The series' own, unless ``[forecast]`` says otherwise."""
        settings, own = study.settings.forecast, series.noise
        if own and settings.noise in (None, own.family) and not settings.dispersion:
            return cls(own, _period(series, last=_varies(own)))
        if settings.noise is None or settings.noise == "none":
            return None
        spread = settings.dispersion or 0.0
        if spread or settings.noise == "poisson":
            steps = np.diff(period_edges(series.run_times, series.output_kind))
            length = 0.0 if series.kind == "level" else float(np.median(steps))
        else:
            counts = whole_series(study, study.observed[series.output]).period_counts()
            known = (counts.times <= series.times[-1]) & (counts.values >= 0)
            counts = replace(counts, times=counts.times[known], starts=counts.starts[known])
            spread = spread_by_roughness(settings.noise, counts.times, counts.values[known])
            length = _period(counts if known.any() else series)
        return cls(Noise(settings.noise, series.values[-1:], np.array([spread])), length)

    def reports(
        self, series: Series, expected: Array, params: Mapping[str, Array], rng: np.random.Generator
    ) -> Array:
        """``expected`` (scenario, sample, time), with noise after the series' end.

        Scenarios share their random numbers.
        """
        times, kind = series.run_times, series.output_kind
        later, steps = times > series.times[-1], flows(expected, kind).copy()
        means, noise = steps[..., later], self._last
        spread = noise.spread if self.noise.own else self.noise.spreads(params)[..., -1:]
        levels = rng.random(means.shape[1:])
        if self.length:
            # Steps get the noise that adds up to the stated one over each of the data's periods.
            portions = np.diff(period_edges(times, kind))[later] / self.length
            ahead = np.ceil((times[later] - series.times[-1]) / self.length - 1e-9)
            _, first, period = np.unique(ahead, return_index=True, return_inverse=True)
            whole = np.add.reduceat(portions, first)[period]
            if noise.family == "negative_binomial":
                sizes = means.clip(min=0) + 1e-9
                spread = spread * whole * sizes / np.add.reduceat(sizes, first, -1)[..., period]
                # Until a scenario parts from the baseline, its reports do not either.
                spread = np.where(means == means[0], spread[0], spread)
            elif noise.family == "lognormal":
                spread, levels = spread / np.sqrt(whole.clip(min=1)), levels[:, first[period]]
            else:
                spread = spread * np.sqrt(portions)
        steps[..., later] = replace(noise, spread=spread).quantile(levels, means)
        if series.noise and kind == "cumulative":
            steps[..., ~later] *= _to_the_data(series, expected)
        return from_flows(steps, kind)

    def notes(self, params: Mapping[str, Array]) -> dict[str, float | str]:
        """Attributes for the reports. A ``dispersion`` is that of a count over ``noise_period``."""
        notes: dict[str, float | str] = {"noise": self._describe(params)}
        if self.noise.family == "negative_binomial":
            notes["dispersion"] = float(np.median(self.noise.spreads(params)[..., -1]))
        return notes | ({"noise_period": self.length} if self.length else {})

    def _describe(self, params: Mapping[str, Array]) -> str:
        """As it reads after "with"."""
        noise, last = self.noise, self._last
        role, values = NOISES[last.family], last.spread if last.out_of is None else last.out_of
        text = last.describe().partition(" (")[0]
        if not role:
            return text
        size = f"{role} {values[0]:.6g}"
        if noise.own:
            size = f"{role} {values[0]:.3g}, as {noise.own.name} has at the last value"
        elif noise.unknown in params:
            size = f"each sample's own {role}, about {np.median(params[noise.unknown]):.3g}"
        elif _varies(noise):
            size += ", the last one carried forward"
        per = f", in periods of {self.length:g}" if self.length else ""
        return f"{text} ({size}{per})"

    @property
    def _last(self) -> Noise:
        """Of one value, with no unknown. A user's function cannot be drawn from, so is a normal."""
        noise = self.noise
        if noise.own:
            variance = noise.variance(noise.observed[None])[0, -1:]
            return Noise("normal", noise.observed[-1:], np.sqrt(variance))
        return replace(noise.at([-1]), unknown="", prior=None)


def _varies(noise: Noise) -> bool:
    each = noise.spread if noise.out_of is None else noise.out_of
    return bool(noise.own or np.ptp(each))


def _period(series: Series, *, last: bool = False) -> float:
    if series.kind == "level":
        return 0.0
    lengths = series.times - np.where(np.isinf(series.starts), 0, series.starts)
    return float(lengths[-1] if last else np.median(lengths)) or 1.0


def _to_the_data(series: Series, expected: Array) -> Array:
    """Factors ``(sample, 1)`` that give the compared periods the data's total."""
    totals = replace(series, fraction=1.0, delay=0.0).simulated(expected[0]).sum(1, keepdims=True)
    factors: Array = np.divide(
        series.values.sum(), totals, out=np.ones_like(totals), where=totals > 0
    )
    return factors

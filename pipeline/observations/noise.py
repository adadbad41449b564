"""How an observed value scatters about what a run says that it should be.

This is the one observation model. Matches, posteriors, implausibility, forecast noise and scores
all take it from `Series.noise`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trajecta.pipeline.observations.own_likelihood import OwnLikelihood

Array = NDArray[np.float64]
Params = Mapping[str, Array]
Family = Literal["poisson", "negative_binomial", "binomial", "normal", "lognormal", "own"]

COUNTS = ("poisson", "negative_binomial", "binomial")
MATCH_LEVEL = 0.99
"""The chance that the run which did produce the data is called a match."""


@dataclass(frozen=True, eq=False)
class Noise:
    """The distribution of each of a series' n values, given its ``expected`` value (k, n).

    Everything is in the output's units. So under binomial noise ``observed`` and ``expected`` are
    both shares, and ``observed * out_of`` are the positives. ``params`` holds a (k,) array for each
    parameter. If it has none for `unknown`, the spread is `spread`.
    """

    family: Family
    observed: Array
    spread: Array
    """(n,): the dispersion, the sd or the sd of the log. For an unknown, a typical value."""
    unknown: str = ""
    """The name of a spread that is not fixed: a parameter's, or as in ``cases_dispersion``."""
    prior: tuple[float, float] | None = None
    """If the spread is estimated, the median and the sd of the log of its log-normal prior."""
    out_of: Array | None = None
    own: OwnLikelihood | None = None

    @property
    def parameter(self) -> str:
        """The entry of ``[parameters]`` that is the spread, if any."""
        return "" if self.prior else self.unknown

    @property
    def pointwise(self) -> bool:
        """False for a user's function that gives one total, which is then shared out evenly."""
        return self.own is None or self.own.pointwise

    @cached_property
    def limit(self) -> float:
        """The root mean square of `residuals` up to which a run could have produced the data."""
        count = len(self.observed)
        return float(np.sqrt(special.chdtri(count, 1 - MATCH_LEVEL) / count))

    @cached_property
    def centre(self) -> Array:
        """The expected values that suit the data best: itself, unless a user's function differs."""
        return self.observed if self.own is None else self.own.peak(self.observed, {})

    def at(self, places: Sequence[int]) -> Noise:
        """Of some of the values alone. A user's function needs them all."""
        assert self.own is None
        out_of = None if self.out_of is None else self.out_of[places]
        return replace(
            self, observed=self.observed[places], spread=self.spread[places], out_of=out_of
        )

    def log_likelihood(self, expected: Array, params: Params | None = None) -> Array:
        """Of each value, ``(k, n)``, with all constants. It is -inf for an impossible value."""
        if self.own is not None:
            return self.own(expected, self.observed, params or {})
        y, spread, mean = self.observed, self.spreads(params), self._possible(expected)
        with np.errstate(divide="ignore", invalid="ignore"):
            match self.family:
                case "poisson":
                    density = special.xlogy(y, mean) - mean - special.gammaln(y + 1)
                case "negative_binomial":
                    density = (
                        special.xlogy(y, mean / (mean + spread))
                        - spread * np.log1p(mean / spread)
                        - special.betaln(y + 1, spread)
                        - np.log(y + spread)
                    )
                case "binomial":
                    hits, misses = np.round(y * self._trials), np.round((1 - y) * self._trials)
                    density = (
                        special.xlogy(hits, mean)
                        + special.xlog1py(misses, -mean)
                        - special.betaln(hits + 1, misses + 1)
                        - np.log(self._trials + 1)
                    )
                case "normal":
                    density = _log_normal_density(y - mean, spread)
                case _:
                    density = _log_normal_density(np.log(y) - np.log(mean), spread) - np.log(y)
        return np.asarray(density, dtype=np.float64)

    def residuals(self, expected: Array, params: Params | None = None) -> Array:
        """Deviance residuals ``(k, n)``: how many sds each expected value lies above the data.

        They are finite, so that a search can follow them. An impossible value is put far enough off
        that it alone rules out a match.
        """
        if self.own is not None and params and "params" in self.own.arguments:
            y = self.own.peaks(self.observed, len(expected), params)
            ideal = self.log_likelihood(y, params)
        else:
            y = np.broadcast_to(self.centre, expected.shape)
            ideal = self.log_likelihood(self.centre[None], None if self.own else params)
        losses = ideal - self.log_likelihood(expected, params)
        if (impossible := np.isinf(losses)).any():
            nearly = np.where(impossible, expected + 0.01 * (y - expected), expected)
            least = 0.6 * self.limit**2 * (len(self.observed) if self.pointwise else 1)
            again = np.nan_to_num(ideal - self.log_likelihood(nearly, params), posinf=0)
            losses = np.where(impossible, np.maximum(again, least), losses)
        sizes: Array = np.sqrt(2 * losses.clip(min=0))
        if self.pointwise:
            return np.where(expected < y, -sizes, sizes)
        # One total is shared out as the relative errors are.
        errors: Array = (expected - y) / (
            np.abs(expected) + np.abs(y) + 1e-3 * np.abs(self.centre).max() + 1e-300
        )
        typical = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
        sizes *= np.divide(errors, typical, out=np.ones_like(errors), where=typical > 0)
        return sizes

    def variance(self, expected: Array, params: Params | None = None) -> Array:
        """``(k, n)``, for a method that can take no more than a matched variance.

        A user's function is given the variance of the normal that falls as fast about the data.
        """
        mean, spread = self._possible(expected), self.spreads(params)
        match self.family:
            case "poisson":
                variance = mean
            case "negative_binomial":
                variance = mean + mean**2 / spread
            case "binomial":
                variance = mean * (1 - mean) / self._trials
            case "normal":
                variance = spread**2
            case "lognormal":
                variance = mean**2 * np.exp(spread**2) * np.expm1(spread**2)
            case _:
                variance = self._own_sd**2
        return np.broadcast_to(variance, np.broadcast_shapes(variance.shape, expected.shape))

    def quantile(self, levels: Array, expected: Array, params: Params | None = None) -> Array:
        """What would be observed at uniform ``levels``, which broadcast against ``expected``.

        Scenarios that share their levels stay paired. A user's function gives a matched normal.
        """
        from scipy import stats

        mean, spread = self._possible(expected), self.spreads(params)
        levels = np.clip(levels, 1e-12, 1 - 1e-12)
        match self.family:
            case "poisson":
                values = stats.poisson.ppf(levels, mean)
            case "negative_binomial":
                values = stats.nbinom.ppf(levels, spread, spread / (spread + mean))
            case "binomial":
                values = stats.binom.ppf(levels, self._trials, mean) / self._trials
            case "lognormal":
                values = mean * np.exp(spread * special.ndtri(levels))
            case _:
                sd = np.sqrt(self.variance(expected, params))
                values = mean + sd * special.ndtri(levels)
        return np.asarray(values, dtype=np.float64)

    def spreads(self, params: Params | None) -> Array:
        """``(n,)``, or ``(k, 1)`` if ``params`` has the unknown."""
        if params and self.unknown in params:
            return np.reshape(params[self.unknown], (-1, 1))
        return self.spread

    def describe(self) -> str:
        """As it reads after "with"."""
        if self.own is not None:
            return f"the likelihood {self.own.name}"
        name = {"poisson": "Poisson", "lognormal": "log-normal"}.get(self.family, self.family)
        text = f"{name.replace('_', ' ')} noise"
        if self.family in ("poisson", "binomial"):
            return text
        role = "dispersion" if self.family == "negative_binomial" else "sd"
        low, high = self.spread.min(), self.spread.max()
        size = f"{low:.3g}" + (f" to {high:.3g}" if high > low else "")
        if self.prior:
            size = f"estimated; {size} by the data's roughness"
        return f"{text} ({role} {self.parameter or size})"

    def rule(self) -> dict[str, Any]:
        """In plain JSON, without the observed values."""
        rule = {
            "family": self.family,
            "spread": self.spread.tolist(),
            "unknown": self.unknown,
            "prior": self.prior and list(self.prior),
            "out_of": None if self.out_of is None else self.out_of.tolist(),
            "own": self.own and self.own.rule(),
        }
        return {key: value for key, value in rule.items() if value}

    @classmethod
    def from_rule(cls, rule: Mapping[str, Any], observed: Array) -> Noise:
        """A user's function is only named: reading a store runs no code."""
        noise = cls(rule["family"], observed, np.array(rule["spread"]), rule.get("unknown", ""))
        return replace(
            noise,
            prior=tuple(rule["prior"]) if "prior" in rule else None,
            out_of=np.array(rule["out_of"]) if "out_of" in rule else None,
            own=OwnLikelihood(**rule["own"]) if "own" in rule else None,
        )

    @property
    def _trials(self) -> Array:
        assert self.out_of is not None
        return self.out_of

    def _possible(self, expected: Array) -> Array:
        if self.family in ("normal", "own"):
            return expected
        return expected.clip(0, 1 if self.family == "binomial" else None)

    @cached_property
    def _own_sd(self) -> Array:
        """How far each value alone must be exceeded for the log likelihood to fall by a half."""
        y = self.centre
        low, high = (np.full(len(y), factor * (np.abs(y).max() or 1)) for factor in (1e-7, 1e3))
        ideal = self.log_likelihood(y[None]).sum()
        for _ in range(12):
            middle = np.sqrt(low * high)
            far = ideal - self.log_likelihood(y + np.diag(middle)).sum(axis=1) > 0.5
            low, high = np.where(far, low, middle), np.where(far, middle, high)
        return np.asarray(np.sqrt(low * high))


def _log_normal_density(errors: Array, sd: Array) -> Array:
    return np.asarray(-0.5 * (errors / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)))

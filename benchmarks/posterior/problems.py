"""The problems of the posterior study. Every truth is drawn from the prior, however dull.

The method was tuned on truths 0 to 11.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats

from trajecta.emulators.gp import Array
from trajecta.pipeline import Campaign
from trajecta.pipeline.core.space import Parameter, Space
from trajecta.pipeline.methods.posterior.groups import UnitPrior
from trajecta.pipeline.methods.posterior.question import Unknowns
from trajecta.simulators import builtin

HELD_OUT = 1000
DISPERSIONS = stats.lognorm(1.8, scale=20)
"""Trajecta's prior for a dispersion that is estimated."""


def seir(params: Mapping[str, Any], seed: int, times: Array, *, people: int, first: int) -> Array:
    """Running totals of a chain-binomial SEIR on one random stream. Parameters may be arrays."""
    rng, cases = np.random.default_rng(seed), [0 * params["beta"]]
    susceptible, exposed, infectious = people - first, 0, first
    if np.ndim(params["beta"]):
        exposed, infectious = (np.full(len(params["beta"]), each) for each in (0, first))
    for _ in range(int(times[-1])):
        infected = rng.binomial(susceptible, -np.expm1(-params["beta"] * infectious / people))
        onsets = rng.binomial(exposed, 1 / params.get("latent_days", 2))
        infectious = infectious + onsets - rng.binomial(infectious, 1 / params["infectious_days"])
        susceptible, exposed = susceptible - infected, exposed + infected - onsets
        cases.append(cases[-1] + onsets)
    return np.array(cases, dtype=np.float64)[times.astype(np.intp)].T


def scrambled(params: Mapping[str, Any], seed: int, times: Array, **size: int) -> Array:
    """A stream that changes altogether with x, so that seeds carry no information."""
    return seir(params, seed ^ zlib.crc32(repr(params).encode()), times, **size)


def built_in(name: str, output: str, **fixed: float) -> Callable[..., Array]:
    model = builtin(name).select([output])
    return lambda params, seed, times: model({**fixed, **params}, seed, times)[output]


@dataclass(frozen=True)
class Problem:
    simulator: Callable[..., Array]
    """It gives running totals."""
    parameters: Mapping[str, Any]
    times: Array
    noise: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    runs: int = 300
    vectorised: bool = False

    @cached_property
    def space(self) -> Space:
        return Space({n: Parameter.model_validate(each) for n, each in self.parameters.items()})

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From the prior, in the unit cube."""
        priors = [UnitPrior(each) for each in self.space.parameters.values()]
        return np.column_stack([prior.quantile(rng.random(count)) for prior in priors])

    def expected(self, unit: Array, seed: int) -> Array:
        """One run as it is compared: counts per period under noise, and else running totals."""
        params = dict(zip(self.space.names, self.space.from_unit(unit).tolist(), strict=True))
        return self._compared(self.simulator(params, seed, self.times))

    def many(self, unit: Array, rng: np.random.Generator) -> Array:
        """`expected` at each point, on independent seeds."""
        if not self.vectorised:
            return np.array([self.expected(each, int(rng.integers(2**30))) for each in unit])
        params = self.space.columns(self.space.from_unit(unit))
        return self._compared(self.simulator(params, int(rng.integers(2**30)), self.times))

    def observe(self, expected: Array, rng: np.random.Generator) -> Array:
        """Data, from runs ``(k, n)``.

        With no noise, the posterior is exact for an error that is uniform within the tolerance.
        """
        if self.tolerance:
            count = expected.shape[1]
            errors = rng.standard_normal(expected.shape)
            errors *= (
                rng.random((len(expected), 1)) ** (1 / count)
                / np.linalg.norm(errors, axis=1)[:, None]
            )
            linked = np.log1p(expected) + self.tolerance * count**0.5 * errors
            return np.copysign(np.expm1(np.abs(linked)), linked)
        dispersion = self._dispersions(len(expected), rng)
        return rng.poisson(expected * rng.gamma(dispersion, 1 / dispersion, expected.shape)) + 0.0

    def log_likelihood(self, observed: Array, expected: Array, rng: np.random.Generator) -> Array:
        """By SciPy and not by Trajecta, ``(k,)``. An estimated dispersion is drawn for each run."""
        if self.tolerance:
            gaps = np.log1p(expected) - np.copysign(np.log1p(np.abs(observed)), observed)
            return np.where(np.mean(gaps**2, axis=1) <= self.tolerance**2, 0.0, -np.inf)
        dispersion = self._dispersions(len(expected), rng)
        chance = dispersion / (dispersion + expected)
        return stats.nbinom.logpmf(observed, dispersion, chance).sum(axis=1)

    def truth(self, number: int) -> tuple[Array, Array]:
        """A point of the unit cube, and data from there."""
        rng = np.random.default_rng([number, 7])
        unit = self.draw(1, rng)[0]
        return unit, self.observe(self.expected(unit, int(rng.integers(2**30)))[None], rng)[0]

    def unknowns(self, observed: Array) -> Unknowns:
        """As a campaign with this data would have them."""
        kind = "new" if self.noise else "level"
        study = Campaign(
            simulator={"function": _idle, "outputs": {"y": kind}, "times": self.times},
            parameters=self.parameters,
            observations={
                "y": {"times": self.times, "values": observed, "kind": kind, **self.noise}
            },
            method={"name": "search", "tolerance": self.tolerance},
        )._study
        return Unknowns(study.space, study.comparison)

    def _compared(self, totals: Array) -> Array:
        return np.diff(totals, prepend=0.0) if self.noise else totals

    def _dispersions(self, count: int, rng: np.random.Generator) -> Array:
        if "dispersion" in self.noise:
            return np.full((count, 1), float(self.noise["dispersion"]))
        return DISPERSIONS.rvs((count, 1), random_state=rng)


def _idle(params: Mapping[str, float], seed: int, times: Array) -> None:
    """The study does the runs itself."""


def _counts(dispersion: float | None = None) -> dict[str, Any]:
    return {"noise": "negative_binomial"} | ({"dispersion": dispersion} if dispersion else {})


_CHICAGO = {
    "transmission": (0.7, 1.4),
    "rate_asymptomatic": (0.067, 0.147),
    "rate_presymptomatic": (0.111, 0.206),
}

PROBLEMS = {
    "tolerance": Problem(
        built_in("chicago_seir", "hospitalizations"),
        _CHICAGO,
        np.arange(20.0, 101, 20),
        tolerance=0.15,
    ),
    # The data gives little but the growth rate, and so a thin curve through the square.
    "ridge": Problem(
        partial(seir, people=10_000_000, first=200),
        {"beta": (0.2, 0.6), "infectious_days": (3, 9)},
        np.arange(5.0, 41, 5),
        _counts(200),
        vectorised=True,
    ),
    # A whole wave, counted so exactly that few runs come near the data even at the true x.
    "precise": Problem(
        partial(seir, people=20_000, first=20),
        {"beta": (0.3, 0.6), "infectious_days": (3, 8)},
        np.arange(8.0, 65, 8),
        _counts(200),
        vectorised=True,
    ),
    # About half of the outbreaks die out, and so do half of the truths.
    "die-outs": Problem(
        partial(seir, people=3000, first=1),
        {"beta": (0.3, 0.8), "infectious_days": (2.5, 6)},
        np.arange(10.0, 81, 10),
        _counts(10),
        vectorised=True,
    ),
    "ten": Problem(
        built_in("chicago_seir", "hospitalizations"),
        _CHICAGO
        | {
            "initial_infected": {"low": 3, "high": 30, "integer": True},
            "fraction_severe": {"low": 0.03, "high": 0.2, "log": True},
            "contact_mar12": (0.6, 0.8),
            "contact_mar17": (0.1, 0.4),
            "contact_mar21": {"low": 0.05, "high": 0.15, "log": True},
            "contact_apr21": {"low": 0.04, "high": 0.12, "log": True},
            "time_to_symptoms": (2.4, 3.5),
        },
        np.arange(20.0, 101, 20),
        _counts(30),
        runs=1000,
    ),
    "agents": Problem(
        built_in("ebola_abm", "cases", population=200_000),
        {
            "transmissibility": (3e-5, 8e-5),
            "initial_infected": {"low": 1, "high": 20, "integer": True},
            "hospital_delay": {"low": 2, "high": 10, "integer": True},
            "hospital_infectiousness": {
                "low": 0.1,
                "high": 0.8,
                "prior": {"kind": "beta", "a": 2, "b": 3},
            },
            "travel": (0, 2),
        },
        7 * np.arange(4.0, 21, 4),
        _counts(20),
    ),
    # The dispersion is estimated too.
    "scrambled": Problem(
        partial(scrambled, people=100_000, first=10),
        {"beta": (0.25, 0.7), "latent_days": (2, 6), "infectious_days": (3, 8)},
        np.arange(10.0, 61, 10),
        _counts(),
        vectorised=True,
    ),
}

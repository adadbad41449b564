"""Observation error, in the one form that both emulators' likelihoods take.

An emulator's own error is normal on the link's scale, and is integrated out. That needs the
observation error to be normal there too. The papers' errors are so by definition. Any other noise
is stood in for by a normal of the same variance, which gives the most probable true curve. At that
curve the normal's density is then exchanged for the noise's own, as in Laplace's approximation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from trajecta.emulators.calibration.curves import Response
from trajecta.emulators.gp import Array, Cholesky
from trajecta.emulators.gp.linalg import LOG_2PI
from trajecta.emulators.links import Link
from trajecta.emulators.sampling import Prior

FURTHEST_CENTRE = 3.0
"""In sds from the data. A normal that was matched further off would misplace the data."""


@dataclass(frozen=True, eq=False)
class Errors:
    """Normal errors on the link's scale, with ``covariance`` times a multiple that may be unknown.

    Methods take the inputs ``x`` (k, d) and the values ``own`` (k, e) of `unknowns`.
    """

    data: Array
    """On the link's scale, ``(n,)``."""
    covariance: Array
    """Σy, ``(n, n)``."""
    unknowns: Mapping[str, Prior]

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky.of(self.covariance)

    def multiple(self, x: Array, own: Array) -> Array:
        """Of `covariance`, ``(k, 1)``."""
        return own

    def correction(self, errors: Array, axes: Array, x: Array, own: Array) -> Array | float:
        """What the true log density of the data exceeds the normal one by, ``(k,)``.

        The most probable errors are ``errors @ axes``, where ``axes.T @ axes`` is `covariance`.
        """
        return 0.0


class ErrorModel(Protocol):
    def errors(self, values: Array, response: Response) -> Errors:
        """Of a series of ``values`` (n,) on the output's own scale."""


def linked_covariance(variances: Array, values: Array, link: Link, *, totals: bool) -> Array:
    """Independent errors in each period, carried to ``values`` (n,) on the link's scale.

    With ``totals`` the values are running totals, in which the periods' errors add up.
    """
    covariance = np.minimum.outer(*[np.cumsum(variances)] * 2) if totals else np.diag(variances)
    slopes = link.slope(values)
    linked: Array = covariance * np.outer(slopes, slopes)
    return linked


class Likelihood(Protocol):
    """Independent noise about ``expected`` values (k, n), at the inputs and its own unknowns."""

    @property
    def unknowns(self) -> Mapping[str, Prior]: ...

    @property
    def resolution(self) -> Array:
        """The least value that the noise tells from zero, such as one count, ``(n,)``."""

    def log_density(self, expected: Array, x: Array, own: Array) -> Array:
        """Of each observed value, ``(k, n)``."""

    def variance(self, expected: Array, x: Array, own: Array) -> Array:
        """``(k, n)``. It is positive."""

    def working_values(self, expected: Array) -> Array:
        """Data ``(n,)`` that give a normal the noise's own slope at ``expected`` (n,).

        For counts, and for any noise whose mean is the expected value, they are the data.
        """


@dataclass(frozen=True, eq=False)
class MatchedNoise:
    """Any likelihood, with a normal that matches it about a guess at the posterior."""

    likelihood: Likelihood
    totals: bool
    """Whether the series is handed over as running totals of the values that the noise is of."""
    expected: Array
    """The guess at what the noise is about, ``(n,)``. The data will do for a first one."""
    x: Array
    own: Array
    """With ``x``, the guess at the unknowns: one row of each."""

    def errors(self, values: Array, response: Response) -> Errors:
        link, least = response.link, self.likelihood.resolution
        centre = self._centre(np.diff(values, prepend=0.0) if self.totals else values, link)
        at, working = np.maximum(centre, least), self.likelihood.working_values(centre)
        if self.totals:
            totals = working.cumsum()
            data, sloped = link(within_range(totals, link)), np.maximum(totals, least)
        else:
            # Not the data's own log, which is low on average, but its tangent at the guess.
            data, sloped = link(centre) + (working - centre) * link.slope(at), at
        variances = self._variances(at)
        covariance = linked_covariance(variances, sloped, link, totals=self.totals)
        return _MatchedErrors(data, covariance, self.likelihood.unknowns, self, link, at, variances)

    def _centre(self, values: Array, link: Link) -> Array:
        """The guess, but no further from the periods' ``values`` than `FURTHEST_CENTRE`."""
        link, seen = (
            replace(link, floor=min(link.floor, 0.0)),
            np.maximum(values, self.likelihood.resolution),
        )
        reach = FURTHEST_CENTRE * np.sqrt(self._variances(seen)) * link.slope(seen)
        middle, guess = (link(within_range(each, link)) for each in (values, self.expected))
        return link.inverse(guess.clip(middle - reach, middle + reach))

    def _variances(self, expected: Array) -> Array:
        variances: Array = self.likelihood.variance(expected[None], self.x, self.own)[0]
        return variances


@dataclass(frozen=True, eq=False)
class _MatchedErrors(Errors):
    noise: MatchedNoise
    link: Link
    at: Array
    variances: Array
    """Those ``at`` which the normal was matched."""

    def multiple(self, x: Array, own: Array) -> Array:
        ratios = self.noise.likelihood.variance(self.at[None], x, own) / self.variances
        mean = np.exp(np.log(ratios).mean(axis=1, keepdims=True))
        return np.broadcast_to(mean, (len(x), 1))

    def correction(self, errors: Array, axes: Array, x: Array, own: Array) -> Array:
        expected = self.link.inverse(self.data - errors @ axes)
        if self.noise.totals:
            expected = np.diff(expected, prepend=0.0)
        multiple = self.multiple(x, own)
        terms = np.sum(errors**2 / multiple + np.log(multiple) + LOG_2PI, axis=1)
        exact: Array = self.noise.likelihood.log_density(expected, x, own).sum(axis=1)
        gain: Array = exact + 0.5 * (terms + self.factor.log_determinant)
        return gain


def within_range(values: Array, link: Link) -> Array:
    """Only the raw scale takes negative values."""
    return values if link.name == "identity" else values.clip(min=0)

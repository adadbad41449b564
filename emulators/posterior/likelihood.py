"""The data's likelihood, and a normal stand-in for it on a scale that suits an emulator.

A run's *curve* is its expected values of all series, side by side on that scale: 0 is the data,
and 1 is about an sd of the noise. The stand-in lets seeds be averaged over in closed form.
Importance weights then put the true likelihood in its place.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trajecta.emulators.gp import Array

DROP = 1.0
"""The fall in a value's log likelihood at which the stand-in agrees with it, on either side."""
SPREAD_KNOTS = 25
KNEE = 0.3
"""Where a scale turns from linear to logarithmic, as a share of the noise's reach."""


@dataclass(frozen=True, eq=False)
class Term:
    """One series' part of the likelihood.

    Args:
        observed: Its n values.
        log_likelihood: From expected values ``(k, n)`` and unknowns ``(k, D)``, to ``(k, n)``.
        spread: Which unknown, if any, sets the size of the noise.
        pointwise: False if only the sum over the values has a meaning.
        slow: Whether to spare it calls.
        floor: The least that an expected value can be.
        tolerance: For a term made by `within`.
    """

    observed: Array
    log_likelihood: Callable[[Array, Array], Array]
    spread: int | None = None
    pointwise: bool = True
    slow: bool = False
    floor: float = -np.inf
    tolerance: float | None = None

    @classmethod
    def within(cls, observed: Array, tolerance: float) -> Term:
        """Returns the term that is 1 within a root mean square ``tolerance`` of ``observed``."""

        def log_likelihood(expected: Array, unknowns: Array) -> Array:
            inside = np.mean((expected - observed) ** 2, axis=1, keepdims=True) <= tolerance**2
            return np.broadcast_to(np.where(inside, 0.0, -np.inf), expected.shape)

        return cls(observed, log_likelihood, pointwise=False, tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class StandIn:
    """A term's scale, and its stand-in at each of some values of its spread."""

    term: Term
    usual: Array
    knee: Array | None
    """The scale is asinh(value / knee): linear within the noise, and then logarithmic."""
    unit: Array
    centres: Array
    """With `variances`, ``(knots, n)``."""
    variances: Array
    peaks: Array
    """The log likelihood of a perfect fit, ``(knots, n)``."""

    @classmethod
    def of(cls, term: Term, usual: Array) -> StandIn:
        """``usual`` (D,) holds typical values of the unknowns."""
        y = term.observed
        if term.tolerance:
            # A ball about as wide in a few directions, which `Inference` then adjusts.
            variances = np.full((1, len(y)), max(len(y) / 5, 0.4))
            return cls(
                term, usual, None, term.tolerance + 0 * y, 0 * variances, variances, 0 * variances
            )
        unknowns = np.tile(usual, (1 if term.spread is None else 1 + SPREAD_KNOTS, 1))
        if term.spread is not None:
            unknowns[1:, term.spread] = np.linspace(0, 1, SPREAD_KNOTS)
        ideal = np.tile(np.where(y == 0, 1e-9, y), (len(unknowns), 1))
        peaks = term.log_likelihood(ideal, unknowns)
        below, above = (_reach(term, unknowns, peaks, side) for side in (-1, 1))
        knee = KNEE * above[0]
        middle, high, low = (np.arcsinh(each / knee) for each in (y, y + above, y - below))
        # With no count seen, the likelihood is highest at the floor, and only falls upwards.
        low = np.where(y - below <= term.floor, 2 * middle - high, low)
        sds = (high - low) / np.sqrt(8 * DROP)
        knots = slice(0 if term.spread is None else 1, None)
        centres, variances = ((high + low) / 2 - middle) / sds[0], (sds / sds[0]) ** 2
        return cls(term, usual, knee, sds[0], centres[knots], variances[knots], peaks[knots])

    def curves(self, expected: Array) -> Array:
        y = self.term.observed
        if self.knee is None:
            return (expected - y) / self.unit
        return np.asarray(
            (np.arcsinh(expected / self.knee) - np.arcsinh(y / self.knee)) / self.unit
        )

    def expected(self, curves: Array) -> Array:
        y = self.term.observed
        if self.knee is None:
            return y + curves * self.unit
        linked = (np.arcsinh(y / self.knee) + curves * self.unit).clip(-100, 100)
        return np.asarray(np.maximum(self.knee * np.sinh(linked), self.term.floor))

    def log_size(self, expected: Array) -> Array:
        """The log of each run's total over the data's. Under a tolerance, a like measure."""
        if self.knee is None:
            return np.asarray(self.curves(expected).mean(axis=1) / 4)
        slack = self.knee.min() / KNEE
        sizes = np.abs(expected).sum(axis=1), np.abs(self.term.observed).sum()
        return np.asarray(np.log((sizes[0] + slack) / (sizes[1] + slack)))

    def losses(self, expected: Array) -> Array:
        """Minus each run's log likelihood, at a usual spread."""
        if self.knee is None:
            return np.asarray(np.sum(self.curves(expected) ** 2 / self.variances, axis=1) / 2)
        unknowns = np.tile(self.usual, (len(expected), 1))
        return np.asarray(-self.term.log_likelihood(expected, unknowns).sum(axis=1))

    def normal(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """The stand-in's centres, variances and log heights, each ``(k, n)``."""
        count = len(unknowns)
        if self.term.spread is None:
            first = np.zeros(count, np.intp)
            return self.centres[first], self.variances[first], self.peaks[first]
        place = unknowns[:, self.term.spread] * (SPREAD_KNOTS - 1)
        left = np.minimum(place.astype(np.intp), SPREAD_KNOTS - 2)
        share = (place - left)[:, None]
        centres, variances, peaks = (
            (1 - share) * table[left] + share * table[left + 1]
            for table in (self.centres, self.variances, self.peaks)
        )
        return centres, variances, peaks

    def log_ratios(self, curves: Array, unknowns: Array) -> Array:
        """The true likelihood of each value over the stand-in's, ``(k, n)``."""
        centres, variances, peaks = self.normal(unknowns)
        true = self.term.log_likelihood(self.expected(curves), unknowns)
        return true - peaks + 0.5 * (curves - centres) ** 2 / variances

    def widened(self, factor: float) -> StandIn:
        return replace(self, variances=factor * self.variances)


@dataclass(frozen=True, eq=False)
class StandIns:
    """All series' stand-ins, over whole curves."""

    each: Sequence[StandIn]

    @cached_property
    def columns(self) -> list[slice]:
        ends = np.cumsum([len(stand_in.unit) for stand_in in self.each]).tolist()
        return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]

    def curves(self, expected: Sequence[Array]) -> Array:
        return np.hstack([s.curves(e) for s, e in zip(self.each, expected, strict=True)])

    def expected(self, curves: Array) -> list[Array]:
        return [s.expected(curves[:, c]) for s, c in zip(self.each, self.columns, strict=True)]

    def normal(self, unknowns: Array) -> tuple[Array, Array, Array]:
        centres, variances, peaks = zip(*(s.normal(unknowns) for s in self.each), strict=True)
        return np.hstack(centres), np.hstack(variances), np.hstack(peaks)


def _reach(term: Term, unknowns: Array, peaks: Array, side: int) -> Array:
    """How far ``(knots, n)`` each expected value alone can move before its likelihood drops."""
    y, count = term.observed, len(term.observed)
    size = float(np.abs(y).max()) or 1.0
    low, high = np.full(peaks.shape, 1e-7 * size), np.full(peaks.shape, 1e3 * size)
    for _ in range(14 if term.pointwise else 10):
        middle = np.sqrt(low * high)
        moved = np.maximum(y + side * middle, term.floor)
        if term.pointwise:
            falls = peaks - term.log_likelihood(np.where(moved == y, y + 1e-9, moved), unknowns)
        else:
            singly = np.where(np.eye(count, dtype=bool), moved[:, None], y).reshape(-1, count)
            singly = np.where(singly == 0, 1e-9, singly)
            totals = term.log_likelihood(singly, unknowns.repeat(count, axis=0)).sum(axis=1)
            falls = peaks.sum(axis=1, keepdims=True) - totals.reshape(peaks.shape)
        low, high = np.where(falls > DROP, low, middle), np.where(falls > DROP, middle, high)
    reach: Array = np.sqrt(low * high)
    return reach

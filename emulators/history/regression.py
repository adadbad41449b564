"""The regression surface of an emulator: polynomial terms, chosen stepwise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from trajecta.emulators.gp import Array

Term = tuple[int, ...]
"""The inputs to multiply: ``()`` is the intercept and ``(0, 0)`` the first input's square."""

POINTS_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class Regression:
    """Terms in the inputs, which are scaled so that the training points span [-1, 1]."""

    terms: tuple[Term, ...]
    middle: Array
    half_span: Array

    @classmethod
    def constant(cls, x: Array) -> Regression:
        half_span = np.ptp(x, axis=0) / 2
        return cls(((),), x.min(axis=0) + half_span, np.where(half_span > 0, half_span, 0.5))

    @property
    def inputs(self) -> set[int]:
        return {index for term in self.terms for index in term}

    def with_terms(self, terms: Sequence[Term]) -> Regression:
        return Regression(tuple(terms), self.middle, self.half_span)

    def basis(self, x: Array) -> Array:
        """``h(x)``, shape ``(m, terms)``."""
        scaled = (x - self.middle) / self.half_span
        return np.column_stack([scaled[:, list(term)].prod(axis=1) for term in self.terms])

    def formula(self, names: Sequence[str]) -> str:
        return " + ".join("*".join(names[index] for index in term) or "1" for term in self.terms)


def select_regression(x: Array, y: Array, noise: Array, *, order: int) -> Regression:
    """Add or drop one term at a time for as long as that lowers the BIC.

    ``noise`` (n,) is each point's known error variance. A product of two inputs may enter once
    one of them is in the surface, which keeps the search short when most inputs are idle.
    """
    best = Regression.constant(x)
    if len(y) < 2 * POINTS_PER_TERM or np.ptp(y) == 0:
        return best
    # The scatter about the surface is profiled out over this grid.
    weights = 1 / (noise + np.var(y) * np.logspace(-8, 0, 17)[:, None])
    lowest = _bic(best.basis(x), y, weights)
    while True:
        steps = _neighbours(best, order=order, most=len(y) // POINTS_PER_TERM)
        scores = [_bic(step.basis(x), y, weights) for step in steps]
        if min(scores) >= lowest:
            return best
        best, lowest = steps[int(np.argmin(scores))], min(scores)


def _neighbours(surface: Regression, *, order: int, most: int) -> list[Regression]:
    terms, inputs = surface.terms, range(len(surface.middle))
    offered: list[Term] = [(index,) for index in inputs]
    if order > 1:
        pairs = combinations_with_replacement(inputs, 2)
        offered += [(a, b) for a, b in pairs if a == b or {a, b} & surface.inputs]
    larger = [(*terms, term) for term in offered if term not in terms and len(terms) < most]
    smaller = [terms[:index] + terms[index + 1 :] for index in range(1, len(terms))]
    return [surface.with_terms(choice) for choice in larger + smaller]


def _bic(basis: Array, y: Array, weights: Array) -> float:
    """The least BIC over the rows of ``weights``, with the small-sample correction of AICc."""
    points, terms = basis.shape
    if np.linalg.matrix_rank(basis, tol=1e-6) < terms:
        return np.inf
    root = np.sqrt(weights)
    span = np.linalg.qr(root[:, :, None] * basis)[0]
    scaled = (root * y)[:, :, None]
    residuals = scaled - span @ (span.mT @ scaled)
    deviance = np.sum(residuals**2, axis=(1, 2)) - np.log(weights).sum(axis=1)
    return float(deviance.min() + terms * np.log(points) * points / (points - terms - 1))

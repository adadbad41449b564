"""Stationary correlation functions with a lengthscale per input."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from trajecta.emulators.gp.linalg import Array

Family = Literal["gaussian", "matern52", "matern32", "matern12"]


def _gaussian(squared: Array) -> Array:
    return np.exp(-0.5 * squared)


def _matern52(squared: Array) -> Array:
    return _matern52_with_decay(squared)[0]


def _matern52_decay(squared: Array) -> Array:
    return _matern52_with_decay(squared)[1]


def _matern52_with_decay(squared: Array) -> tuple[Array, Array]:
    # In place, since a search spends much of its time here and new arrays cost as much as the sums.
    decay = 5 * squared
    np.sqrt(decay, out=decay)
    correlation = np.negative(decay)
    np.exp(correlation, out=correlation)
    decay += 1
    decay *= correlation
    correlation *= squared
    correlation *= 5 / 3
    correlation += decay
    decay *= 5 / 3
    return correlation, decay


def _matern32(squared: Array) -> Array:
    root = np.sqrt(3 * squared)
    correlation: Array = (1 + root) * np.exp(-root)
    return correlation


def _matern32_decay(squared: Array) -> Array:
    return 3 * np.exp(-np.sqrt(3 * squared))


def _matern12(squared: Array) -> Array:
    return np.exp(-np.sqrt(squared))


def _matern12_decay(squared: Array) -> Array:
    # The cusp at zero has no slope. Points that coincide stay so whatever the lengthscales.
    root = np.sqrt(squared)
    decay: Array = np.exp(-root) / np.where(root > 1e-7, root, np.inf)
    return decay


# Each family's correlation k and its decay -2 dk/d(r²), as functions of r².
_PROFILES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "gaussian": (_gaussian, _gaussian),
    "matern52": (_matern52, _matern52_decay),
    "matern32": (_matern32, _matern32_decay),
    "matern12": (_matern12, _matern12_decay),
}


@dataclass(frozen=True, eq=False)
class Kernel:
    """A correlation that depends on ``r² = Σ ((a - b) / lengthscales)²``.

    The Gaussian family is ``exp(-r² / 2)``. Papers that write ``exp(-Σ d² / θ)`` have ``θ = 2 ℓ²``,
    and those that write ``exp(-Σ β d²)`` have ``β = 1 / (2 ℓ²)``.
    """

    family: Family
    lengthscales: Array

    def __post_init__(self) -> None:
        if self.family not in _PROFILES:
            raise ValueError(f"Expected a kernel among {list(_PROFILES)}, got {self.family!r}.")
        if not np.all(self.lengthscales > 0):
            raise ValueError(f"Expected positive lengthscales, got {self.lengthscales}.")

    def __call__(self, a: Array, b: Array | None = None) -> Array:
        """Correlations ``(n, m)`` between the rows of ``a`` (n, d) and ``b`` (m, d), or ``a``."""
        left = self._scale(a)
        right = left if b is None else self._scale(b)
        return _PROFILES[self.family][0](cdist(left, right, "sqeuclidean"))

    def gradient(self, x: Array, sensitivity: Array) -> Array:
        """The gradient ``(d,)`` of ``sum(sensitivity * self(x))`` in the log lengthscales."""
        scaled = self._scale(x - x.mean(axis=0))
        weights = sensitivity * _PROFILES[self.family][1](cdist(scaled, scaled, "sqeuclidean"))
        # Σij wij (zi - zj)², expanded so that no (n, n, d) array is needed.
        totals = weights.sum(axis=0) + weights.sum(axis=1)
        gradient: Array = totals @ scaled**2 - 2 * np.sum(scaled * (weights @ scaled), axis=0)
        return gradient

    def input_gradient(self, x: Array, sensitivity: Array) -> Array:
        """The gradient ``(n, d)`` of ``sum(sensitivity * self(x))`` in ``x`` itself."""
        scaled = self._scale(x)
        decay = _PROFILES[self.family][1](cdist(scaled, scaled, "sqeuclidean"))
        weights = (sensitivity + sensitivity.T) * decay
        pull: Array = weights @ scaled - weights.sum(axis=1, keepdims=True) * scaled
        return pull / self.lengthscales

    def linearise(self, a: Array, b: Array, weights: Array) -> tuple[Array, Array]:
        """``self(a, b) @ weights`` (n, k), and its Jacobian ``(n, k, d)`` in each row of ``a``."""
        left, right = self._scale(a), self._scale(b)
        squared = cdist(left, right, "sqeuclidean")
        if self.family == "matern52":
            correlation, decay = _matern52_with_decay(squared)
        else:
            correlation, decay = (profile(squared) for profile in _PROFILES[self.family])
        moments = (weights[:, :, None] * right[:, None, :]).reshape(len(b), -1)
        pull = (decay @ moments).reshape(len(a), weights.shape[1], a.shape[1])
        slopes = (pull - (decay @ weights)[:, :, None] * left[:, None, :]) / self.lengthscales
        return correlation @ weights, slopes

    def _scale(self, x: Array) -> Array:
        if x.ndim != 2 or x.shape[1] != len(self.lengthscales):
            raise ValueError(
                f"Expected inputs of shape (n, {len(self.lengthscales)}), got {x.shape}."
            )
        return x / self.lengthscales

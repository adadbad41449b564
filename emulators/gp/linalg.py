"""Factored covariance matrices, and the Gaussian likelihood with its gradient.

Gradients are given as *sensitivities*: the matrix ``W = ∂ log L / ∂K``. The derivative in any
hyperparameter φ is then ``sum(W * ∂K/∂φ)``, so a model never builds one matrix per hyperparameter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, eigh, lapack

Array = NDArray[np.float64]

LOG_2PI = float(np.log(2 * np.pi))
JITTERS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)
SMALL_TRIANGLE = 64


@dataclass(frozen=True, eq=False)
class Cholesky:
    """A covariance ``K = L L'``. Right-hand sides are ``(n,)`` or ``(n, k)``."""

    lower: Array

    @classmethod
    def of(cls, covariance: Array) -> Cholesky:
        """Factor a matrix, adding the least jitter that rounding error calls for."""
        if not np.isfinite(covariance).all():
            raise np.linalg.LinAlgError("The covariance matrix holds NaN or infinite values.")
        for jitter in JITTERS:
            matrix = covariance
            if jitter:
                scale = max(float(np.mean(np.diag(covariance))), np.finfo(float).tiny)
                matrix = covariance + jitter * scale * np.eye(len(covariance))
            lower, failed = lapack.dpotrf(matrix, lower=True)
            if not failed:
                return cls(lower)
        raise np.linalg.LinAlgError(
            f"The covariance matrix is not positive definite, even with jitter {JITTERS[-1]}."
        )

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.lower)).sum())

    def whiten(self, values: Array) -> Array:
        """``L⁻¹ values``."""
        return self._divide(values, transposed=False)

    def whitener(self) -> Array:
        """``L⁻¹`` itself, for when it is applied again and again."""
        return _invert_lower(self.lower)

    def solve(self, values: Array) -> Array:
        """``K⁻¹ values``."""
        return self._divide(self.whiten(values), transposed=True)

    def inverse(self) -> Array:
        triangle, _ = lapack.dlauum(self.whitener(), lower=True, overwrite_c=True)
        inverse: Array = triangle + triangle.T
        inverse.flat[:: len(inverse) + 1] /= 2
        return inverse

    def log_likelihood(self, residuals: Array) -> float:
        """The log density of ``N(0, K)``, summed over independent columns."""
        columns = residuals.size // len(residuals)
        squares = float(np.sum(self.whiten(residuals) ** 2))
        return -0.5 * (squares + columns * self.log_determinant + residuals.size * LOG_2PI)

    def sensitivity(self, residuals: Array) -> Array:
        """``∂ log_likelihood / ∂K``, shape ``(n, n)``."""
        solved = self.solve(residuals).reshape(len(residuals), -1)
        # One pass over the matrix. It is symmetric, so its transpose is the order that BLAS wants.
        sensitivity: Array = blas.dgemm(
            0.5,
            solved,
            solved,
            -0.5 * solved.shape[1],
            self.inverse().T,
            trans_b=True,
            overwrite_c=True,
        )
        return sensitivity.T

    def _divide(self, values: Array, *, transposed: bool) -> Array:
        # SciPy's solve_triangular takes longer over its checks than over a small system.
        if len(values) != len(self.lower):
            raise ValueError(f"Expected {len(self.lower)} rows, got {len(values)}.")
        if not values.size:
            return np.zeros(values.shape)
        solved, singular = lapack.dtrtrs(self.lower, values, lower=True, trans=transposed)
        if singular:
            raise np.linalg.LinAlgError("The factor is singular.")
        return cast(Array, solved)


def _invert_lower(lower: Array) -> Array:
    """By halves, since OpenBLAS multiplies triangles much faster than it inverts them."""
    if len(lower) <= SMALL_TRIANGLE:
        inverse: Array = lapack.dtrtri(lower, lower=True)[0]
        return inverse
    half = len(lower) // 2
    inverse = np.zeros(lower.shape, order="F")
    first = inverse[:half, :half] = _invert_lower(lower[:half, :half])
    second = inverse[half:, half:] = _invert_lower(lower[half:, half:])
    corner = blas.dtrmm(-1.0, second, lower[half:, :half], lower=True)
    inverse[half:, :half] = blas.dtrmm(1.0, first, corner, side=1, lower=True, overwrite_b=True)
    return inverse


@dataclass(frozen=True, eq=False)
class Kronecker:
    """The covariance ``A ⊗ B + noise I`` of an ``(n, m)`` table, never formed.

    ``A`` is the covariance between rows and ``B`` between columns. Each is diagonalised once, so
    the cost is ``n³ + m³`` rather than ``(n m)³``.
    """

    row_values: Array
    row_vectors: Array
    column_values: Array
    column_vectors: Array
    noise: float

    @classmethod
    def of(cls, rows: Array, columns: Array, *, noise: float) -> Kronecker:
        row_values, row_vectors = eigh(rows, driver="evd")
        column_values, column_vectors = eigh(columns, driver="evd")
        return cls(
            row_values.clip(min=0), row_vectors, column_values.clip(min=0), column_vectors, noise
        )

    @property
    def spectrum(self) -> Array:
        """The eigenvalues of the whole covariance, ``(n, m)``."""
        return np.outer(self.row_values, self.column_values) + self.noise

    def rotate(self, table: Array) -> Array:
        """The table in the eigenbasis, where its entries are independent."""
        return self.row_vectors.T @ table @ self.column_vectors

    def solve(self, table: Array) -> Array:
        return self.row_vectors @ (self.rotate(table) / self.spectrum) @ self.column_vectors.T

    def log_likelihood(self, residuals: Array) -> float:
        spectrum = self.spectrum
        terms = self.rotate(residuals) ** 2 / spectrum + np.log(spectrum) + LOG_2PI
        return -0.5 * float(terms.sum())

    def sensitivity(self, residuals: Array) -> tuple[Array, Array, float]:
        """The gradient of `log_likelihood` in ``A`` (n, n), ``B`` (m, m) and the noise."""
        precision = 1 / self.spectrum
        solved = self.rotate(residuals) * precision
        rows = (solved * self.column_values) @ solved.T - np.diag(precision @ self.column_values)
        columns = (solved.T * self.row_values) @ solved - np.diag(self.row_values @ precision)
        return (
            0.5 * self.row_vectors @ rows @ self.row_vectors.T,
            0.5 * self.column_vectors @ columns @ self.column_vectors.T,
            0.5 * float(np.sum(solved**2 - precision)),
        )


def kronecker_log_likelihood(rows: Array, columns: Array, table: Array) -> float:
    """`Kronecker.log_likelihood` with unit noise, for when nothing else is wanted of the matrix.

    Only ``columns`` is diagonalised. When they are few, a Cholesky factor for each costs a fraction
    of diagonalising ``rows``.
    """
    values, vectors, _ = lapack.dsyev(columns)
    white, pivots = vectors.T @ table.T, np.empty(table.shape[::-1])
    # One matrix serves every column, so that it stays in the processor's cache.
    matrix = np.empty_like(rows, order="C")
    diagonal = matrix.reshape(-1)[:: len(rows) + 1]
    for k, value in enumerate(values.tolist()):
        np.multiply(rows, max(value, 0.0), out=matrix)
        diagonal += 1
        if lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)[1]:
            return Kronecker.of(rows, columns, noise=1.0).log_likelihood(table)
        white[k], pivots[k] = blas.dtrsv(matrix.T, white[k], lower=True), diagonal
    return -0.5 * (float(np.vdot(white, white)) + table.size * LOG_2PI) - float(
        np.log(pivots).sum()
    )

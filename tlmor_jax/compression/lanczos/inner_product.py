"""Lengths and orthonormal columns in the inner product xᵀW y, where W is a mass or a stiffness."""

import numpy as np

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import DEPENDENCE_TOLERANCE, LEAST_DIVISOR


def squared_lengths(X: np.ndarray, W: Matrix) -> np.ndarray:
    """xᵀW x for each column x of X."""
    return np.einsum("ij,ij->j", X, W @ X)


def normalised(X: np.ndarray, W: Matrix) -> np.ndarray:
    """The columns of X that have a length, each scaled to the length 1."""
    X = X / np.maximum(abs(X).max(axis=0), LEAST_DIVISOR)
    squares = squared_lengths(X, W)
    return X[:, squares > 0] / np.sqrt(squares[squares > 0])


def orthonormalised(X: np.ndarray, W: Matrix, min_length: float = 0.0) -> np.ndarray:
    """Orthonormal columns for the directions in which X is longer than `min_length`, the longest first.

    The lengths come from their squares, so the shortest directions may need a second pass.
    """
    squares, Q = np.linalg.eigh(X.T @ (W @ X))
    kept = np.flatnonzero(squares > max(min_length**2, DEPENDENCE_TOLERANCE * squares.max(initial=0)))[::-1]
    return X @ (Q[:, kept] / np.sqrt(squares[kept]))

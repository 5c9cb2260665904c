"""Adding a polynomial in s to a model's transfer function, by algebraic states."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import ELIMINATION_TOLERANCE
from tlmor_jax.models.descriptor.parts import keep_polynomial
from tlmor_jax.models.lti import LTI, labels


def with_polynomial(A: Matrix, B: Matrix, C: Matrix, polynomial: Sequence[Matrix], **options: Any) -> LTI:
    """The dense model C (sI − A)⁻¹B + D₀ + D₁ s + …, for `polynomial` = [D₀, D₁, …].

    D₀ becomes the model's D. The model has an E only if there are higher terms. These get as few algebraic
    states as they need, after the states of A. `options` are the keywords of `LTI`.
    """
    if len(polynomial) == 1 or not np.any(polynomial[1:]):
        return LTI(A, B, C, polynomial[0], **options)
    inputs, outputs = zip(*_chains(np.array(polynomial, float)), strict=True)
    E = scipy.linalg.block_diag(np.eye(len(A)), *(np.eye(len(chain), k=-1) for chain in inputs))
    A = scipy.linalg.block_diag(A, np.eye(len(E) - len(A)))
    system = LTI(A, np.vstack([B, *inputs]), np.hstack([C, *outputs]), polynomial[0], E, **options)
    keep_polynomial(system, [np.array(D, float) for D in polynomial])
    return system


def with_storage(proper: LTI, F: np.ndarray) -> LTI:
    """The dense model `proper` plus the term F Fᵀ s, in port-Hamiltonian form if `proper` is.

    Each column of F adds two states, with v' = w, 0 = Fᵀu − v and the output F w. They store ‖v‖² / 2.
    """
    I = np.eye(F.shape[1])
    E = scipy.linalg.block_diag(np.eye(proper.order), I, 0 * I)
    A = scipy.linalg.block_diag(proper.A, np.block([[0 * I, I], [0 - I, 0 * I]]))
    ports = np.vstack([np.zeros_like(F.T), F.T])
    system = LTI(
        A, np.vstack([proper.B, ports]), np.hstack([proper.C, ports.T]), proper.D, E, **labels(proper)
    )
    keep_polynomial(system, [np.array(proper.D), F @ F.T])
    return system


def _chains(rest: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """B and C of chains of states, x₀ = −B₀u and xₖ = xₖ₋₁' − Bₖu, that sum to D₁ s + D₂ s² + ….

    This is Gaussian elimination on series in 1/s. Each pivot has the highest degree left, and its chain
    takes away its whole row and column. `rest` holds [D₀, D₁, …] at the start, and is overwritten.
    """
    rest[0] = 0
    sizes = abs(rest)  # of all the terms summed into each entry, to tell what is only rounding
    while rest.any():
        degree = np.flatnonzero(rest.any(axis=(1, 2)))[-1]
        i, j = np.unravel_index(abs(rest[degree]).argmax(), rest.shape[1:])
        row = rest[degree::-1, i].copy()
        pivot = scipy.linalg.toeplitz(row[:, j], np.zeros(degree + 1))
        column = scipy.linalg.solve_triangular(pivot, rest[degree::-1, :, j], lower=True)
        for k in range(degree + 1):
            rest[degree - k] -= column[: k + 1].T @ row[k::-1]
            sizes[degree - k] += abs(column[: k + 1].T) @ abs(row[k::-1])
        rest[abs(rest) <= ELIMINATION_TOLERANCE * sizes] = 0
        yield -row, column[::-1].T

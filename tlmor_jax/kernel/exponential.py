"""The matrix exponential over a short first step, from its Taylor series, and its doubling.

A propagator is carried as F = exp(At) − I, because slow modes would lose their digits in exp(At).
"""

import math

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, frozen, iterates, namespace
from tlmor_jax.kernel.rounding import TINY

FIRST_STEP, DEGREE = 1.0, 18
"""The largest ‖A‖τ, and the degree after which its Taylor terms are below rounding."""

_POWER_STEPS = 16
_nodes, _weights = np.polynomial.legendre.leggauss(8)
NODES, ROOTS = (_nodes + 1) / 2, np.sqrt(_weights / 2)
"""Gauss nodes on [0, 1] and the square roots of their weights: exact to rounding on the first step."""


def expm1(M: Matrix) -> Matrix:
    """exp(M) − I for ‖M‖ ≤ FIRST_STEP, in seven products (Paterson and Stockmeyer's scheme)."""
    M2 = M @ M
    M3 = M2 @ M

    def three_terms(k: int) -> Matrix:
        return M / math.factorial(k) + M2 / math.factorial(k + 1) + M3 / math.factorial(k + 2)

    F = three_terms(DEGREE - 2)
    for k in range(DEGREE - 5, 0, -3):
        F = three_terms(k) + M3 @ F
    return F


def double(F: Matrix) -> Matrix:
    """exp(2M) − I from F = exp(M) − I."""
    return 2 * F + F @ F


def advance(F: Matrix, X: Matrix) -> Matrix:
    """exp(M) X from F = exp(M) − I."""
    if X.ndim > F.ndim:  # X has its states first, and several axes of columns
        return X + (F @ X.reshape(len(X), -1)).reshape(X.shape)
    return X + F @ X


def advance_complex(F: Matrix, X: Matrix) -> Matrix:
    """exp(M) X for a real F = exp(M) − I and a complex X, with no complex copy of F."""
    if namespace(F, X) is np:
        return advance(F, np.ascontiguousarray(X).view(float)).view(complex)
    return advance(F, X.real) + 1j * advance(F, X.imag)


def first_states(A: Matrix, B: Matrix, tau: Matrix, fractions: Matrix) -> Matrix:
    """exp(At) B at the times t = `fractions` · τ, for ‖A‖τ ≤ FIRST_STEP. Shape: state × time × input."""
    terms = iterates(lambda term: tau * (A @ term), namespace(A, B, tau).asarray(B), DEGREE)
    taylor = (fractions[:, None] / np.arange(1.0, DEGREE + 1)).cumprod(axis=1)
    return B[:, None] + (taylor @ terms.reshape(DEGREE, -1)).reshape(-1, *B.shape).transpose(1, 0, 2)


def growth_rate(A: Matrix) -> Matrix:
    """A bound on the ∞-norm of A in well-scaled coordinates, found without rescaling A.

    Matrix products do not care how states are scaled, so only the choice of τ needs balancing. For
    β = ‖|A|ᵏ 1‖^(1/k), the positive vector y = Σ_{j<k} (|A|/β)ʲ 1 has |A| y ≤ β y: scaled by y, ‖A‖∞ ≤ β.
    """
    xp, size = namespace(A), abs(frozen(A))
    growths = iterates(lambda x: size @ (x / (x.max() + TINY)), xp.ones(size.shape[0]), _POWER_STEPS)
    return xp.exp(xp.log(growths.max(axis=1) + TINY).mean())

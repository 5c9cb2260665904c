"""A damping matrix as Rayleigh damping αM + βK, and the dampers that it has beside that."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmor_jax.compression.mechanical.recognition import unequal_rows
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EQUAL_ROWS_TOLERANCE


class Damping(NamedTuple):
    """D = αM + βK + the dampers.

    Attributes:
        alpha: α, the factor of the mass.
        beta: β, the factor of the stiffness.
        damped: The indices of the coordinates that have a damper.
        dampers: D − αM − βK on those coordinates. It is zero on all others.
    """

    alpha: float
    beta: float
    damped: np.ndarray
    dampers: Matrix

    @classmethod
    def of(cls, M: Matrix, D: Matrix, K: Matrix) -> "Damping":
        """The parts of D, with the α and β that leave the fewest dampers."""
        alpha, beta = _rayleigh(M, D, K)
        proportional = alpha * M + beta * K
        damped = np.flatnonzero(unequal_rows(D, proportional))
        return cls(alpha, beta, damped, scipy.sparse.csr_array(D - proportional)[damped][:, damped])


def _rayleigh(M: Matrix, D: Matrix, K: Matrix) -> tuple[float, float]:
    """α and β for which most rows of D are those of αM + βK, if such numbers exist.

    Products with two random vectors give two equations for α and β in each row. The result is the median of
    their solutions.
    """
    probes = np.random.default_rng(0).standard_normal((M.shape[0], 2))
    (m1, m2), (d1, d2), (k1, k2) = ((X @ probes).T for X in (M, D, K))
    determinant = m1 * k2 - m2 * k1
    usable = abs(determinant) > 0.1 * (abs(m1 * k2) + abs(m2 * k1))  # the rows where it does not cancel
    if not usable.any():
        return 0.0, 0.0
    alpha = float(np.median((d1 * k2 - d2 * k1)[usable] / determinant[usable]))
    beta = float(np.median((m1 * d2 - m2 * d1)[usable] / determinant[usable]))
    if abs(beta * k1).max() > EQUAL_ROWS_TOLERANCE * abs(d1).max():
        return alpha, beta
    return alpha, 0 * beta  # β is only rounding

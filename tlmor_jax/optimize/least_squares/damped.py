"""The linear problem of a Levenberg–Marquardt step, solved for any damping."""

import functools
import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON, TINY

NORMAL_DAMPING = 1e3 * EPSILON
"""With a damping above this share of the problem's `size`, the normal equations give a step to 3 digits."""

LEAST_DAMPING = 1e-28
"""Squared singular values below this share of their sum are rounding."""


class Damped(Protocol):
    """The v that minimises ‖J v + b‖² + vᵀ K v + λ ‖v‖², for one J and curvature K, and any b and damping λ.

    Attributes:
        least_damping: A smaller λ than this would change nothing but rounding.
    """

    least_damping: Matrix

    def solve(self, b: Matrix, damping: Matrix) -> tuple[Matrix, Matrix]:
        """v, and how far it lowers the sum without the damping's term."""


class NormalEquations:
    """The `Damped` problem for the `matrix` JᵀJ + K, by Cholesky's method. For b it takes `units` · Jᵀb."""

    def __init__(self, matrix: np.ndarray, units: Matrix = 1.0) -> None:
        self._matrix, self._units = matrix, units
        self.least_damping = NORMAL_DAMPING * matrix.trace()
        self._cholesky: dict[float, np.ndarray] = {}

    def solve(self, b: np.ndarray, damping: Matrix) -> tuple[np.ndarray, Matrix]:
        damping, slope = max(damping, self.least_damping), b / self._units
        if damping not in self._cholesky:
            matrix = self._matrix.copy().T  # in LAPACK's order, so that it is factorised in place
            np.fill_diagonal(matrix, matrix.diagonal() + damping)
            factor, is_indefinite = scipy.linalg.lapack.dpotrf(matrix, clean=False, overwrite_a=True)
            if is_indefinite and damping < math.inf:  # the matrix has more rounding than was allowed for
                self.least_damping = 100 * damping + TINY
                return self.solve(b, damping)
            self._cholesky = {damping: factor}
        v = -scipy.linalg.lapack.dpotrs(self._cholesky[damping], slope)[0]
        return v, (damping * v - slope) @ v


class DampedProblem:
    """The `Damped` problem on the host, for a matrix J and the diagonal c of the curvature.

    The normal equations take a tenth of the time of a singular value decomposition, but lose what lies below
    the root of rounding. So they serve while the damping hides that.

    Attributes:
        size: ‖J‖² + Σ cₖ, the sum of the squared singular values.
    """

    def __init__(self, jacobian: np.ndarray, curvature: np.ndarray) -> None:
        self._jacobian, self._curvature = jacobian, curvature
        self.size = np.vdot(jacobian, jacobian) + curvature.sum()
        self.least_damping = LEAST_DAMPING * self.size

    def solve(self, b: Matrix, damping: Matrix) -> tuple[Matrix, Matrix]:
        if damping > NORMAL_DAMPING * self.size:
            return self._normal.solve(b @ self._jacobian, damping)
        U, sigma, Vt = self._svd
        along, share = b @ U[: len(b)], sigma**2 / (sigma**2 + damping)
        return -(sigma / (sigma**2 + damping) * along) @ Vt, (along**2 * share * (2 - share)).sum()

    @functools.cached_property
    def _normal(self) -> NormalEquations:
        return NormalEquations(self._jacobian.T @ self._jacobian + np.diag(self._curvature))

    @functools.cached_property
    def _svd(self) -> tuple[Matrix, Matrix, Matrix]:
        return linalg.svd(np.vstack([self._jacobian, np.diag(self._curvature**0.5)]))


class TracedDampedProblem:
    """The `Damped` problem of `DampedProblem` in traced code, by QR factorisations alone.

    Unlike a singular value decomposition they cannot fail to converge, and a GPU does those of a whole batch
    at once. The tall matrix is factorised once, and each damping then costs only a small factorisation.
    """

    def __init__(self, jacobian: jax.Array, curvature: jax.Array) -> None:
        Q, self._triangle = linalg.qr(jnp.vstack([jacobian, jnp.diag(curvature**0.5)]))
        self._basis = Q[: len(jacobian)]
        self.least_damping = LEAST_DAMPING * (self._triangle**2).sum()

    def solve(self, b: Matrix, damping: Matrix) -> tuple[Matrix, Matrix]:
        I = jnp.eye(len(self._triangle))
        matrix = jnp.vstack([damping**0.5 * I, self._triangle])
        v, gain = linalg.least_squares(matrix, -jnp.pad(b @ self._basis, (len(I), 0)))
        return v, gain + damping * (v @ v)

"""The linear problem of a Levenberg–Marquardt step, solved for any damping."""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, namespace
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


class Derivatives(Protocol):
    """The Jacobian J of a residual, and the curvature: a part of half the cost's Hessian that JᵀJ lacks."""

    @property
    def matrix(self) -> Matrix:
        """What multiplies a small change of the parameters to give that of the residual."""

    def columns(self) -> Matrix:
        """The norms of the columns of J."""

    def slope(self, residual: Matrix) -> Matrix:
        """Half the cost's gradient."""

    def damped(self, units: Matrix) -> Damped:
        """The problem whose unknowns are the parameters' changes times `units`. It is zero if any is NaN."""


class Jacobian(NamedTuple):
    """The `Derivatives` as the `matrix` J itself, with the diagonal of the curvature."""

    matrix: Matrix
    curvature: Matrix = 0.0

    def columns(self) -> Matrix:
        return namespace(self.matrix).linalg.norm(self.matrix, axis=0)

    def slope(self, residual: Matrix) -> Matrix:
        return residual @ self.matrix

    def damped(self, units: Matrix) -> Damped:
        xp, scaled = namespace(units), (self.matrix / units, self.curvature / units / units)
        return DampedProblem(*(xp.where(xp.isfinite(units.sum()), M, 0) for M in scaled))


class NormalMatrix(NamedTuple):
    """The `Derivatives` as the `matrix` JᵀJ, for a J with too many rows to keep. A residual r is then Jᵀr.

    Attributes:
        curvature: A sparse matrix that is positive semi-definite.
    """

    matrix: np.ndarray
    curvature: Matrix

    def columns(self) -> np.ndarray:
        return self.matrix.diagonal().clip(0) ** 0.5

    def slope(self, residual: np.ndarray) -> np.ndarray:
        return residual

    def damped(self, units: np.ndarray) -> Damped:
        scaled = (self.matrix + self.curvature) / np.outer(units, units)
        return NormalEquations(scaled if np.isfinite(units.sum()) else np.eye(len(units)), units)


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
    """The `Damped` problem for a matrix J, and the diagonal c of the curvature.

    The normal equations take a tenth of the time of a singular value decomposition, but lose what lies below
    the root of rounding. So they serve while the damping hides that. Traced code always decomposes, as it
    would have to compile both ways.

    Attributes:
        size: ‖J‖² + Σ cₖ, the sum of the squared singular values.
    """

    def __init__(self, jacobian: Matrix, curvature: Matrix) -> None:
        self._jacobian, self._curvature, self._xp = jacobian, curvature, namespace(jacobian, curvature)
        self.size = self._xp.vdot(jacobian, jacobian) + curvature.sum()
        self.least_damping = LEAST_DAMPING * self.size
        if self._xp is not np:
            _ = self._svd  # here, or it would be traced into the first loop that asks for it

    def solve(self, b: Matrix, damping: Matrix) -> tuple[Matrix, Matrix]:
        if self._xp is np and damping > NORMAL_DAMPING * self.size:
            return self._normal.solve(b @ self._jacobian, damping)
        U, sigma, Vt = self._svd
        along, share = b @ U[: len(b)], sigma**2 / (sigma**2 + damping)
        return -(sigma / (sigma**2 + damping) * along) @ Vt, (along**2 * share * (2 - share)).sum()

    @functools.cached_property
    def _normal(self) -> NormalEquations:
        return NormalEquations(self._jacobian.T @ self._jacobian + np.diag(self._curvature))

    @functools.cached_property
    def _svd(self) -> tuple[Matrix, Matrix, Matrix]:
        return linalg.svd(self._xp.vstack([self._jacobian, self._xp.diag(self._curvature**0.5)]))

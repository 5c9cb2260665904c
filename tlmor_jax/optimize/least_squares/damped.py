"""The linear problem of a Levenberg–Marquardt step, solved for any damping."""

import functools

import numpy as np
import scipy.linalg

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.rounding import EPSILON

NORMAL_DAMPING = 1e3 * EPSILON
"""With a damping above this share of the problem's `size`, the normal equations give a step to 3 digits."""


class DampedProblem:
    """The v that minimises ‖J v + b‖² + Σ cₖ vₖ² + λ ‖v‖², for one J and c, and any b and damping λ.

    The normal equations take a tenth of the time of a singular value decomposition, but lose what lies below
    the root of rounding. So they serve while the damping hides that. Traced code always decomposes, as it
    would have to compile both ways.

    Attributes:
        size: ‖J‖² + Σ cₖ, the sum of the squared singular values.
    """

    def __init__(self, jacobian: Matrix, curvature: Matrix) -> None:
        self._jacobian, self._curvature, self._xp = jacobian, curvature, namespace(jacobian, curvature)
        self.size = self._xp.vdot(jacobian, jacobian) + curvature.sum()
        self._cholesky: dict[float, tuple[np.ndarray, bool]] = {}
        if self._xp is not np:
            _ = self._svd  # here, or it would be traced into the first loop that asks for it

    def solve(self, b: Matrix, damping: Matrix) -> tuple[Matrix, Matrix]:
        """v, and how far it lowers the sum without the damping's term."""
        if self._xp is np and damping > NORMAL_DAMPING * self.size:
            if damping not in self._cholesky:
                matrix = self._gram + np.diag(self._curvature + damping)
                self._cholesky = {damping: scipy.linalg.cho_factor(matrix, check_finite=False)}
            slope = b @ self._jacobian
            v = -scipy.linalg.cho_solve(self._cholesky[damping], slope, check_finite=False)
            return v, (damping * v - slope) @ v
        U, sigma, Vt = self._svd
        along, share = b @ U[: len(b)], sigma**2 / (sigma**2 + damping)
        return -(sigma / (sigma**2 + damping) * along) @ Vt, (along**2 * share * (2 - share)).sum()

    @functools.cached_property
    def _gram(self) -> np.ndarray:
        return self._jacobian.T @ self._jacobian

    @functools.cached_property
    def _svd(self) -> tuple[Matrix, Matrix, Matrix]:
        return linalg.svd(self._xp.vstack([self._jacobian, self._xp.diag(self._curvature**0.5)]))

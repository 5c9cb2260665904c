"""The poles of a projection, of which some may be spurious, and the residual that the projection leaves.

Projecting a matrix that is not dissipative can create unstable poles. The model's transfer function is
analytic to the right of the model's own poles. So on a vertical line there, it is orthogonal to the terms of
such spurious poles, and dropping those terms can only lower the error. In discrete time the line is a circle.
"""

import math

import numpy as np
import scipy.linalg

from tlmor_jax.compression.krylov.basis import Galerkin
from tlmor_jax.compression.krylov.half_plane import HalfPlane
from tlmor_jax.compression.krylov.pencil import Pencil
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EPSILON, LEAST_DAMPING_RATIO
from tlmor_jax.linalg.properties import norm
from tlmor_jax.responses.infinite_horizon import not_stable

GENUINE_POLE_RESIDUAL = 1e-7
"""A Ritz value is taken for a pole of the model if its residual is below this fraction of its size."""


class Ritz:
    """The projection `small` of `pencil`, in Schur form, or in diagonal form if it is symmetric.

    Attributes:
        model: The projection without its spurious poles.
        poles: All Ritz values, the spurious ones too.
        growth: The largest growth rate of a pole known to be the model's own, or 0.
        line: The growth rate, above those of the model's poles, at which the error is to be made small.
        plane: The plane in which the points of that growth rate lie on a vertical line.
        doubtful_pole: The dropped pole that is most likely to be the model's own, or None.
    """

    def __init__(self, small: Galerkin, pencil: Pencil, name: str) -> None:
        self._pencil, self._name = pencil, name
        self._rounding = pencil.rounding
        self._T: np.ndarray | None = None
        self.doubtful_pole: complex | None = None
        if pencil.symmetric:
            self.poles, X = real_poles(small.A, small.E, math.sqrt(pencil.slow) * math.sqrt(pencil.fast))
            self._change_basis(small, X)
            self._accept(self.poles[pencil.time.growth(self.poles) > -self._rounding])
            self.model = Dense(np.diag(self.poles), self._B, small.C @ X)
        else:
            T, Q = scipy.linalg.schur(small.A)
            triangle, U = scipy.linalg.rsf2csf(T, Q)
            self._T, self.poles = np.asfortranarray(triangle), triangle.diagonal().copy()
            self._change_basis(small, U)
            spurious = self._find_spurious(triangle)
            self.model = Dense(small.A.copy(), small.B.copy(), small.C.copy())
            if spurious.all():
                self.model = pencil.zero_model(pencil.slow)
            elif spurious.any():
                self.model = _without(spurious, T, Q.T @ small.B, small.C @ Q)

    def _change_basis(self, small: Galerkin, X: np.ndarray) -> None:
        """Store the matrices that `residuals` needs, in the basis of the Schur vectors or eigenvectors X."""
        self._B = X.conj().T @ small.B
        self._random = small.random_A @ X, small.random_B, small.random_E @ X

    def _accept(self, unstable: np.ndarray) -> None:
        """Take the poles `unstable` for the model's own, and set `growth`, `line` and `plane` from them.

        Raises:
            ValueError: If there are any such poles, and the horizon is infinite.
        """
        time = self._pencil.time
        self.growth = float(time.growth(unstable).max(initial=0))
        self.line = self.growth + self._pencil.margin
        self.plane = HalfPlane(self.line, time.discrete)
        if unstable.size and not self._pencil.margin:
            raise not_stable(self._name, self.growth, time.dt)

    def _find_spurious(self, T: np.ndarray) -> np.ndarray:
        """A mask of the spurious poles on the diagonal of the triangular matrix T.

        The unstable poles that have converged set `line`. The poles to the right of that line are spurious.
        """
        margin = self._pencil.margin  # 0 on an infinite horizon
        A, _, E = self._random
        edge = margin / 8 if margin else -self._rounding - LEAST_DAMPING_RATIO * abs(self.poles)
        rates = self._pencil.time.growth(self.poles)
        indices = np.flatnonzero(rates > edge)
        poles, rates = self.poles[indices], rates[indices]
        X = _eigenvectors(T, indices)
        misfit = np.linalg.norm(A @ X - E @ X * poles, axis=0)
        self._accept(poles[misfit <= GENUINE_POLE_RESIDUAL * abs(poles) + 8 * self._rounding])
        beyond = rates > (self.line if margin else -math.inf)
        if beyond.any():
            likeliest = (abs(rates[beyond]) / misfit[beyond]).argmax()
            self.doubtful_pole = complex(poles[beyond][likeliest])
        return np.isin(np.arange(len(T)), indices[beyond])

    def residuals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of ‖B − (sE − A) V x̂(s)‖ at each s of `points`, and of the rounding error in each."""
        A, B, E = self._random
        sizes, rounding = np.empty((2, len(points)))
        for i, s in enumerate(points):
            gaps = self.poles - s
            gaps[gaps == 0] = self._rounding
            if self._T is None:
                x = self._B / gaps[:, None]
            else:
                np.fill_diagonal(self._T, gaps)
                x = scipy.linalg.solve_triangular(self._T, self._B, check_finite=False)
            sizes[i] = norm(B + (s * E - A) @ x)
            rounding[i] = EPSILON * (self._pencil.fast + abs(s)) * norm(x)
        return sizes, rounding


def real_poles(A: np.ndarray, E: np.ndarray, middle: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a symmetric definite pencil, and its eigenvectors with XᵀEX = I.

    `middle` is the geometric mean of the slowest and the fastest rate. Inverting the pencil about that shift
    divides the rounding error evenly between the slow and the fast poles.
    """
    try:
        inverses, X = scipy.linalg.eigh(E, middle * E - A)
        if inverses[0] > 0 and inverses[-1] * middle < 2:
            return middle - 1 / inverses, X / np.sqrt(inverses)
    except np.linalg.LinAlgError:
        pass
    return scipy.linalg.eigh(A, E)


def _eigenvectors(T: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Unit eigenvectors of a triangular matrix, for the diagonal entries at `indices`."""
    poles = T.diagonal()[indices]
    X = np.zeros((len(T), len(indices)), complex)
    X[indices, np.arange(len(indices))] = 1
    for row in range(indices.max(initial=0) - 1, -1, -1):
        later = np.searchsorted(indices, row, side="right")
        gaps = poles[later:] - T[row, row]
        least_gap = EPSILON * abs(T[row, row])
        gaps[abs(gaps) <= least_gap] = least_gap if least_gap else EPSILON
        X[row, later:] = T[row, row + 1 :] @ X[row + 1 :, later:] / gaps
        large = abs(X[row]) > 1 / EPSILON
        X[:, large] /= abs(X[row, large])
    return X / np.linalg.norm(X, axis=0)


def _without(dropped: np.ndarray, T: np.ndarray, B: np.ndarray, C: np.ndarray) -> Dense:
    """The model (T, B, C) without the terms of the `dropped` poles, for T in real Schur form."""
    # Reorder T so that the `kept` poles come first, and then decouple them by a Sylvester equation.
    T, Q, _, _, kept, *_ = scipy.linalg.lapack.dtrsen(~dropped, T, np.eye(len(T)), job="N")
    B, C = Q.T @ B, C @ Q
    if kept == len(T):
        return Dense(T, B, C)
    X, scale, _ = scipy.linalg.lapack.dtrsyl(T[:kept, :kept], T[kept:, kept:], T[:kept, kept:], isgn=-1)
    return Dense(T[:kept, :kept], B[:kept] + X @ B[kept:] / scale, C[:, :kept])

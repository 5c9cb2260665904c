"""The modes of a structure with a few dampers, from the modes of the same structure without the dampers.

In the modal coordinates of the latter, the poles are the roots of det(d(s) + s U diag(signs) Uᵀ), where d(s)
is diagonal and U has a column for each damper. That determinant is det d(s) times a small one, whose order is
the number of dampers. So the Ehrlich–Aberth iteration finds all n roots in about n² operations a sweep, while
an eigenproblem takes n³.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tlmor_jax.compression.mechanical.oscillators import Oscillators
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import SOLVE_NOISE
from tlmor_jax.responses.modal.terms import SLOW_POLE, Terms, separable, split_off
from tlmor_jax.runtime.threads import in_parallel

ROOT_NOISE = 1e-13
"""A step of the iteration that is below this fraction of its root is rounding."""

REAL_ROOT_TOLERANCE = 1e-10
"""A computed pole is taken to be real if its imaginary part is below this fraction of its size."""

ROOT_STEP_TOLERANCE = 1e-5
"""A root has converged once its step is below this fraction of the distance to the nearest other root.

Convergence is cubic, so such a step leaves only rounding.
"""

MIRRORED_SWEEPS = 12
"""The first sweeps, in which the roots move in conjugate pairs for half the work.

The pairs that have not converged by then are separated, because their roots may be real.
"""

MAX_ROOT_SWEEPS = 200
"""The most sweeps of the iteration."""

_ROOTS_AT_ONCE = 128
"""The number of roots in one chunk of parallel work."""


def with_dampers(free: Oscillators, U: np.ndarray, signs: np.ndarray, horizon: float) -> Terms:
    """The terms of the oscillators `free` with the further damping matrix U diag(signs) Uᵀ."""
    quadratic = _QuadraticPencil(free, U, signs)
    w = free.weights(horizon)
    poles = quadratic.all_roots(horizon)
    poles = np.where(abs(poles.imag) <= REAL_ROOT_TOLERANCE * abs(poles), poles.real, poles)
    poles = poles[(poles.imag >= 0) & (abs(poles) * horizon > SLOW_POLE / 2)]
    Q = _in_chunks(quadratic.shapes, poles)
    sizes, left_sizes, products = _in_chunks(partial(quadratic.measures, w), poles, Q).T
    kept = separable(poles, abs(products / sizes / left_sizes), horizon)
    is_complete = kept.all() and len(poles) + np.count_nonzero(poles.imag) == 2 * len(w)
    B = quadratic.modal_inputs(poles, Q, products, w) if is_complete else None
    if B is not None:
        C = _times(Q, free.C.T).T + _times(Q, free.Cv.T).T * poles
        return Terms(poles, B, C, Dense(np.zeros((0, 0)), free.B[:0], free.C[:, :0]))

    # Some poles get no term or lie too close together, so solve with the eigenvectors X instead.
    X = np.hstack([w * Q[kept], poles[kept, None] * Q[kept]])
    X /= sizes[kept, None].real
    del Q  # to free its memory

    def times_A(Z: np.ndarray) -> np.ndarray:
        q, v = Z[: len(w)].T / w, Z[len(w) :].T
        return np.hstack([v * w, -q * free.stiffness - v * free.damping - (v @ U * signs) @ U.T]).T

    return split_off(times_A, *free.ports(w), poles[kept], X.T)


def _times(complex_matrix: np.ndarray, real_matrix: np.ndarray) -> np.ndarray:
    """The product of a complex and a real matrix, in real arithmetic."""
    real, imaginary = np.split(np.vstack([complex_matrix.real, complex_matrix.imag]) @ real_matrix, 2)
    return real + 1j * imaginary


def _in_chunks(function: Callable[..., np.ndarray], *values: np.ndarray) -> np.ndarray:
    """`function` of the arrays `values`, computed in parallel on chunks of their rows and concatenated."""
    chunks = (np.array_split(rows, 1 + len(rows) // _ROOTS_AT_ONCE) for rows in values)
    return np.concatenate(in_parallel(lambda chunk: function(*chunk), zip(*chunks, strict=True)))


class _QuadraticPencil:
    """The matrix d(s) + s U diag(signs) Uᵀ, where d(s) = diag(s² + damping · s + stiffness) of `free`."""

    def __init__(self, free: Oscillators, U: np.ndarray, signs: np.ndarray) -> None:
        self.free, self.U, self.signs = free, U, signs
        self.first, self.second = free.roots()
        # Uᵀ diag(x) U is symmetric. `products` has a column for each entry of its upper triangle, and `place`
        # has the index of that column for each entry of the whole matrix.
        rows, columns = np.triu_indices(len(signs))
        self.products = U[:, rows] * U[:, columns]
        self.place = np.empty((len(signs),) * 2, int)
        self.place[rows, columns] = self.place[columns, rows] = np.arange(len(rows))

    def _inverse_diagonal(self, s: np.ndarray) -> np.ndarray:
        """The diagonal of d(s)⁻¹, in a row for each s. It is kept finite at a root of d."""
        d = (s - self.first) * (s - self.second)
        return 1 / np.where(d, d, ROOT_NOISE * s * s)

    def _between_dampers(self, diagonals: np.ndarray) -> np.ndarray:
        """Uᵀ diag(x) U for each row x of `diagonals`."""
        return _times(diagonals, self.products)[:, self.place]

    def _inverse_core(self, s: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """(diag(signs) + s Uᵀ d⁻¹ U)⁻¹ for each s, which is huge at a root. `inverse` is d(s)⁻¹."""
        core = self._between_dampers(s * inverse)
        try:
            return np.linalg.inv(core + np.diag(self.signs))
        except np.linalg.LinAlgError:
            return np.linalg.inv(core * (1 + ROOT_NOISE) + np.diag(self.signs) + ROOT_NOISE * abs(core))

    def _slope(self, points: np.ndarray) -> np.ndarray:
        """The derivative of the logarithm of the determinant, at each of `points`."""
        s = points[:, None]
        inverse = self._inverse_diagonal(s)
        own = (2 * s + self.free.damping) * inverse
        change = self._between_dampers(inverse * (1 - s * own))
        return own.sum(axis=1) + np.einsum("kij,kij->k", self._inverse_core(s, inverse), change)

    def _guesses(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Starting points for the roots: those above the real axis, and those near it.

        The most strongly damped modes are solved together, by a dense eigenproblem, and each other mode
        alone. All the points are then moved a little, in random directions.
        """
        w = self.free.weights(horizon)
        rng = np.random.default_rng(0)
        rates = self.U**2 @ self.signs / 2  # the decay rate that the dampers add to each mode
        strong = np.zeros(len(w), bool)
        strong[np.argsort(-abs(rates) / w)[: max(len(w) // 4, _ROOTS_AT_ONCE)]] = True
        coupling = self.U[strong] * self.signs @ self.U[strong].T
        together = np.linalg.eigvals(self.free.only(strong).first_order(horizon, coupling).A)
        alone = self.free._replace(damping=self.free.damping + 2 * rates).only(~strong).roots()
        roots = np.concatenate([together, *alone]) + 0j
        spread = np.r_[np.tile(rates[strong].min(), len(together)), np.tile(rates[~strong], 2)]
        sizes = np.maximum(abs(roots), SLOW_POLE / horizon)
        moved = roots + (abs(spread) / 100 + ROOT_NOISE * sizes) * np.exp(7j * rng.random(len(roots)))
        return moved[roots.imag > 0], moved[roots.imag == 0]

    def all_roots(self, horizon: float) -> np.ndarray:
        """The roots of the determinant, without any that did not converge.

        Roots that are far too slow for the horizon are only approximate.
        """
        upper, real = self._guesses(horizon)
        n = len(upper)
        rng = np.random.default_rng(0)
        roots = np.r_[upper.conj(), upper, real]
        moving = np.arange(n, len(roots))  # the first n roots mirror the next n

        def steps_and_gaps(chosen: np.ndarray) -> np.ndarray:
            """The Ehrlich–Aberth step of each `chosen` root, and its distance from the nearest other root."""
            gaps = roots[chosen, None] - roots
            gaps[gaps == 0] = np.inf
            steps = 1 / (self._slope(roots[chosen]) - (1 / gaps).sum(axis=1))
            return np.c_[steps, abs(gaps).min(axis=1)]

        for sweep in range(MAX_ROOT_SWEEPS):
            if sweep == MIRRORED_SWEEPS:
                twins = moving[moving < 2 * n] - n
                roots[twins] += abs(roots[twins].imag) * rng.random(len(twins)) / 100
                moving = np.r_[twins, moving]
            steps, gaps = _in_chunks(steps_and_gaps, moving).T
            roots[moving] -= steps
            if sweep < MIRRORED_SWEEPS:
                roots[:n] = roots[n : 2 * n].conj()
            sizes, steps = abs(roots[moving]), abs(steps)
            tolerance = np.maximum(ROOT_STEP_TOLERANCE * np.minimum(gaps.real, sizes), ROOT_NOISE * sizes)
            converged = steps <= tolerance
            is_fast_enough = sizes + steps > ROOT_STEP_TOLERANCE * SLOW_POLE / horizon
            moving = moving[~converged & is_fast_enough]
            if not len(moving):
                break
        return np.delete(roots, moving)

    def measures(self, w: np.ndarray, poles: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """A row for each pole: the norms of its right and its left eigenvector, and their inner product.

        For a pole s with the unit shape q in `Q`, the eigenvectors are (w q, s q) and ((s + D) q / w, q),
        because the matrices are symmetric. D is the whole damping matrix.
        """
        s = poles[:, None]
        left = (s + self.free.damping) * Q + _times(_times(Q, self.U) * self.signs, self.U.T)
        right_sizes = np.hypot(np.linalg.norm(Q * w, axis=1), abs(poles))
        left_sizes = np.hypot(np.linalg.norm(left / w, axis=1), 1)
        return np.column_stack([right_sizes, left_sizes, ((left + s * Q) * Q).sum(axis=1)])

    def modal_inputs(
        self, poles: np.ndarray, Q: np.ndarray, products: np.ndarray, w: np.ndarray
    ) -> np.ndarray | None:
        """B in the basis of all the right eigenvectors, or None if some poles are too close together.

        B comes from the left eigenvectors and their inner `products` with the right ones, which saves a solve
        with the whole basis. One step of iterative refinement corrects the mixing between close poles. That
        fails for very close poles, such as repeated ones.
        """
        s, B, damping = poles[:, None], self.free.B, self.free.damping[:, None]
        weights = np.where(s.imag, 2, 1) / products[:, None]

        def missed(modal: np.ndarray) -> list[np.ndarray]:
            """The positions and the velocities that an impulse gives, minus those that `modal` gives."""
            q, v = np.hsplit((Q.T @ np.hstack([modal, s * modal])).real, 2)
            return [-q, B - v]

        modal = weights * (Q @ B)
        q, v = missed(modal)
        forces = damping * q + self.U @ (self.signs[:, None] * (self.U.T @ q)) + v
        modal += weights * (s * (Q @ q) + Q @ forces)
        q, v = missed(modal)
        errors = np.hypot(np.linalg.norm(w[:, None] * q, axis=0), np.linalg.norm(v, axis=0))
        return modal if (errors <= SOLVE_NOISE * np.linalg.norm(B, axis=0)).all() else None

    def shapes(self, poles: np.ndarray) -> np.ndarray:
        """A unit null vector at each pole, as a row, by inverse iteration.

        Random starts give a repeated pole independent vectors. The vector of a real pole is kept real: so
        close to a root, the rounding in the imaginary part of d(s) would turn its phase by 1e-3.
        """
        s = poles[:, None] * (1 + ROOT_NOISE)
        inverse = self._inverse_diagonal(s)
        inverse = np.where(s.imag, inverse, inverse.real)
        core = self._inverse_core(s, inverse)
        Q = np.random.default_rng(poles.view(np.uint64)).standard_normal(inverse.shape)
        for _ in range(3):
            forces = np.einsum("kij,kj->ki", core, _times(inverse * Q, self.U))
            Q = inverse * (Q - s * _times(forces, self.U.T))
            Q /= np.linalg.norm(Q, axis=1, keepdims=True)
        return Q

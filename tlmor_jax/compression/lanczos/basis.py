"""A basis V of a structure's motions that is orthonormal in the mass, and the structure projected on it."""

import numpy as np

from tlmor_jax.compression.krylov.basis import (
    BASIS_MEMORY,
    MAX_DIMENSION,
    MIN_SECOND_PASS_LENGTH,
    RANDOM_ROWS,
)
from tlmor_jax.compression.krylov.ritz import real_poles
from tlmor_jax.compression.lanczos.inner_product import normalised, orthonormalised
from tlmor_jax.compression.lanczos.quadratic import QuadraticPencil
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.kernel.rounding import DEPENDENCE_TOLERANCE
from tlmor_jax.linalg.properties import norm, row_norms
from tlmor_jax.linalg.solvers import power_of_two

MIN_RESIDUAL_DIRECTION = 0.03
"""Directions of a residual that are below this fraction of the largest one are left for a later extension."""

_PROJECTION_BATCH = 32
"""The number of new basis vectors that are projected at once."""


class LanczosBasis:
    """A basis V that only grows, and the projection of `pencil` on it.

    The first vectors are the pencil's `creep`, which has no mass. The others are orthonormal in the mass, and
    `condensed`.

    Attributes:
        size: The number of vectors.
        capacity: The most vectors that the basis can take.
    """

    def __init__(self, pencil: QuadraticPencil) -> None:
        self._pencil = pencil
        coordinates, self.size = pencil.creep.shape
        room = min(MAX_DIMENSION, BASIS_MEMORY // (8 * coordinates))
        self.capacity = min(pencil.order, max(room, self.size + 1))
        self._rng = np.random.default_rng(0)
        # Random rows, which estimate the size of a residual, come first, and then the rows of Vᵀ. Memory is
        # claimed only as rows are written.
        self._rows = np.empty((RANDOM_ROWS + self.capacity, coordinates))
        random = self._rng.standard_normal((RANDOM_ROWS, coordinates)) / RANDOM_ROWS**0.5
        self._rows[:RANDOM_ROWS] = random * pencil.weights
        self._vectors[:] = pencil.creep.T
        self._matrices = np.zeros((3, RANDOM_ROWS, 0))  # those rows times M V, D V and K V
        self._loads = self._rows[:RANDOM_ROWS] @ pencil.loads.columns  # those rows times the loads

    @property
    def V(self) -> np.ndarray:
        """The basis, as columns."""
        return self._vectors.T

    @property
    def _vectors(self) -> np.ndarray:
        return self._rows[RANDOM_ROWS : RANDOM_ROWS + self.size]

    def extend(self, shift: float, steps: int, R: np.ndarray) -> None:
        """Add `steps` steps of Lanczos at a real `shift`. The first is the solve for the forces R."""
        for _ in range(steps):
            if not R.size or self.size == self.capacity:
                return
            R = self._pencil.structure.M @ self._append(self._pencil.solve(shift, R))

    def interpolate(self, point: complex, moments: int) -> None:
        """Add the positions at a complex `point` and their derivatives in s, `moments` of them in all."""
        pencil = self._pencil
        M, D, *_ = pencil.structure
        solve = pencil.factorised(point).solve
        R = pencil.loads.at(point)
        before = 0 * R
        for _ in range(moments):
            X = solve(R)
            self._append(np.hstack([X.real, X.imag]))
            scale = power_of_two(abs(X).max())  # each derivative brings a unit of time, which could overflow
            R, before = -(M @ (2 * point * X + before) + D @ X) / scale, X / scale

    def projection(self) -> MassDamperSpring:
        """The structure projected on the basis, with dense matrices."""
        return self._with_ports(self._updated())

    def reprojection(self) -> MassDamperSpring:
        """The `projection`, computed again with other rounding errors."""
        return self._with_ports(self._projected(np.zeros((3, RANDOM_ROWS, 0)), self._rng.uniform(1, 2)))

    def residual_size(self, s: complex) -> float:
        """An estimate of the norm of the `weights` times the forces that the projection leaves over at s."""
        x, loads, dynamic_stiffness = self._solved(s)
        return norm(loads[:RANDOM_ROWS] - dynamic_stiffness[:RANDOM_ROWS] @ x)

    def unsettled_modes(self, line: float) -> tuple[np.ndarray, np.ndarray]:
        """The undamped frequencies of the projection, and about the `residual_size` that each mode causes.

        That residual is at the mode's own frequency and the real part `line`. Dampers are taken not to couple
        the modes, so that one eigenproblem serves them all.
        """
        pencil = self._pencil
        heavy = slice(pencil.creep.shape[1], None)
        matrices = self._updated()[:, :, heavy]
        random_M, random_D, random_K = matrices[:, :RANDOM_ROWS]
        M, D, K = matrices[:, RANDOM_ROWS:][:, heavy]
        poles, X = real_poles(-K, M, pencil.slow * pencil.highest)
        frequencies, DX = np.sqrt(abs(poles)), D @ X
        # The forces of each mode that no acceleration within the basis balances.
        elastic = random_K @ X + random_M @ X * poles
        viscous = (random_D @ X - random_M @ DX) * frequencies
        loads = X.T @ self._loads[RANDOM_ROWS:][heavy] * frequencies[:, None] ** pencil.loads.powers
        resonance = np.maximum(frequencies, pencil.slow) * (2 * line + abs(np.einsum("ij,ij->j", X, DX)))
        forces = np.hypot.reduce([*elastic, *viscous])
        return frequencies, forces / resonance * row_norms(loads)

    def residual_directions(self, s: complex) -> np.ndarray:
        """Real columns for the leading directions of the forces that the projection leaves over at s.

        With Rayleigh damping they are the forces of the next step of Lanczos, whatever s is. Otherwise they
        also hold what the dampers add, in the measure in which that matters at s.
        """
        pencil = self._pencil
        x = self._solved(s)[0]
        real, imaginary = np.hsplit(self._vectors.T @ np.hstack([x.real, x.imag]), 2)
        R = pencil.loads.at(s) - pencil.structure.forces(s, real + 1j * imaginary)
        R = np.hstack([R.real, R.imag])
        weighted = pencil.weights[:, None] * R
        squares, W = np.linalg.eigh(weighted.T @ weighted)
        return R @ W[:, squares > MIN_RESIDUAL_DIRECTION**2 * squares[-1]]

    def _solved(self, s: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The projection's positions at s, and its loads and dynamic stiffness below their random rows."""
        M, D, K = self._updated()
        dynamic_stiffness = s * s * M + s * D + K
        loads = self._loads * s**self._pencil.loads.powers
        return np.linalg.solve(dynamic_stiffness[RANDOM_ROWS:], loads[RANDOM_ROWS:]), loads, dynamic_stiffness

    def _updated(self) -> np.ndarray:
        """The projected M, D and K below their random rows, with any new vectors projected first."""
        done = self._matrices.shape[2]
        if done < self.size:
            self._matrices = self._projected(self._matrices, 1.0)
            self._loads = np.vstack([self._loads, self._vectors[done:] @ self._pencil.loads.columns])
        return self._matrices

    def _projected(self, known: np.ndarray, factor: float) -> np.ndarray:
        """The three matrices `known`, with rows and columns for the vectors that they do not have yet.

        The vectors are multiplied by `factor` and the products divided by it, which changes the rounding.
        """
        done = known.shape[2]
        matrices = np.pad(known, [(0, 0), (0, self.size - done), (0, self.size - done)])
        for start in range(done, self.size, _PROJECTION_BATCH):
            end = min(start + _PROJECTION_BATCH, self.size)
            new = np.multiply(self._vectors[start:end].T, factor, order="C")
            products = np.hstack([X @ new for X in self._pencil.structure[:3]])
            columns = np.array(np.hsplit(self._rows[: RANDOM_ROWS + end] @ products, 3)) / factor
            matrices[:, RANDOM_ROWS + start : RANDOM_ROWS + end, :end] = columns[:, RANDOM_ROWS:].mT
            matrices[:, : RANDOM_ROWS + end, start:end] = columns
        return matrices

    def _with_ports(self, matrices: np.ndarray) -> MassDamperSpring:
        """The projection that has these `matrices`, which lose their random rows."""
        *_, B, C, Cv = self._pencil.structure
        M, D, K = matrices[:, RANDOM_ROWS:]
        return MassDamperSpring(M, D, K, self.V.T @ B, C @ self.V, Cv @ self.V)

    def _append(self, X: np.ndarray) -> np.ndarray:
        """Add the columns of X to the basis, orthonormalised twice, and return the added columns."""
        M, condensed = self._pencil.structure.M, self._pencil.condensed
        X = orthonormalised(self._outside(normalised(condensed(X), M)), M, DEPENDENCE_TOLERANCE)
        # The mass does not see massless motions, so the first pass has magnified their rounding errors.
        X = orthonormalised(self._outside(condensed(X)), M, MIN_SECOND_PASS_LENGTH)
        X = X[:, : self.capacity - self.size]
        self._rows[RANDOM_ROWS + self.size :][: X.shape[1]] = X.T
        self.size += X.shape[1]
        return X

    def _outside(self, X: np.ndarray) -> np.ndarray:
        """The part of X that is orthogonal to the basis in the mass."""
        V = self._vectors
        return X - V.T @ (V @ (self._pencil.structure.M @ X))

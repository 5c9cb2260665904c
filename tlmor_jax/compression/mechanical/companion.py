"""Solves with a first-order form of a structure, from factors of half its order."""

import numpy as np
import scipy.sparse

from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.linalg.resolvent import Resolvent
from tlmor_jax.linalg.solvers import Factors


class CompanionResolvent(Resolvent):
    """The resolvent of the companion form of `structure`, whose states are q and q'.

    It factorises s²M + sD + K, which fills in far less than sE − A. It cannot solve with the transpose.

    Attributes:
        B: The companion form's B.
        C: The companion form's C.
    """

    def __init__(self, structure: MassDamperSpring) -> None:
        M, D, K, B, C, Cv = self._structure = structure
        unit = scipy.sparse.eye_array(len(B))
        A = scipy.sparse.block_array([[None, unit], [-K, -D]], format="csr")
        super().__init__(A, scipy.sparse.block_diag([unit, M], format="csr"))
        self.B, self.C = np.vstack([0 * B, B]), np.hstack([C, Cv])

    def _matrix(self, shift: complex) -> Matrix:
        return self._structure.dynamic_stiffness(shift if shift.imag else shift.real)

    def _factorise(self, shift: complex) -> Factors | None:
        factors = super()._factorise(shift)
        if factors is None:
            return None
        M, D, *_ = self._structure

        def solve(R: np.ndarray) -> np.ndarray:
            motion, forces = np.split(R, 2)
            q = factors.solve(forces + shift * (M @ motion) + D @ motion)
            return np.vstack([q, shift * q - motion])

        return factors._replace(solve=solve)

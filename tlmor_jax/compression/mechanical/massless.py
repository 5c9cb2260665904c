"""The motions of a structure that have no mass, whether or not a row of zeros in M shows them."""

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.linalg.properties import is_singular
from tlmor_jax.linalg.solvers import factorise
from tlmor_jax.models.descriptor.dependent_rows import dependent_rows


class Undetermined(ValueError):
    """The massless motions do not follow from the others. The message is a clause that says why."""


class Massless:
    """The null space of the mass M, and the stiffness K on it.

    Attributes:
        motions: A sparse basis N of that space, in rows. Each row moves a coordinate that no other row moves.
        others: A mask of the remaining coordinates, on which M is regular.

    Raises:
        Undetermined: If there is no mass at all, or K does not determine these motions.
    """

    def __init__(self, M: Matrix, K: Matrix) -> None:
        self.others = abs(M).sum(axis=1) > 0
        if not self.others.any():
            raise Undetermined("it has no mass")
        unit = scipy.sparse.eye_array(len(self.others), format="csr")
        self.motions = unit[~self.others]
        mass = M[self.others][:, self.others]
        if is_singular(mass):
            W, _ = dependent_rows(mass, EPSILON, by_pattern=False)
            dependent = np.diff(W.indptr) > 0
            self.motions = scipy.sparse.vstack([self.motions, W[dependent] @ unit[self.others]], "csr")
            self.others[self.others.copy()] = ~dependent
        self._factors = None
        if not self.others.all():
            self._factors = factorise(scipy.sparse.csc_array(self.motions @ K @ self.motions.T))
            if self._factors is None:
                raise Undetermined("the stiffness does not determine the coordinates with no mass")

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """(N K Nᵀ)⁻¹ `forces`."""
        return self._factors.solve(forces) if self._factors else forces

    def deflection(self, loads: np.ndarray) -> np.ndarray:
        """How far `loads` move the coordinates while everything with mass is held still."""
        return self.motions.T @ self.solve(self.motions @ loads)

"""A second-order model with symmetric matrices, recognised in a first-order one."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import ENTRY_ERROR, EQUAL_ROWS_TOLERANCE


class MassDamperSpring(NamedTuple):
    """M q'' + D q' + K q = B u, y = C q + Cv q', with sparse symmetric M, D and K."""

    M: Matrix
    D: Matrix
    K: Matrix
    B: np.ndarray
    C: np.ndarray
    Cv: np.ndarray

    def dynamic_stiffness(self, s: complex) -> Matrix:
        """s²M + sD + K, which takes the positions to the forces at the complex frequency s."""
        return s * s * self.M + s * self.D + self.K

    def forces(self, s: complex, X: np.ndarray) -> np.ndarray:
        """The `dynamic_stiffness` times the positions X, with none of the rounding of forming that sum."""
        return s * s * (self.M @ X) + s * (self.D @ X) + self.K @ X


def unequal_rows(first: Matrix, second: Matrix, tol: float = EQUAL_ROWS_TOLERANCE) -> np.ndarray:
    """A mask of the rows in which the two matrices differ by more than the fraction `tol` of their size."""
    return abs(first - second).sum(axis=1) > tol * (abs(first) + abs(second)).sum(axis=1)


class Layout(NamedTuple):
    """Where the coordinates of a structure lie among the states and equations of its first-order form.

    Attributes:
        q, v: The states that are its positions, and its velocities or momenta.
        motion, forces: The equations that say v = `speed` q', and those that balance the forces.
        speed: That factor for each coordinate.
        weights: The factor by which each equation of forces is multiplied in the structure.
    """

    q: np.ndarray
    v: np.ndarray
    motion: np.ndarray
    forces: np.ndarray
    speed: np.ndarray
    weights: np.ndarray


def as_structure(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix) -> MassDamperSpring | None:
    """The structure that is `recognised` in the sparse model, or None."""
    found = recognised(A, B, C, E)
    return None if found is None else found[0]


def recognised(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix) -> tuple[MassDamperSpring, Layout] | None:
    """The second-order model that the sparse model is a first-order form of, and its layout, or None.

    The states must be positions q, and velocities or momenta v. They may come in two halves or alternate,
    with either kind first. Half of the equations, the `motion` rows, must say that v is a multiple of q'. The
    others balance the `forces`. Nothing is symmetrised by averaging, so M, D and K hold the given equations
    up to the rounding of their entries, and a solve with them is one with the matrices as given.
    """
    if len(B) % 2:
        return None
    states = np.arange(len(B))
    for halves in (states.reshape(2, -1), states.reshape(-1, 2).T):
        for (q, v), (motion, forces) in itertools.product((halves, halves[::-1]), repeat=2):
            if B[motion].any() or A[motion][:, q].count_nonzero() or E[motion][:, v].count_nonzero():
                continue
            left, right = E[motion][:, q], A[motion][:, v]
            if not (left.diagonal().all() and right.diagonal().all()):
                continue
            speed = scipy.sparse.diags_array(left.diagonal() / right.diagonal())  # v = speed q'
            if not unequal_rows(left, right @ speed, ENTRY_ERROR).any():
                M = E[forces][:, v] @ speed
                D = E[forces][:, q] - A[forces][:, v] @ speed
                K = -A[forces][:, q]
                found = _symmetrised(MassDamperSpring(M, D, K, B[forces], C[:, q], C[:, v] @ speed))
                if found is None:
                    return None
                structure, weights = found
                return structure, Layout(q, v, motion, forces, speed.diagonal(), weights)
    return None


def _symmetrised(given: MassDamperSpring) -> tuple[MassDamperSpring, np.ndarray] | None:
    """`given` with its equations scaled to make M, D and K symmetric, and those scales. None if that fails.

    The signs are tried first. Each equation may also have been divided by its mass.
    """
    masses = given.M.diagonal()
    weights = np.sign(np.where(masses == 0, given.K.diagonal(), masses))
    structure = _weighted_if_symmetric(given, weights)
    if structure is None:
        weights = weights * _row_scales(abs(given.K) + abs(given.D) + abs(given.M))
        structure = _weighted_if_symmetric(given, weights)
    return None if structure is None else (structure, weights)


def _weighted_if_symmetric(given: MassDamperSpring, weights: np.ndarray) -> MassDamperSpring | None:
    """`given` with its equations multiplied by `weights`, or None unless M, D and K are then symmetric."""
    scaling = scipy.sparse.diags_array(weights)
    M, D, K = (scipy.sparse.csr_array(scaling @ X) for X in (given.M, given.D, given.K))
    if weights.all() and not any(unequal_rows(X, X.T).any() for X in (M, D, K)):
        return MassDamperSpring(M, D, K, weights[:, None] * given.B, given.C, given.Cv)
    return None


def _row_scales(X: Matrix) -> np.ndarray:
    """Scales w with w[i] X[i, j] = w[j] X[j, i] along a spanning tree of the largest entries of X."""
    X = scipy.sparse.csr_array(X)
    links = scipy.sparse.csr_array(X * X.T)
    links.eliminate_zeros()
    tree = scipy.sparse.csgraph.minimum_spanning_tree(-links)
    scales = np.ones(X.shape[0])
    _, components = scipy.sparse.csgraph.connected_components(tree)
    _, roots = np.unique(components, return_index=True)
    for root in roots:
        order, parents = scipy.sparse.csgraph.breadth_first_order(tree, root, directed=False)
        for child, parent in zip(order[1:], parents[order[1:]], strict=True):
            scales[child] = scales[parent] * X[parent, child] / X[child, parent]
    return scales

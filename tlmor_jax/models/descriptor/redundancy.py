"""Which rows of a sparse block of constraints G repeat the others.

With the rows scaled to length 1, factorise G Gᵀ + δ I = L D Lᵀ. Row i of L⁻¹ is then the combination w of row
i and those before it that comes closest to zero, and the pivot is ‖wᵀG‖² + δ ‖w‖². A row is suspect if that
is hardly more than δ ‖w‖². Forming G Gᵀ loses half of the digits, so each suspect is then tried on G itself.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, norm, spsolve_triangular

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import ELIMINATED
from tlmor_jax.linalg.superlu import diagonal_lu
from tlmor_jax.models.descriptor.rank import SplitInDoubt, equilibrated

SHIFT = 1e-13
"""δ, which keeps every pivot well above its rounding error."""

SUSPECT, PROBES = 100, 16
"""So many random vectors measure a squared length within this factor, but for one time in 1e13."""

REFINEMENTS = 4
"""Each step of iterative refinement gains about the factor `SUSPECT`, and usually far more."""

CLEAR_SHARE = 1e-3
"""An entry with this share of its row's largest is no rounding error."""


class Redundancy(NamedTuple):
    """What is known of the rows of G."""

    kept: np.ndarray
    """The indices of rows that span all rows, in rising order."""
    doubtful: np.ndarray
    """The indices of those kept rows that nearly repeat others, or are nearly zero."""
    null_vector: np.ndarray
    """A random w with wᵀG = 0. Adding it to the multipliers changes no force."""


def redundancy(G: Matrix, noise: float) -> Redundancy:
    """Find the rows of G that are needed, in any units. `noise` is the relative error of its entries."""
    rng = np.random.default_rng(0)
    G = scipy.sparse.csr_array(G)
    sizes = abs(G).max(axis=1).toarray().ravel()
    is_kept, null_vector = sizes > 0, np.where(sizes > 0, 0, rng.standard_normal(len(sizes)))
    rows = np.flatnonzero(is_kept)
    if not rows.size:
        return Redundancy(rows, rows, null_vector)
    is_doubtful = is_kept & (sizes < ELIMINATED * np.median(sizes[rows]))
    coupled, block = _coupled_rows(scipy.sparse.diags_array(1 / sizes[rows]) @ G[rows], noise)
    rows = rows[coupled]
    if rows.size:
        block, scale, _ = equilibrated(block, by_pattern=True)
        lengths = norm(block, axis=1)
        is_suspect, is_repeated, w = _search(scipy.sparse.diags_array(1 / lengths) @ block, noise, rng)
        is_doubtful[rows[is_suspect]], is_kept[rows[is_repeated]] = True, False
        w *= scale.ravel() / lengths / sizes[rows]
        null_vector[rows] = w / (abs(w).max() or 1)
    return Redundancy(np.flatnonzero(is_kept), np.flatnonzero(is_doubtful & is_kept), null_vector)


def _coupled_rows(G: Matrix, noise: float) -> tuple[np.ndarray, Matrix]:
    """Mark the rows that may depend on each other, and give their block. The largest entry of each row is 1.

    A row with a column of its own depends on none. Leaving those out spares G Gᵀ the dense block of many
    states that are tied to one. Columns of mere rounding are left out too, lest scaling blow them up: Taylor–
    Hood elements have one for each vertex.
    """
    G = G[:, np.unique(G.indices)]
    largest = abs(G).max(axis=0).toarray().ravel()
    is_private = ((G != 0).sum(axis=0) == 1) & (largest > CLEAR_SHARE)
    coupled = abs(G) @ is_private == 0
    return coupled, G[coupled][:, ~is_private & (largest > noise * CLEAR_SHARE)]


def _search(G: Matrix, noise: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the suspects among rows of length 1, and those that do repeat others. Give a null vector too."""
    lu = _factors(G)
    probes = rng.standard_normal((G.shape[0], PROBES))
    weights = _row_lengths(spsolve_triangular(lu.L.tocsr(), probes, unit_diagonal=True))[lu.perm_c]
    is_suspect = lu.U.diagonal()[lu.perm_c] < SUSPECT * SHIFT * weights**2
    w = np.zeros(G.shape[0])
    if not is_suspect.any():
        return is_suspect, is_suspect, w
    basis = G[~is_suspect]
    lu = _factors(basis)
    probes = rng.standard_normal((G.shape[1], PROBES))
    allowed = probes - basis.T @ _combination(basis, lu, probes)  # states that meet the other constraints
    is_repeated = is_suspect & (_row_lengths(G @ allowed) <= noise * weights)
    w[is_repeated] = rng.standard_normal(is_repeated.sum())
    w[~is_suspect] = -_combination(basis, lu, G.T @ w)
    return is_suspect, is_repeated, np.where(abs(w) > noise * abs(w).max(), w, 0)


def _factors(G: Matrix) -> SuperLU:
    lu = diagonal_lu(G @ G.T + SHIFT * scipy.sparse.eye_array(G.shape[0]))
    if lu is None:
        raise SplitInDoubt
    return lu


def _combination(G: Matrix, lu: SuperLU, X: np.ndarray) -> np.ndarray:
    """The W for which GᵀW comes closest to X, from the `_factors` of G."""
    W = lu.solve(G @ X)
    for _ in range(REFINEMENTS):
        W += lu.solve(G @ (X - G.T @ W))
    return W


def _row_lengths(products: np.ndarray) -> np.ndarray:
    """Estimate the length of each row of a matrix, from its products with standard normal vectors."""
    return np.sqrt((products**2).mean(axis=1))

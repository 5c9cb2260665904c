"""Whether a sparse matrix is singular within its rounding errors, in any units, and which rows depend."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from tlmor_jax.checks import Matrix

EPSILON = math.ulp(1.0)

ROUNDING = 300.0
"""A quantity within this factor of its estimated rounding error is zero."""

CERTAIN = 1e4
"""One that is this far above it is not. Between the two, the split is in doubt."""

DENSE_BLOCK = 2000
"""Up to so many coupled rows are searched for dependence by a singular value decomposition."""

PROBES = 32
"""In a larger group of rows, fewer than so many dependent ones can be found."""

_POWER_STEPS = 5


class ScaledLU:
    """The LU factors of `matrix` = diag(rows) M diag(columns), whose rows and columns have one size.

    Raises:
        RuntimeError: If M is exactly singular.
    """

    def __init__(self, M: Matrix) -> None:
        size, columns = abs(M), np.ones(M.shape[0])
        for _ in range(20):  # Sinkhorn's iteration
            rows = 1 / (size @ columns)
            columns = 1 / (size.T @ rows)
        self.rows, self.columns = (np.ldexp(1.0, np.frexp(x)[1])[:, None] for x in (rows, columns))
        self.matrix = scipy.sparse.csr_array(M.multiply(self.rows).multiply(self.columns.T))
        self.lu = scipy.sparse.linalg.splu(self.matrix.tocsc())

    def solve(self, R: np.ndarray, dual: bool = False) -> np.ndarray:
        """M⁻¹R, or M⁻ᵀR."""
        first, last = (self.columns, self.rows) if dual else (self.rows, self.columns)
        return last * self.lu.solve(first * R, "T" if dual else "N")


def in_doubt() -> ValueError:
    """The error for a rank that rounding leaves open."""
    return ValueError(
        "Rounding leaves in doubt which equations of the model are algebraic: E, or a constraint that "
        "follows from it, is nearly singular but not clearly so. Write the algebraic equations as rows of "
        "exact zeros in E, and leave out constraints that nearly repeat others."
    )


def random_change(M: Matrix, rng: np.random.Generator) -> Matrix:
    """M with each entry multiplied by a random number."""
    if not scipy.sparse.issparse(M):
        return M * rng.standard_normal(M.shape)
    change = M.copy()
    change.data *= rng.standard_normal(len(change.data))
    return change


def surplus_rows(M: Matrix) -> np.ndarray:
    """Mark the rows of M that some largest matching of rows to columns leaves out.

    The matching is a flow from a source through the rows and columns to a sink. SciPy's own matching takes
    minutes on some flow models.
    """
    order, ones = M.shape[0], np.ones((M.shape[0], 1), np.int32)
    empty = scipy.sparse.csr_array((1, order))
    blocks = [
        [None, M != 0, empty.T, None],
        [None, None, None, scipy.sparse.csr_array(ones)],
        [scipy.sparse.csr_array(ones.T), None, None, None],
        [empty, None, None, None],
    ]
    network = scipy.sparse.block_array(blocks, format="csr", dtype=np.int32)
    spare = network - scipy.sparse.csgraph.maximum_flow(network, 2 * order, 2 * order + 1).flow
    spare.eliminate_zeros()
    return np.isin(np.arange(order), scipy.sparse.csgraph.breadth_first_order(spare, 2 * order)[0])


def regular_factors(M: Matrix, noise: float) -> ScaledLU | None:
    """The factors of M, unless relative errors of about `noise` in its entries could make it singular."""
    try:
        factors = ScaledLU(M)
    except RuntimeError:
        return None
    rng = np.random.default_rng(0)
    x, growths = rng.standard_normal(M.shape[0]), []
    with np.errstate(all="ignore"):
        for _ in range(_POWER_STEPS):
            x = factors.lu.solve(random_change(factors.matrix, rng) @ x)
            growths.append(abs(x).max())
            x /= growths[-1]
        return factors if np.log(growths[1:]).mean() < -math.log(CERTAIN * noise) else None


def dependent_rows(M: Matrix, noise: float) -> tuple[Matrix, float]:
    """W with W M = 0, and the relative error of W. Row i of W is zero, or gives row i of M by the others.

    With a small random change Δ, the iteration X ← (M + Δ)⁻ᵀ Δᵀ X keeps the left null space of M and damps
    all else. It shows which rows take part, and these fall into groups that share no column.
    """
    rng = np.random.default_rng(0)
    change = random_change(M, rng) * (CERTAIN * noise)
    try:
        near = ScaledLU(M + change)
    except RuntimeError:
        raise in_doubt() from None
    X = near.rows * rng.standard_normal((M.shape[0], PROBES))
    for _ in range(_POWER_STEPS):
        X = near.solve(change.T @ X, dual=True)
        X /= abs(X / near.rows).max()
    X /= near.rows
    involved = np.flatnonzero(abs(X).max(axis=1) > noise)
    M = scipy.sparse.csr_array(M.multiply(near.rows).multiply(near.columns.T))
    entries, error = [], noise
    for rows in _groups(M, involved):
        null, gap = _left_null_space(M[rows], X[rows], noise)
        if null.size:
            pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
            W = np.linalg.solve(null[pivots].T, null.T)
            error = max(error, noise + EPSILON / gap)
            i, j = np.nonzero(abs(W) > ROUNDING * noise)
            entries.append((W[i, j], rows[pivots[i]], rows[j]))
    if not entries:
        raise in_doubt()
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values * (near.rows[j] / near.rows[i]).ravel(), (i, j)), M.shape), error


def _groups(M: Matrix, rows: np.ndarray) -> list[np.ndarray]:
    """These rows of M, in groups that have no column in common."""
    links = scipy.sparse.block_array([[None, M[rows]], [M[rows].T, None]])
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1][: len(rows)]
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _left_null_space(M: Matrix, guess: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """An orthonormal basis of it, and the smallest singular value of M that is not zero."""
    M = M[:, np.unique(M.indices)]
    is_large = M.shape[0] > DENSE_BLOCK
    basis = np.linalg.qr(guess)[0] if is_large else np.eye(M.shape[0])
    _, sigma, Ut = np.linalg.svd(np.linalg.qr(M.T @ basis, mode="r"))
    rank = np.count_nonzero(sigma > ROUNDING * noise)
    if is_large and not rank:
        raise ValueError(
            f"E hides {PROBES} or more algebraic equations among {M.shape[0]} coupled ones, too many to "
            "find. Write the algebraic equations as rows of zeros in E."
        )
    gap = sigma[:rank].min(initial=1.0)
    if gap < CERTAIN * noise:
        raise in_doubt()
    return basis @ Ut[rank:].T, gap

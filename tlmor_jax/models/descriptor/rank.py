"""Whether a sparse matrix is singular within its rounding errors, in any units, and which rows depend."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON, NONZERO_FACTOR, ZERO_FACTOR
from tlmor_jax.linalg.superlu import sparse_lu

PERTURBATION = 1e-6
"""A singular matrix that is changed by this share has no pivot of exactly zero, on which SuperLU can fail."""

DENSE_BLOCK = 2000
"""Up to so many coupled rows are searched for dependence by a singular value decomposition."""

FULL_SHARE = 0.1
"""From this share of entries on, dense algebra is faster than sparse."""

SINKHORN_STEPS = 20, 300
"""Steps of Sinkhorn's iteration: enough to even out the sizes, and to come close to its limit."""

PROBES = 32
"""In a larger group of rows, fewer than so many dependent ones can be found."""

PROBE_DENSITY = 0.2
"""A probe with this share of entries misses a few given rows about as often as it hits them."""

_POWER_STEPS = 5


def equilibrated(M: Matrix, by_pattern: bool = False) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """diag(rows) M diag(columns), whose rows and columns have one size, and those powers of two.

    Sinkhorn's iteration has no limit if M is block triangular, or singular by its zeros. With `by_pattern`,
    all its steps but the last aim at the sums of the pattern of M, which can always be met.
    """
    size, columns = abs(M), np.ones(M.shape[1])
    counts = [np.maximum((M != 0).sum(axis=axis), 1) if by_pattern else 1 for axis in (1, 0)]
    for across, down in [counts] * SINKHORN_STEPS[by_pattern] + [[1, 1]]:
        rows = across / np.where(sums := size @ columns, sums, 1)
        columns = down / np.where(sums := size.T @ rows, sums, 1)
    rows, columns = (np.ldexp(1.0, np.frexp(x)[1])[:, None] for x in (rows, columns))
    return scipy.sparse.csr_array(M.multiply(rows).multiply(columns.T)), rows, columns


class ScaledLU:
    """The LU factors of `matrix`, which is M equilibrated.

    Raises:
        SplitInDoubt: If M is exactly singular.
    """

    def __init__(self, M: Matrix) -> None:
        self.matrix, self.rows, self.columns = equilibrated(M)
        if (lu := sparse_lu(self.matrix)) is None:
            raise SplitInDoubt
        self.lu = lu

    def solve(self, R: np.ndarray, dual: bool = False) -> np.ndarray:
        """M⁻¹R, or M⁻ᵀR."""
        first, last = (self.columns, self.rows) if dual else (self.rows, self.columns)
        return last * self.lu.solve(first * R, "T" if dual else "N")


class SplitInDoubt(ValueError):
    """Rounding leaves a rank open."""

    def __str__(self) -> str:
        return (
            "Rounding leaves in doubt which equations of the model are algebraic: E, or a constraint that "
            "follows from it, is nearly singular but not clearly so. A dense change of basis does this to a "
            "stiff model. Write the algebraic equations as rows of exact zeros in E, and leave out "
            "constraints that nearly repeat others."
        )


def is_full(M: Matrix) -> bool:
    """Whether a sparse matrix is better treated as a dense one."""
    return M.nnz > FULL_SHARE * math.prod(M.shape)


def random_change(M: Matrix, rng: np.random.Generator) -> Matrix:
    """M with each entry multiplied by a random number."""
    if not scipy.sparse.issparse(M):
        return M * rng.standard_normal(M.shape)
    change = M.copy()
    change.data *= rng.standard_normal(len(change.data))
    return change


def _matching(M: Matrix) -> tuple[Matrix, Matrix]:
    """A network from a source through the rows and columns of M to a sink, and a largest flow in it.

    That matches rows to columns. SciPy's own matching takes minutes on some flow models.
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
    return network, scipy.sparse.csgraph.maximum_flow(network, 2 * order, 2 * order + 1).flow


def surplus_rows(M: Matrix) -> np.ndarray:
    """Mark the rows of M that some largest matching of rows to columns leaves out."""
    order, (network, flow) = M.shape[0], _matching(M)
    spare = network - flow
    spare.eliminate_zeros()
    return np.isin(np.arange(order), scipy.sparse.csgraph.breadth_first_order(spare, 2 * order)[0])


def _diagonal_blocks(M: Matrix) -> Matrix:
    """The diagonal blocks of the block triangular form of M, which alone decide whether it is singular."""
    order = M.shape[0]
    M = M[:, (_matching(M)[1][:order, order : 2 * order] > 0).nonzero()[1]].tocoo()
    block = scipy.sparse.csgraph.connected_components(M, connection="strong")[1]
    inside = block[M.row] == block[M.col]
    return scipy.sparse.csr_array((M.data[inside], (M.row[inside], M.col[inside])), M.shape)


def is_clearly_regular(M: Matrix) -> bool:
    """Whether M, whose pattern of zeros is that of a regular matrix, is far from every singular one."""
    blocks = _diagonal_blocks(M)
    return _is_robust(
        blocks + PERTURBATION * random_change(blocks, np.random.default_rng(1)), ZERO_FACTOR * PERTURBATION
    )


def is_regular(M: Matrix, noise: float) -> bool:
    """Whether relative errors of about `noise` in the entries of such an M could not make it singular."""
    return _is_robust(_diagonal_blocks(M), NONZERO_FACTOR * noise)


def _is_robust(M: Matrix, change: float) -> bool:
    """Whether M⁻¹Δ shrinks a vector in every later step, for random relative changes Δ of this size."""
    try:
        factors = ScaledLU(M)
    except SplitInDoubt:
        return False
    rng = np.random.default_rng(0)
    x, growths = rng.standard_normal(len(factors.rows)), []
    with np.errstate(all="ignore"):
        for _ in range(_POWER_STEPS):
            x = factors.lu.solve(random_change(factors.matrix, rng) @ x)
            growths.append(abs(x).max())
            x /= growths[-1]
    return bool(np.max(growths[1:]) * change < 1)


def dependent_rows(M: Matrix, noise: float, by_pattern: bool) -> tuple[Matrix, float]:
    """W with W M = 0, and the relative error of W. Row i of W is zero, or gives row i of M by the others.

    M must have no row of zeros. W is zero if no rows depend on others. `by_pattern` is for `equilibrated`.
    """
    M, scale, _ = equilibrated(M, by_pattern)
    entries, error = [], noise
    for rows, null, gap in _null_spaces(M, noise):
        pivots = scipy.linalg.lapack.dgeqp3(null.T)[1][: null.shape[1]] - 1
        W = np.linalg.solve(null[pivots].T, null.T)
        error = max(error, noise + EPSILON / gap)
        i, j = np.nonzero(abs(W) > ZERO_FACTOR * noise)
        entries.append((W[i, j], rows[pivots[i]], rows[j]))
    if not entries:
        return scipy.sparse.csr_array(M.shape), noise
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values * (scale[j] / scale[i]).ravel(), (i, j)), M.shape), error


def _probe(M: Matrix, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Random vectors in the left null space of M, and the pattern of some that were sparse at first.

    For a small δ, δ² (M Mᵀ + δ² I)⁻¹ projects on that space.
    """
    order, rng = M.shape[0], np.random.default_rng(0)
    delta = NONZERO_FACTOR * noise * scipy.sparse.eye_array(order)
    lu = scipy.sparse.linalg.splu(scipy.sparse.block_array([[delta, M], [M.T, -delta]], format="csc"))
    X = rng.standard_normal((order, 2 * PROBES))
    X[:, PROBES:] *= rng.random((order, PROBES)) < PROBE_DENSITY
    for _ in range(2):
        X = lu.solve(np.vstack([delta @ X, 0 * X]))[:order]
    return X[:, :PROBES], abs(X[:, PROBES:]) > NONZERO_FACTOR * noise


def _null_spaces(M: Matrix, noise: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Groups of dependent rows of M, each with its left null space and its gap.

    Groups share no column. Within one, rows that depend only on each other are hit by the same sparse probes.
    """
    X, hits = np.ones((M.shape[0], 1)), np.ones((M.shape[0], PROBES), bool)
    if not is_full(M) or M.shape[0] > DENSE_BLOCK:
        X, hits = _probe(M, noise)
    involved = np.flatnonzero(abs(X).max(axis=1) > noise)
    links = scipy.sparse.block_array([[None, M[involved]], [M[involved].T, None]])
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1][: len(involved)]
    for group in _grouped(involved, labels):
        parts = _grouped(group, hits[group] @ 2 ** np.arange(PROBES)) if len(group) > PROBES else []
        found = [(rows, *_left_null_space(M, rows, X, noise)) for rows in parts]
        if 2 * sum(len(rows) for rows, null, _ in found if null.size) <= hits[group].any(axis=1).sum():
            found = [(group, *_left_null_space(M, group, X, noise))]
        yield from (space for space in found if space[1].size)


def _grouped(rows: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1) if rows.size else []


def _left_null_space(M: Matrix, rows: np.ndarray, X: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """An orthonormal basis of it for these rows of M, and their smallest singular value that is not zero."""
    M, is_large = M[rows], len(rows) > DENSE_BLOCK
    columns, places = np.unique(M.indices, return_inverse=True)
    basis = np.linalg.qr(X[rows])[0] if is_large else np.eye(len(rows))
    M = scipy.sparse.csc_array((M.data, places, M.indptr), (len(columns), len(rows)))
    product = M @ basis if is_large else M.toarray()
    _, sigma, Ut = np.linalg.svd(np.linalg.qr(product, mode="r"))
    rank = np.count_nonzero(sigma > ZERO_FACTOR * noise)
    if is_large and not rank:
        raise ValueError(
            f"E hides {PROBES} or more algebraic equations among {len(rows)} coupled ones, too many to "
            "find. Write the algebraic equations as rows of zeros in E."
        )
    gap = sigma[:rank].min(initial=1.0)
    if gap < NONZERO_FACTOR * noise:
        raise SplitInDoubt
    return basis @ Ut[rank:].T, gap

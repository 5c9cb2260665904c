"""Whether a sparse matrix is singular within rounding, in any units."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import NONZERO_FACTOR, ZERO_FACTOR
from tlmor_jax.linalg.superlu import sparse_lu

PIVOT_PERTURBATION = 1e-6
"""The largest relative change made to a matrix that may be singular, before it is factorised.

The change prevents a pivot of exactly zero, on which SuperLU can fail.
"""

PERTURBATION_OVER_NOISE = 1e5
"""That change need be no more than this multiple of the entries' own error. A larger one would keep the
stiffness of a fine mesh from being seen as regular."""

DENSE_FILL = 0.1
"""Dense algebra is faster than sparse once more than this fraction of the entries is non-zero."""

SINKHORN_STEPS = 20
"""The steps of Sinkhorn's iteration that are enough to even out the sizes of rows and columns."""

PATTERN_SINKHORN_STEPS = 300
"""The steps of Sinkhorn's iteration with `by_pattern`: enough to come close to its limit."""

ROBUSTNESS_STEPS = 5
"""The steps of the power iteration in `_stays_regular`."""


def equilibrated(M: Matrix, by_pattern: bool = False) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """M scaled so that its rows and columns have about one size, by Sinkhorn's iteration.

    The iteration has no limit if M is block triangular, or singular by its zeros. With `by_pattern`, each
    step but the last aims at the number of entries in each row and column, which can always be met.

    Returns:
        diag(rows) M diag(columns), and the scales `rows` and `columns`: column vectors of powers of two.
    """
    if by_pattern:
        row_counts, column_counts = (np.maximum((M != 0).sum(axis=axis), 1) for axis in (1, 0))
        wanted_sums = [(row_counts, column_counts)] * PATTERN_SINKHORN_STEPS
    else:
        wanted_sums = [(1, 1)] * SINKHORN_STEPS
    size = abs(M)
    columns = np.ones(M.shape[1])
    for wanted_row_sums, wanted_column_sums in [*wanted_sums, (1, 1)]:
        row_sums = size @ columns
        rows = wanted_row_sums / np.where(row_sums != 0, row_sums, 1)
        column_sums = size.T @ rows
        columns = wanted_column_sums / np.where(column_sums != 0, column_sums, 1)
    rows, columns = (np.ldexp(1.0, np.frexp(x)[1])[:, None] for x in (rows, columns))
    return scipy.sparse.csr_array(M.multiply(rows).multiply(columns.T)), rows, columns


class ScaledLU:
    """Solves with a sparse M, by the LU factors `lu` of `matrix`, which is M `equilibrated`.

    Raises:
        SplitInDoubt: If M is exactly singular.
    """

    def __init__(self, M: Matrix) -> None:
        self.matrix, self.rows, self.columns = equilibrated(M)
        lu = sparse_lu(self.matrix)
        if lu is None:
            raise SplitInDoubt
        self.lu = lu

    def solve(self, R: np.ndarray, dual: bool = False) -> np.ndarray:
        """M⁻¹R, or with `dual` M⁻ᵀR."""
        first, last = (self.columns, self.rows) if dual else (self.rows, self.columns)
        return last * self.lu.solve(first * R, "T" if dual else "N")


class SplitInDoubt(ValueError):
    """Rounding leaves a rank uncertain, so the model cannot be split into a finite and a polynomial part."""

    def __str__(self) -> str:
        return (
            "Rounding leaves in doubt which equations of the model are algebraic: E, or a constraint that "
            "follows from it, is nearly singular but not clearly so. A dense change of basis does this to a "
            "stiff model. Write the algebraic equations as rows of exact zeros in E, and leave out "
            "constraints that nearly repeat others."
        )


def is_full(M: Matrix) -> bool:
    """Whether a sparse matrix is better treated as a dense one."""
    return M.nnz > DENSE_FILL * math.prod(M.shape)


def random_change(M: Matrix, rng: np.random.Generator) -> Matrix:
    """M with each entry multiplied by a standard normal number of its own."""
    if not scipy.sparse.issparse(M):
        return M * rng.standard_normal(M.shape)
    change = M.copy()
    change.data *= rng.standard_normal(len(change.data))
    return change


def _matching(M: Matrix) -> tuple[Matrix, Matrix]:
    """A network from a source through the rows and columns of M to a sink, and a largest flow in it.

    The nodes are the rows, the columns, the source and the sink, in that order. The flow is a largest
    matching of rows to columns. SciPy's own matching takes minutes on some models of fluid flow.
    """
    order = M.shape[0]
    ones = np.ones((order, 1), np.int32)
    empty = scipy.sparse.csr_array((1, order))
    blocks = [
        [None, M != 0, empty.T, None],
        [None, None, None, scipy.sparse.csr_array(ones)],
        [scipy.sparse.csr_array(ones.T), None, None, None],
        [empty, None, None, None],
    ]
    network = scipy.sparse.block_array(blocks, format="csr", dtype=np.int32)
    source, sink = 2 * order, 2 * order + 1
    return network, scipy.sparse.csgraph.maximum_flow(network, source, sink).flow


def surplus_rows(M: Matrix) -> np.ndarray:
    """A mask of the rows of M that some largest matching of rows to columns leaves out.

    There are such rows exactly if the pattern of zeros makes M singular.
    """
    order = M.shape[0]
    network, flow = _matching(M)
    residual = network - flow
    residual.eliminate_zeros()
    source = 2 * order
    reached = scipy.sparse.csgraph.breadth_first_order(residual, source)[0]
    return np.isin(np.arange(order), reached)


def _diagonal_blocks(M: Matrix) -> Matrix:
    """The diagonal blocks of the block triangular form of M, which alone decide whether it is singular."""
    order = M.shape[0]
    _, flow = _matching(M)
    _, matched_columns = (flow[:order, order : 2 * order] > 0).nonzero()
    M = M[:, matched_columns].tocoo()  # with no zero on its diagonal
    block = scipy.sparse.csgraph.connected_components(M, connection="strong")[1]
    inside = block[M.row] == block[M.col]
    return scipy.sparse.csr_array((M.data[inside], (M.row[inside], M.col[inside])), M.shape)


def is_clearly_regular(M: Matrix, noise: float = 1.0) -> bool:
    """Whether M, whose pattern of zeros is that of a regular matrix, is far from every singular one.

    It may be closer if the relative error `noise` of its entries is known to be small.
    """
    blocks = _diagonal_blocks(M)
    change = min(PIVOT_PERTURBATION, PERTURBATION_OVER_NOISE * noise)
    perturbed = blocks + change * random_change(blocks, np.random.default_rng(1))
    return _stays_regular(perturbed, ZERO_FACTOR * change)


def is_regular(M: Matrix, noise: float) -> bool:
    """Whether M stays regular under relative errors of about `noise` in its entries.

    The pattern of zeros of M must be that of a regular matrix.
    """
    return _stays_regular(_diagonal_blocks(M), NONZERO_FACTOR * noise)


def _stays_regular(M: Matrix, change: float) -> bool:
    """Whether M + Δ is regular for random changes Δ of the entries, of the relative size `change`.

    The test is a power iteration: M⁻¹Δ must shrink the vector in every step after the first.
    """
    try:
        factors = ScaledLU(M)
    except SplitInDoubt:
        return False
    rng = np.random.default_rng(0)
    x = rng.standard_normal(len(factors.rows))
    growths = []
    with np.errstate(all="ignore"):
        for _ in range(ROBUSTNESS_STEPS):
            x = factors.lu.solve(random_change(factors.matrix, rng) @ x)
            growths.append(abs(x).max())
            x /= growths[-1]
    return bool(np.max(growths[1:]) * change < 1)

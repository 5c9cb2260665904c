"""JAX's sparse matrices, which hold the entries of a sparse model while they are traced.

Every format becomes a `BCOO`: a list of values, with a row and a column for each. The values of an entry that
is listed more than once add up, and one whose row or column is past the end is only padding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.runtime.settings import is_traced

ENTRIES_AT_ONCE = 2048
"""The entries that `Pattern.entries_of` finds in one step, so that its work stays in the cache."""


def is_jax_sparse(value: object) -> bool:
    """Whether `value` is one of JAX's sparse arrays. The test does not import their module, which is slow."""
    return type(value).__module__.startswith("jax.experimental.sparse")


def is_sparse_matrix(value: object) -> bool:
    """Whether `value` is a sparse array of SciPy or of JAX."""
    return scipy.sparse.issparse(value) or is_jax_sparse(value)


def from_jax_sparse(value: Any) -> Matrix:
    """A sparse matrix of JAX as a `BCOO` if it is traced, and else as SciPy's. Any other array gets dense."""
    if value.ndim != 2:
        return value.todense()
    values, indices = _listed(value)
    if is_traced(values, indices):
        return _bcoo(values, indices, value.shape)
    return Pattern.of(indices, value.shape).matrix(np.asarray(values))


def as_bcoo(M: Matrix) -> Any:
    """A matrix as a `BCOO`. It may be one already, or be SciPy's or NumPy's."""
    if is_jax_sparse(M):
        return M
    M = scipy.sparse.coo_array(M)
    return _bcoo(M.data, np.column_stack(M.coords), M.shape)


def block_matrix(blocks: list[list[Matrix | None]]) -> Matrix:
    """The sparse matrix of these square `blocks`, where None is zero. It is a `BCOO` if any is traced."""
    if not is_traced(blocks):
        return scipy.sparse.block_array(blocks, format="csc")
    given = {(i, j): as_bcoo(M) for i, row in enumerate(blocks) for j, M in enumerate(row) if M is not None}
    given = {place: M for place, M in given.items() if M.nse}  # under shard_map, XLA can crash on empty ones
    size = next(iter(given.values())).shape[0]
    order = size * len(blocks)
    indices = []
    for place, M in given.items():
        is_padding = (M.indices >= size).any(axis=1, keepdims=True)
        indices.append(jnp.where(is_padding, order, M.indices.astype(int) + size * np.array([place])))
    return _bcoo(jnp.concatenate([M.data for M in given.values()]), jnp.vstack(indices), (order, order))


def _bcoo(values: Matrix, indices: Matrix, shape: tuple[int, ...]) -> Any:
    from jax.experimental.sparse import BCOO

    return BCOO((values, indices), shape=shape)


def _listed(M: Any) -> tuple[Matrix, Matrix]:
    """The values of a sparse matrix of JAX in any format, and a row of two indices for each."""
    if getattr(M, "n_sparse", 2) != 2:  # some axis is stored as a batch, or dense
        M = M.update_layout(n_batch=0, n_dense=0)
    if hasattr(M, "row"):  # COO
        lines = [M.row, M.col]
    elif hasattr(M, "indptr"):  # compressed rows, or in a CSC compressed columns
        xp = jnp if is_traced(M.indptr, M.indices) else np
        starts, within = (xp.asarray(part, int) for part in (M.indptr, M.indices))
        compressed = xp.searchsorted(starts, xp.arange(len(within)), "right").astype(int) - 1
        lines = [within, compressed] if type(M).__name__ == "CSC" else [compressed, within]
    else:
        return M.data, M.indices
    return M.data, (jnp if is_traced(lines) else np).column_stack(lines)


class Pattern(NamedTuple):
    """Where the listed values of a `BCOO` lie, for work on the host.

    Attributes:
        is_used: For each value, whether it lies within the matrix and so is no padding.
        rows, columns: The place of each value that is used.
    """

    is_used: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, indices: Matrix, shape: tuple[int, int]) -> "Pattern":
        """The pattern of a `BCOO` with these `indices`, which must not be traced."""
        rows, columns = np.asarray(indices).T
        is_used = (rows < shape[0]) & (columns < shape[1])
        return cls(is_used, rows[is_used], columns[is_used], shape)

    def matrix(self, values: np.ndarray) -> scipy.sparse.coo_array:
        """The matrix that has the listed `values`."""
        return scipy.sparse.coo_array((values[self.is_used], (self.rows, self.columns)), shape=self.shape)

    def entries_of(self, L: np.ndarray, R: np.ndarray) -> np.ndarray:
        """The entries of L Rᵀ at the listed places, and 0 for the padding. It transposes `matrix`."""
        L, R = np.ascontiguousarray(L), np.ascontiguousarray(R)
        found = np.empty(len(self.rows))
        for start in range(0, len(found), ENTRIES_AT_ONCE):
            part = slice(start, start + ENTRIES_AT_ONCE)
            found[part] = np.vecdot(L[self.rows[part]], R[self.columns[part]])
        values = np.zeros(len(self.is_used))
        values[self.is_used] = found
        return values

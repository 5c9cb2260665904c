"""SciPy's sparse LU factors, with a singular matrix told apart from a lack of memory."""

import re
from typing import Any

import scipy.sparse.linalg
from scipy.sparse.csgraph import structural_rank

from tlmor_jax.kernel.arrays import Matrix


def sparse_lu(matrix: Matrix, **options: Any) -> scipy.sparse.linalg.SuperLU | None:
    """SuperLU's factors, or None if the matrix is singular. A lack of memory is a MemoryError.

    `options` are those of `scipy.sparse.linalg.splu`.
    """
    matrix = matrix.tocsc()
    if not matrix.diagonal().all() and structural_rank(matrix != 0) < matrix.shape[0]:
        return None  # singular by its pattern of zeros, on which SuperLU can fail in any way
    try:
        return scipy.sparse.linalg.splu(matrix, **options)
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            return None
        if isinstance(error, RuntimeError) and not re.search("alloc|memory", str(error), re.IGNORECASE):
            raise
        # A SystemError means that SuperLU's count of the bytes has overflowed.
        raise out_of_memory(matrix.shape[0], "SuperLU") from error


def diagonal_lu(matrix: Matrix) -> scipy.sparse.linalg.SuperLU | None:
    """SuperLU's factors with pivots on the diagonal, in a symmetric ordering, or None if one is zero."""
    return sparse_lu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True}
    )


def has_positive_pivots(lu: scipy.sparse.linalg.SuperLU) -> bool:
    """Whether the `diagonal_lu` of a symmetric matrix shows it to be positive definite.

    With rows and columns permuted alike, the pivots have the signs of the eigenvalues.
    """
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())


def out_of_memory(order: int, solver: str) -> MemoryError:
    """The error for the factors of a sparse matrix of this `order`, for which the `solver` found no room."""
    if solver == "SuperLU":
        remedy = (
            "Install the extra 'solvers', whose factors are smaller, or use a coarser mesh or a machine with "
            "more memory."
        )
    else:
        remedy = "Use a coarser mesh or a machine with more memory."
    return MemoryError(
        f"{solver} ran out of memory for the factors of a sparse matrix of order {order}. {remedy}"
    )

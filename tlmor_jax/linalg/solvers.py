"""LU factors of one matrix, sparse or dense, by the fastest factorisation that solves accurately."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.linalg.pardiso import hint_if_slow, suits, supernodal
from tlmor_jax.linalg.properties import is_symmetric
from tlmor_jax.linalg.superlu import diagonal_lu, has_positive_pivots, sparse_lu
from tlmor_jax.runtime.threads import in_parallel

MAX_BACKWARD_ERROR = 1e-11
"""The largest componentwise backward error of a trial solve for which `_if_accurate` accepts factors.

That is accurate enough, as each Krylov shift corrects the error of the one before.
"""

SOLVE_REFINEMENTS = 2
"""The most steps of iterative refinement in a `refined_solve`.

Refinement makes a solve backward stable entry by entry, and so in any units (Skeel, 1980).
"""

SADDLE_POINT_REGULARISATION = 1e-10
"""The relative change that lets a saddle-point matrix be factorised with no pivoting. Refinement undoes it.
"""

DENSE_FRACTION = 0.05
"""A matrix with more than this fraction of nonzero entries is quicker to factorise dense."""

MIN_THREADED_BYTES = 2**22
"""The least size of factors, in bytes, for a second thread. A smaller solve is as quick as starting one."""

PIVOT_SCALING_STEPS = 8
"""The steps of Sinkhorn's iteration that scale a matrix before it is factorised with pivoting."""


class Factors(NamedTuple):
    """The LU factors of a matrix M.

    Attributes:
        solve: `solve(R)` is M⁻¹R, and `solve(R, dual=True)` is M⁻ᵀR.
        nbytes: The memory that the factors take.
        entries: The number of entries in sparse factors, or 0 for dense ones.
    """

    solve: Callable[..., np.ndarray]
    nbytes: int
    entries: int = 0

    @property
    def break_even(self) -> float:
        """About the dimension at which a round of dense work on a projection costs as much as these factors.

        That work grows as the cube of the dimension.
        """
        return self.entries ** (1 / 3)

    def transposed(self) -> "Factors":
        """The factors of Mᵀ."""
        return self._replace(solve=lambda R, dual=False: self.solve(R, not dual))


def scaled(M: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """diag(rows) M diag(columns)."""
    if scipy.sparse.issparse(M):
        return (scipy.sparse.diags_array(rows) @ M @ scipy.sparse.diags_array(columns)).tocsc()
    return rows[:, None] * M * columns


def power_of_two(sizes: Any) -> Any:
    """The next power of two above each of `sizes`, and 1 for 0. Scaling by the result does not round."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def factorise(M: Matrix, fills_in: bool = True) -> Factors | None:
    """The LU factors of M, or None if it is exactly singular, which only pivoting can show.

    `fills_in` is False if the factors of a sparse M are known to be not much larger than it is.
    """
    if not scipy.sparse.issparse(M):
        return _with_pivoting(M)
    # Take the quickest factors that are accurate.
    factors = _supernodal(M) if fills_in else None
    if factors is None:
        factors = _without_pivoting(M)
    if factors is None:
        factors = _with_pivoting(M)
    return factors


def factorise_regular(M: Matrix, name: str) -> Factors:
    """The LU factors of M. If M is singular, a ValueError calls it by this `name`."""
    factors = factorise(M)
    if factors is None:
        raise ValueError(f"{name} is singular to working precision. Check the model's equations and units.")
    return factors


def factorise_definite(M: Matrix) -> Factors | None:
    """The factors of a sparse symmetric M, or None unless their pivots show that it is positive definite."""
    if not (M.diagonal() > 0).all():
        return None
    factors = supernodal(M, symmetric=True) if suits(M) else None
    if factors is not None:
        found = Factors(lambda R, dual=False: factors.solve(R), factors.nbytes, factors.entries)
        return found if factors.is_definite else None
    lu = diagonal_lu(M)
    return _sparse_factors(lu, M) if lu is not None and has_positive_pivots(lu) else None


def refined_solve(factors: Factors, times_M: Callable[[np.ndarray], np.ndarray], R: np.ndarray) -> np.ndarray:
    """M⁻¹R with iterative refinement, which recovers the digits lost to pivots chosen in poor units.

    `factors` are those of M, and `times_M(X)` is M X.
    """
    X = factors.solve(R)
    for _ in range(SOLVE_REFINEMENTS):
        change = factors.solve(R - times_M(X))
        X = X + change
        if (abs(change) <= EPSILON**0.5 * abs(X)).all():  # the next change would be rounding
            break
    return X


def _sparse_factors(lu: scipy.sparse.linalg.SuperLU, M: Matrix) -> Factors:
    """SuperLU's factors `lu` of M as `Factors`. Large ones split a solve's columns over two threads."""
    hint_if_slow(lu.nnz, M.shape[0])
    nbytes = lu.nnz * (M.dtype.itemsize + 4)  # each entry has a 32-bit index

    def solve(R: np.ndarray, dual: bool = False) -> np.ndarray:
        trans = "T" if dual else "N"
        if R.ndim < 2 or R.shape[1] < 2 or nbytes < MIN_THREADED_BYTES:
            return lu.solve(R, trans)
        return np.vstack(in_parallel(lambda half: lu.solve(half, trans).T, np.array_split(R, 2, axis=1))).T

    return Factors(solve, nbytes, lu.nnz)


def _if_accurate(factors: Factors, M: Matrix) -> Factors | None:
    """`factors` with the fewest steps of refinement, up to two, that make a trial solve accurate, or None."""

    def refined(R: np.ndarray, dual: bool = False, steps: int = 1) -> np.ndarray:
        X = factors.solve(R, dual)
        for _ in range(steps):
            X = X + factors.solve(R - (M.T if dual else M) @ X, dual)
        return X

    trial = np.random.default_rng(0).standard_normal(M.shape[0])
    for solve in (factors.solve, refined, partial(refined, steps=2)):
        with np.errstate(all="ignore"):
            x = solve(trial)
            accurate = abs(M @ x - trial) <= MAX_BACKWARD_ERROR * (abs(M) @ abs(x) + abs(trial))
        if accurate.all() and np.isfinite(x).all():
            return factors._replace(solve=solve)
    return None


def _supernodal(M: Matrix) -> Factors | None:
    """PARDISO's factors of M, or None if PARDISO does not suit M, fails or is not accurate.

    Its wrapper cannot solve with the transpose, so Mᵀ is factorised too when it is first needed.
    """
    if not suits(M):
        return None
    symmetric = is_symmetric(M)
    factors = supernodal(M, symmetric)
    if factors is None:
        return None
    transposed = cache(lambda: factorise_regular(M.T, "sE − A"))

    def solve(R: np.ndarray, dual: bool = False) -> np.ndarray:
        return transposed().solve(R) if dual and not symmetric else factors.solve(R)

    nbytes = factors.nbytes if symmetric else 2 * factors.nbytes
    return _if_accurate(Factors(solve, nbytes, factors.entries), M)


def _regularised(M: Matrix) -> Matrix:
    """M with each zero on its diagonal replaced by a small fraction of the Schur complement's entry there."""
    diagonal = M.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    coupling = M.multiply(M.T) @ inverse  # Σⱼ M[i, j] M[j, i] / M[j, j] for each row i
    return M - SADDLE_POINT_REGULARISATION * scipy.sparse.diags_array((diagonal == 0) * coupling)


def _without_pivoting(M: Matrix) -> Factors | None:
    """SuperLU's factors of M with pivots on the diagonal, or None if they fail or are not accurate.

    Diagonal pivots keep the low fill of a symmetric ordering, and do not depend on how states are scaled.
    """
    nearby = M if M.diagonal().all() else _regularised(M)
    if not nearby.diagonal().all():
        return None
    lu = diagonal_lu(nearby)
    if lu is None:
        return None
    return _if_accurate(_sparse_factors(lu, M), M)


def _with_pivoting(M: Matrix) -> Factors | None:
    """The factors of M, sparse or dense, with partial pivoting, or None if M is exactly singular.

    M is first scaled by Sinkhorn's iteration, so that pivots are compared in units where its rows and
    columns sum to about 1.
    """
    rows = columns = np.ones(M.shape[0])
    size = abs(M)
    for _ in range(PIVOT_SCALING_STEPS):
        rows = 1 / power_of_two(size @ columns)
        columns = 1 / power_of_two(size.T @ rows)
    M = scaled(M, rows, columns)
    if scipy.sparse.issparse(M):
        sparse = sparse_lu(M)
        if sparse is None:
            return None
        inner = _sparse_factors(sparse, M)
    else:
        lu, pivots, singular = scipy.linalg.get_lapack_funcs("getrf", [M])(M, overwrite_a=True)
        if singular:
            return None
        inner = Factors(partial(scipy.linalg.lu_solve, (lu, pivots), check_finite=False), lu.nbytes)

    def solve(R: np.ndarray, dual: bool = False) -> np.ndarray:
        first, last = (columns, rows) if dual else (rows, columns)
        return last[:, None] * inner.solve(first[:, None] * R, dual)

    return inner._replace(solve=solve)

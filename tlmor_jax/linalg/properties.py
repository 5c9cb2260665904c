"""Properties of a matrix, sparse or dense: its norm, and whether it is symmetric, definite or singular."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON, SINGULAR_CONDITION
from tlmor_jax.linalg.pardiso import suits, supernodal
from tlmor_jax.linalg.superlu import diagonal_lu, has_positive_pivots, sparse_lu

ROW_SUM_TOLERANCE = 64 * EPSILON
"""The relative difference between sums that are taken in different orders, as in finite element assembly."""

TRIAL_RESIDUAL = 1e-7
"""A solve for a random vector with a residual below this shows that the matrix is not singular.

A vector of standard normal entries lies this close to the range of a singular matrix with a probability of
about this same number.
"""

MAX_BICGSTAB_STEPS = 150
"""The most steps of BiCGSTAB in a trial solve. A mesh's mass matrix needs fewer, however fine the mesh.
"""


def norm(M: np.ndarray) -> float:
    """The Frobenius norm, free of overflow and underflow."""
    return float(scipy.linalg.norm(M.ravel(), check_finite=False))


def row_norms(M: np.ndarray) -> np.ndarray:
    """The norm of each row of M, free of overflow and underflow."""
    return np.hypot.reduce(abs(M), axis=1, initial=0)


def rms(values: Matrix) -> float:
    """The root mean square of a sequence of numbers, or inf if any is not finite."""
    if not np.isfinite(values).all():
        return np.inf
    return norm(np.array(values)) / len(values) ** 0.5


def is_symmetric(M: Matrix) -> bool:
    """Whether M equals its transpose to rounding, row by row."""
    return bool((abs(M - M.T).sum(axis=1) <= ROW_SUM_TOLERANCE * abs(M).sum(axis=1)).all())


def is_definite(M: Matrix) -> bool:
    """Whether a symmetric matrix that is not singular is positive definite."""
    diagonal = M.diagonal()
    if not (diagonal > 0).all():
        return False
    if (abs(M).sum(axis=1) <= (2 + ROW_SUM_TOLERANCE) * diagonal).all():  # diagonally dominant
        return True
    if not scipy.sparse.issparse(M):
        _, cholesky_failed = scipy.linalg.lapack.dpotrf(M)
        return not cholesky_failed
    factors = supernodal(M, symmetric=True) if suits(M) else None
    if factors is not None:
        return factors.is_definite
    lu = diagonal_lu(M)
    return lu is not None and has_positive_pivots(lu)


def is_singular(matrix: Matrix) -> bool:
    """Whether a square matrix, dense or sparse, is singular to working precision in any units."""
    given = matrix
    for axis in (1, 0):  # scale the rows, and then the columns, to a largest entry of 1
        largest = abs(matrix).max(axis=axis)
        if scipy.sparse.issparse(largest):
            largest = largest.toarray().ravel()
        if not largest.all():
            return True
        scale = scipy.sparse.diags_array(1 / largest)
        matrix = scale @ matrix if axis == 1 else matrix @ scale
    column_sums = np.asarray(abs(matrix).sum(axis=0)).ravel()
    if (1.9 * abs(matrix.diagonal()) > column_sums).all():  # diagonally dominant, with a margin
        return False
    if not scipy.sparse.issparse(matrix):
        lu, _, failed = scipy.linalg.lapack.dgetrf(matrix)
        return bool(failed or scipy.linalg.lapack.dgecon(lu, column_sums.max())[0] * SINGULAR_CONDITION < 1)
    trial = np.random.default_rng(0).standard_normal(matrix.shape[0])
    if _iteration_solves(matrix, trial) or _pardiso_solves(given, matrix, trial):
        return False
    lu = sparse_lu(matrix, permc_spec="MMD_AT_PLUS_A", relax=1)
    if lu is None:
        return True
    probe = lu.solve(trial)
    with np.errstate(all="ignore"):  # one step of inverse iteration estimates the norm of the inverse
        inverse_norm = np.linalg.norm(lu.solve(probe / np.linalg.norm(probe), trans="T"))
    return not inverse_norm * column_sums.max() < SINGULAR_CONDITION


def _iteration_solves(matrix: Matrix, trial: np.ndarray) -> bool:
    """Whether BiCGSTAB solves for the random vector `trial`, which spares a mesh's mass matrix its LU."""
    with np.errstate(all="ignore"):
        x, _ = scipy.sparse.linalg.bicgstab(
            matrix, trial, rtol=0, atol=TRIAL_RESIDUAL / 2, maxiter=MAX_BICGSTAB_STEPS
        )
        return _solves(x, matrix, trial)


def _pardiso_solves(given: Matrix, matrix: Matrix, trial: np.ndarray) -> bool:
    """Whether PARDISO solves for the random vector `trial`. It perturbs pivots, so failure proves nothing.

    `matrix` is `given` with its rows and columns scaled. A symmetric matrix with a positive diagonal is
    scaled to a unit diagonal instead, since symmetric factors cost half as much.
    """
    if not suits(matrix):
        return False
    diagonal = given.diagonal()
    symmetric = bool((diagonal > 0).all()) and is_symmetric(given)
    if symmetric:
        scale = scipy.sparse.diags_array(diagonal**-0.5)
        matrix = scale @ given @ scale
    factors = supernodal(matrix, symmetric)
    return factors is not None and _solves(factors.solve(trial), matrix, trial)


def _solves(x: np.ndarray, matrix: Matrix, trial: np.ndarray) -> bool:
    """Whether `matrix` x equals `trial` closely, with an x of moderate size."""
    return bool(np.linalg.norm(matrix @ x - trial) < TRIAL_RESIDUAL and abs(x).max() * TRIAL_RESIDUAL < 1)

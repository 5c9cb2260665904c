"""A dense model as three plain matrices: its forms, and the time that it takes to die out."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from tlmor_jax.checks import Matrix
from tlmor_jax.kernel.doubling import DECAYED, FIRST_STEP, double, first_step, growth_rate

Dense = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The matrices (A, B, C) of a dense model with no E."""

MAX_STIFFNESS = 1e15
"""A pole whose decay rate is this far below ‖A‖ cannot be told from an undamped one."""


def standard_form(A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix = None) -> Dense:
    """(E⁻¹A, E⁻¹B, C) as dense arrays."""
    A, E = (M.toarray() if scipy.sparse.issparse(M) else M for M in (A, E))
    if E is None:
        return A, B, C
    rows = abs(E).max(axis=1, keepdims=True)
    lu = scipy.linalg.lu_factor(E / rows)
    with np.errstate(over="ignore"):
        A, B = (scipy.linalg.lu_solve(lu, M / rows, check_finite=False) for M in (A, B))
    if not (np.isfinite(A).all() and np.isfinite(B).all()):
        raise ValueError("E⁻¹A or E⁻¹B is past the range of float64. Choose other units for the model.")
    return A, B, C


def balanced(model: Dense) -> Dense:
    """The same model, with its states scaled by powers of two so that A has a small norm."""
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(model[0], scale=1, permute=0)
    return np.ascontiguousarray(A), model[1] / scale[:, None], model[2] * scale


def triangular(model: Dense) -> Dense:
    """The same model in real Schur form, where even a very non-normal propagator squares accurately."""
    A, U = scipy.linalg.schur(model[0])
    return balanced((A, U.T @ model[1], model[2] @ U))


def transposed(model: Dense) -> Dense:
    """The model whose response is the transpose."""
    return model[0].T, model[2].T, model[1].T


def decay_time(A: np.ndarray, name: str) -> float:
    """A time by which exp(At) has died out: what an infinite horizon amounts to."""
    A = triangular(balanced((A, A[:, :0], A[:0])))[0]
    poles = np.linalg.eigvals(A)
    slowest = poles[poles.real.argmax()]
    if slowest.real * MAX_STIFFNESS < -abs(poles).max():
        time = FIRST_STEP / growth_rate(A)
        F = first_step(A * time)
        with np.errstate(all="ignore"):
            while np.isfinite(F).all() and time * -slowest.real < 1e4:
                if abs(F + np.eye(len(F))).max() < math.sqrt(DECAYED):
                    return 2 * float(time)
                F, time = double(F), 2 * time
    raise not_stable(name, slowest.real)


def finite_horizon(horizon: float, **state_matrices: np.ndarray) -> float:
    """`horizon`, or for an infinite one a time by which all these named models have died out."""
    return horizon if horizon < math.inf else max(decay_time(A, name) for name, A in state_matrices.items())


def not_stable(name: str, rate: float) -> ValueError:
    """The error for a pole with the real part `rate`, which rules out an infinite horizon."""
    return ValueError(
        f"{name} is unstable, or within rounding of it (a pole has a real part of {rate:.3g} or more), so "
        "its norm on an infinite horizon is not finite. Give a finite horizon."
    )


def norm(M: np.ndarray) -> float:
    """The Frobenius norm, free of overflow and underflow."""
    return float(scipy.linalg.norm(M.ravel(), check_finite=False))

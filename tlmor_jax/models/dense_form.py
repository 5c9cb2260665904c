"""A dense model as three plain matrices: its forms, and the time that it takes to die out."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from tlmor_jax.kernel.arrays import Dense, Matrix
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.descriptor import finite_part, polynomial_part, with_polynomial
from tlmor_jax.models.lti import LTI, is_descriptor, labels
from tlmor_jax.runtime.tracing import is_traced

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


def dense_form(system: LTI) -> Dense:
    """The kernel's matrices for the strictly proper part of a model: in discrete time, the delta form."""
    system = finite_part(system) if is_descriptor(system) else system
    A, B, C = standard_form(system.A, system.B, system.C, system.E)
    return A if system.dt is None else A - np.eye(len(A)), B, C


def constant_term(system: LTI) -> Matrix | None:
    """The D that goes with `dense_form`, with what a singular E adds to it. None if there is none."""
    return polynomial_part(system)[0] if is_descriptor(system) else system._D


def proper_model(like: LTI, model: Dense, D: Matrix | None) -> LTI:
    """The inverse of both: a model with the sample time and the names of `like`."""
    A, B, C = model
    return LTI(A if like.dt is None else A + np.eye(len(A)), B, C, D, **labels(like))


def with_higher_terms(proper: LTI, source: LTI) -> LTI:
    """`proper`, with the terms in s, s², … that `source` has."""
    if is_traced(proper, source) or not (higher := polynomial_part(source)[1:]):
        return proper
    return with_polynomial(proper.A, proper.B, proper.C, [proper.D, *higher], **labels(proper))


def balanced(model: Dense) -> Dense:
    """The same model, with its states scaled by powers of two so that A has a small norm."""
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(model[0], scale=1, permute=0)
    return np.ascontiguousarray(A), model[1] / scale[:, None], model[2] * scale


def triangular(model: Dense) -> Dense:
    """The same model in real Schur form, where even a very non-normal propagator squares accurately."""
    A, U = scipy.linalg.schur(model[0])
    return balanced((A, U.T @ model[1], model[2] @ U))


def decay_time(A: np.ndarray, name: str, dt: float | None = None) -> float:
    """A time by which exp(At) has died out: what an infinite horizon amounts to."""
    A, time = triangular(balanced((A, A[:, :0], A[:0])))[0], TimeBase(math.inf, dt)
    poles = np.linalg.eigvals(A)
    growth = float(time.growth(poles).max())
    if growth * MAX_STIFFNESS < -max(abs(poles).max(), 1 / dt if dt else 0):
        with np.errstate(all="ignore"):
            if (end := float(time.decay_time(A))) < math.inf:
                return end
    raise not_stable(name, growth, dt)


def finite(time: TimeBase, room: float = 1.0, **state_matrices: np.ndarray) -> TimeBase:
    """`time`, cut if it is infinite at `room` times the decay time of these named models."""
    if time.horizon < math.inf:
        return time
    return TimeBase(
        room * max(decay_time(A, name, time.dt) for name, A in state_matrices.items()), time.dt, True
    )


def not_stable(name: str, growth: float, dt: float | None = None) -> ValueError:
    """The error for a pole that grows at this rate, which rules out an infinite horizon."""
    pole = f"a modulus of {math.exp(min(growth * dt, 700)):.6g}" if dt else f"a real part of {growth:.3g}"
    return ValueError(
        f"{name} is unstable, or within rounding of it (a pole has {pole} or more), so "
        "its norm on an infinite horizon is not finite. Give a finite horizon; for irka, that is tl_irka."
    )

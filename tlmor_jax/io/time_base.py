"""Whether a file's model is in continuous or discrete time. Files seldom say."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from tlmor_jax.checks import Matrix, as_matrix
from tlmor_jax.io.naming import how_to
from tlmor_jax.io.variables import describe
from tlmor_jax.system import LTI

ALL_POLES_ORDER = 256
"""Up to this order, all poles take a tenth of a second. Past it, the outermost ones are estimated."""

FACTORED_ORDER = 5000
"""Past this order, factorising E can take longer than reading the file, and needs a reason."""

ROUNDING, ESTIMATE = 1e-4, 1e-2
"""How far a computed pole may be off: a triple one by rounding, and one that Arnoldi's method estimates."""

RESTARTS = 10
"""Arnoldi's method finds an outermost pole to `ESTIMATE` within a few restarts, or says nothing."""


def sample_time(name: str, stored: Matrix | None, dt: float | None) -> float | None:
    """The sample time from the file and the user: 0 in continuous time, and None if neither says."""
    if stored is None or 0 in stored.shape:
        return dt
    remedy = f"If {name} is not this model's sample time, pass {how_to(Ts=None)}."
    value = as_matrix(name, stored)
    if value.size != 1 or not (value >= 0 or value == -1):  # MATLAB writes -1 if it is not specified
        shown = f"{value.item():g}" if value.size == 1 else describe(value)
        raise ValueError(f"{name} is {shown}, but a sample time is positive, 0 or -1. {remedy}")
    said = value.item()
    if dt is None:
        return abs(said)
    if not (math.isclose(said, dt, rel_tol=np.finfo(np.float32).eps) or (said == -1 and dt > 0)):
        raise ValueError(f"dt is {dt:g}, but the file has {name} = {said:g}. Leave dt out. {remedy}")
    return dt


def doubt(model: LTI, name: str | None) -> str | None:
    """A warning if the model is unstable as it is read, and would be stable in the other time base.

    Args:
        model: The model as it is read.
        name: The variable that its sample time comes from.
    """
    largest, rightmost, margin = _outermost_poles(model)
    if model.dt is None and largest() <= 1 + margin and rightmost() > margin:
        return (
            "The model is unstable in continuous time, but has every pole in the unit disc, like a "
            "discrete-time model. Pass its sample time as dt (--dt), or dt=0 to confirm continuous time."
        )
    if model.dt and largest() > 1 + margin and not rightmost() > margin:
        return (
            f"{name} is read as the sample time, but the poles look like a continuous model's. Pass "
            f"{how_to(Ts=None)} if it is continuous, or dt={model.dt:g} to confirm."
        )
    return None


def _outermost_poles(model: LTI) -> tuple[Callable[[], float], Callable[[], float], float]:
    """Functions for the largest modulus and real part of a pole, NaN if unknown, and their accuracy."""
    A, E = model.A, model.E
    if model.order <= ALL_POLES_ORDER:
        with np.errstate(all="ignore"):
            poles = scipy.linalg.eigvals(as_matrix("A", A), None if E is None else as_matrix("E", E))
        poles = np.append(poles[np.isfinite(poles)], 0)
        return abs(poles).max, poles.real.max, ROUNDING
    unknown = (lambda: math.nan, lambda: math.nan, ESTIMATE)
    operator = scipy.sparse.linalg.aslinearoperator(A)
    if E is not None:
        # A sampled model's A is near its E, and a continuous one's diagonal has the other sign.
        if model.order > FACTORED_ORDER and (A.diagonal() @ E.diagonal() > 0) == bool(model.dt):
            return unknown
        try:
            solve = scipy.sparse.linalg.splu(scipy.sparse.csc_array(E)).solve
        except RuntimeError:  # singular
            return unknown
        operator = scipy.sparse.linalg.LinearOperator(A.shape, solve, dtype=float) @ operator
    estimate = partial(_arnoldi, operator)
    return lambda: abs(estimate("LM")), lambda: estimate("LR").real, ESTIMATE


def _arnoldi(operator: scipy.sparse.linalg.LinearOperator, which: str) -> complex:
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    try:
        return scipy.sparse.linalg.eigs(operator, 1, which=which, v0=start, tol=ESTIMATE, maxiter=RESTARTS)[
            0
        ][0]
    except scipy.sparse.linalg.ArpackError:
        return math.nan

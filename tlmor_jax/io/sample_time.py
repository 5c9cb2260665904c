"""Whether a file's model is in continuous or discrete time. Files seldom say."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, aslinearoperator, eigs

from tlmor_jax.io.naming import how_to
from tlmor_jax.io.variables import describe
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.linalg.superlu import sparse_lu
from tlmor_jax.models.descriptor.parts import expansion
from tlmor_jax.models.lti import LTI, is_descriptor
from tlmor_jax.runtime.arguments import as_matrix

ALL_POLES_ORDER = 256
"""Up to this order, all poles take a tenth of a second. Past it, the outermost ones are estimated."""

FACTORED_ORDER = 5000
"""Past this order, factorising E can take longer than reading the file, so the diagonals must call for it."""

COMPUTED, ESTIMATED = 1e-4, 1e-2
"""How far a computed pole may be off: a triple one by rounding, and one that Arnoldi's method estimates."""

RESTARTS = 10
"""Arnoldi's method finds an outermost pole to `ESTIMATED` within a few restarts, or says nothing."""


def resolve(name: str, stored: Matrix | None, dt: float | None) -> float | None:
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


def doubt(model: LTI, name: str) -> str | None:
    """A warning if the poles look like those of the other time base.

    Args:
        model: The model as it is read.
        name: The variable that its sample time comes from, if it has one.
    """
    with np.errstate(all="ignore"):
        if model.dt is None and _looks_discrete(model):
            return (
                "The model is unstable in continuous time, but has every pole in the unit disc, like a "
                "discrete-time model. Pass its sample time as dt (--dt), or dt=0 to confirm continuous time."
            )
        if model.dt and _looks_continuous(model, name):
            return (
                f"{name} is read as the sample time, but the poles look like a continuous model's. Pass "
                f"{how_to(Ts=None)} if it is continuous, or dt={model.dt:g} to confirm."
            )
    return None


def _looks_discrete(model: LTI) -> bool:
    if model.E is None and abs(model.A.diagonal().mean()) > 1 + ESTIMATED:  # the mean of the poles
        return False
    largest, rightmost, margin = _outermost_poles(model)
    return largest() <= 1 + margin and rightmost() > margin


def _looks_continuous(model: LTI, name: str) -> bool:
    largest, rightmost, margin = _outermost_poles(model)
    if largest() > 1 + margin:
        return not (_diagonals_agree(model) and rightmost() > margin)
    is_also_a_step = "dt" in name.lower()  # of a simulation, so that a stable model needs a second look
    return is_also_a_step and largest() > margin and rightmost() <= margin


def _diagonals_agree(model: LTI) -> bool:
    """A sampled model's A is near its E, and a continuous one's diagonal has the other sign."""
    return model.A.diagonal() @ (np.ones(model.order) if model.E is None else model.E.diagonal()) > 0


def _state_operator(model: LTI) -> LinearOperator | None:
    """E⁻¹A, with the infinite poles moved to 0. None if it cannot be had, or is not worth its cost."""
    A, E = model.A, model.E
    if E is None:
        return aslinearoperator(A)
    if _diagonals_agree(model) == bool(model.dt) and (model.order > FACTORED_ORDER or is_descriptor(model)):
        return None
    if not is_descriptor(model):
        lu = sparse_lu(scipy.sparse.csc_array(E))
        return lu and LinearOperator(A.shape, lu.solve, matmat=lu.solve, dtype=float) @ aslinearoperator(A)
    try:
        series = expansion(model)
    except ValueError:  # whatever takes the model next says why
        return None

    def apply(X: np.ndarray) -> np.ndarray:
        return series.term(E @ X.reshape(model.order, -1), 2)

    return LinearOperator(A.shape, apply, matmat=apply, dtype=float)


def _outermost_poles(model: LTI) -> tuple[Callable[[], float], Callable[[], float], float]:
    """Functions for the largest modulus and real part of a pole, NaN if unknown, and their accuracy."""
    operator = _state_operator(model)
    if operator is None:
        return lambda: math.nan, lambda: math.nan, ESTIMATED
    if model.order > ALL_POLES_ORDER:
        estimate = cache(partial(_arnoldi, operator))
        return lambda: abs(estimate("LM")), lambda: estimate("LR").real, ESTIMATED
    matrix = operator @ np.eye(model.order)
    poles = np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.array([math.nan])
    return abs(poles).max, poles.real.max, COMPUTED


def _arnoldi(operator: LinearOperator, which: str) -> complex:
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    try:
        (pole,), _ = eigs(operator, 1, which=which, v0=start, tol=ESTIMATED, maxiter=RESTARTS)
    except ArpackError:
        return math.nan
    return pole

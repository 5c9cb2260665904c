"""The kernel's matrices for a model or a horizon that may be traced."""

import warnings
import weakref

import jax.numpy as jnp

from tlmor_jax.compression.dense_model import SHARE, SMALL_ORDER, DenseModel
from tlmor_jax.compression.step_model import StepModel, step_time
from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Dense, Matrix, frozen
from tlmor_jax.kernel.dense import behind_integrators
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import SINGULAR_CONDITION
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form, finite
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.lti import LTI, is_descriptor, is_sparse
from tlmor_jax.responses.dense import Response
from tlmor_jax.runtime import ConvergenceWarning
from tlmor_jax.runtime.arguments import MAX_DENSE_ORDER, as_horizon
from tlmor_jax.runtime.tracing import is_traced, require_x64

TOLERANCE = 1e-10
"""How closely a large model is compressed where there is no error to aim at."""

_kept: weakref.WeakKeyDictionary[LTI, tuple[tuple[float, str], Dense]] = weakref.WeakKeyDictionary()


def checked_horizon(horizon: Matrix) -> Matrix:
    """The horizon as a positive float, or as one traced number."""
    if not is_traced(horizon):
        return as_horizon(horizon)
    require_x64()
    if jnp.ndim(horizon):
        raise ValueError(f"horizon must be one number, but its shape is {jnp.shape(horizon)}. Use jax.vmap.")
    return jnp.asarray(horizon, float)


def time_base(system: LTI, horizon: Matrix, match: str = "impulse") -> TimeBase:
    """The time base of this response. A traced horizon past that of a compressed model is NaN."""
    if isinstance(system, Compressed) and is_traced(horizon):
        horizon = jnp.where(horizon > system.horizon, jnp.nan, horizon)
    time = TimeBase.of(system, horizon)
    return step_time(time) if match == "step" else time


def closely(
    system: LTI, horizon: float, name: str, match: str, part: int | None = None
) -> DenseModel | StepModel:
    """The dense model with this response, as close as if there were a very small error to measure."""
    sought = 10 * TOLERANCE / SHARE
    dense = (
        StepModel(system, horizon, name)
        if match == "step"
        else DenseModel(system, horizon, name, TOLERANCE, part)
    )
    dense.tighten(sought)
    if dense.is_compressed and not (part and dense.modes) and (doubt := dense.doubt(sought)):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3 if part else 6)
    return dense


def _compressed(system: LTI, horizon: float, name: str, match: str) -> Dense:
    """The same in well-scaled states. It is kept, as `cost` is called in loops."""
    if _kept.get(system, (None,))[0] != (horizon, match):
        dense = closely(system, horizon, name, match)
        time = finite(dense.time, **{name: dense.model[0]})
        _kept[system] = (horizon, match), Response(dense.model, time, name).model
    return _kept[system][1]


def traced_form(system: LTI) -> Dense:
    """`dense_form` for a traced model. It is NaN if E is singular."""
    if is_descriptor(system):
        raise ValueError(
            "A model with a singular E cannot be traced. Trace compress(model, horizon) instead."
        )
    A, B, C, E, n = system.A, system.B, system.C, system.E, system.order
    if E is not None:
        rows = abs(frozen(E)).max(axis=1, keepdims=True)
        solved = linalg.solve(E / rows, jnp.hstack([A / rows, B / rows, jnp.eye(n)]))
        columns = abs(E / rows).max(axis=0)[:, None]
        solved *= jnp.where(abs(solved[:, -n:] * columns).sum(0).max() * n < SINGULAR_CONDITION, 1, jnp.nan)
        A, B = solved[:, :n], solved[:, n:-n]
    return A if system.dt is None else A - jnp.eye(n), B, C


def state_form(system: LTI) -> Dense:
    """The kernel's matrices for a small model, traced or not, in its own basis."""
    return traced_form(system) if is_traced(system) else dense_form(system)


def kernel_form(
    system: LTI, horizon: Matrix, name: str, match: str = "impulse", compress: bool = True
) -> Dense:
    """The dense model whose impulse response is to be matched. What is not being traced is checked."""
    if is_traced(system):
        require_x64()
        model = traced_form(system)
    elif compress and not is_traced(horizon):
        return _compressed(system, horizon, name, match)
    elif system.order > (SMALL_ORDER if compress else MAX_DENSE_ORDER) and is_sparse(system):
        cause = "a traced horizon needs" if compress else "its Gramians need"
        raise ValueError(
            f"{name} is sparse with {system.order} states, and {cause} dense matrices of that order. "
            f"Pass compress({name}, horizon) for the longest horizon instead."
        )
    else:
        model = dense_form(system)
        if not is_traced(horizon):
            finite(TimeBase.of(system, horizon), **{name: model[0]})
    return behind_integrators(model, polynomial_part(system)[0]) if match == "step" else model

"""Keeping the DC gain and following initial states, as the impulse response of another model."""

import math
from collections.abc import Callable
from typing import Any

import scipy.sparse

from tlmor_jax.analysis.dense_forms import kernel_form, state_form, time_base
from tlmor_jax.compression.step_model import dense_model, filtered, step_time
from tlmor_jax.driver.plain import Request
from tlmor_jax.driver.result import Result, raw, replaced
from tlmor_jax.driver.traced import require_proper
from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.gramians import norm
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import is_singular
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import proper_model
from tlmor_jax.models.lti import LTI, labels
from tlmor_jax.responses.dense import Response
from tlmor_jax.runtime.arguments import as_matrix
from tlmor_jax.runtime.settings import numerics
from tlmor_jax.runtime.tracing import is_traced, require_x64

Restore = Callable[[Result], Result]


def reformulated(request: Request, dc_gain: bool, x0: Any) -> tuple[Request, Restore]:
    """The request that a method can solve as it is, and the way from its result to the one asked for."""
    if dc_gain and request.match != "step":
        raise ValueError('dc_gain=True keeps the end of the step response. Pass match="step" with it.')
    if x0 is not None and request.match == "step":
        raise ValueError('A free response is an impulse response, so x0 does not go with match="step".')
    if isinstance(request.fom, Compressed) and (
        x0 is not None or (dc_gain and request.fom.horizon < math.inf)
    ):
        raise ValueError(
            "fom is compressed, and keeps only the response to its inputs up to its horizon. "
            "Pass the original model with x0 or dc_gain."
        )
    if traced := request.is_traced or is_traced(x0):
        require_x64()
        require_proper(request.fom)
    if traced and request.tol is not None:
        raise ValueError(
            "tol chooses the order, which must be static under jit, grad or vmap. Give an order alone."
        )
    with numerics():
        if x0 is not None:
            return _with_initial_states(request, x0)
        return _transient(request) if dc_gain else (request, lambda result: result)


def as_states(x0: Any, order: int) -> Matrix:
    """`x0` as one state of this order, or as a matrix with one in each column."""
    X = as_matrix("x0", x0)
    X = X.reshape(1) if X.ndim == 0 else X
    if X.ndim > 2 or len(X) != order or not X.size:
        raise ValueError(f"x0 must have {order} rows, one for each state, but its shape is {X.shape}.")
    return X


def _with_initial_states(request: Request, x0: Any) -> tuple[Request, Restore]:
    """The free response from x₀ is the impulse response of a further input, whose column in B is E x₀."""
    fom, m, X = request.fom, request.fom.inputs, as_states(x0, request.fom.order)
    E = as_matrix("E", fom.E) if fom.E is not None and is_traced(X) else fom.E
    columns = (X if E is None else E @ X).reshape(len(X), -1)
    wider = LTI(fom.A, namespace(fom.B, columns).hstack([fom.B, columns]), fom.C, None, fom.E, dt=fom.dt)

    def restore(result: Result) -> Result:
        rom = raw(result)["rom"]
        D = fom._D if rom._D is None else fom.D + rom.D[:, :m]
        narrower = LTI(rom.A, rom.B[:, :m], rom.C, D, **labels(fom))
        return replaced(result, rom=narrower, x0=rom.B[:, m:].reshape(-1, *X.shape[1:]))

    return request._replace(fom=wider), restore


def _steady_state(fom: LTI) -> tuple[LTI, Matrix]:
    """The model whose impulse response is G(0) less the step response, and G(0)."""
    if is_traced(fom):
        A, B, C = state_form(fom)
        F = linalg.solve(-A, B)
        return proper_model(fom, (A, F, C), None), C @ F + fom.D
    E = scipy.sparse.eye_array(fom.order) if fom.E is None else fom.E
    if is_singular(fom.A if fom.dt is None else fom.A - E):
        raise ValueError(
            f"fom has a pole at {'s = 0' if fom.dt is None else 'z = 1'}, as an integrator or a free "
            'structure has, and so no finite DC gain to keep. Use match="step" without dc_gain.'
        )
    return filtered(fom, 0.0)


def _norm(system: LTI, horizon: Matrix, match: str) -> Matrix:
    """The norm of this response, to the few digits that a relative error needs."""
    if is_traced(system, horizon):
        return norm(kernel_form(system, horizon, "fom", match), time_base(system, horizon, match))
    dense = dense_model(system, horizon, "fom", match, part=2)
    return (dense.modes or Response(dense.model, dense.time, "fom")).norm


def _transient(request: Request) -> tuple[Request, Restore]:
    """With the DC gain fixed, what is left of a step response is an impulse response."""
    fom, horizon = request.fom, request.horizon
    step_time(TimeBase.of(fom, horizon))
    transient, gain = _steady_state(fom)
    longer, size = horizon + (fom.dt or 0), _norm(fom, horizon, "step")
    share = _norm(transient, longer, "impulse") / (size + (size == 0))

    def restore(result: Result) -> Result:
        fields = raw(result)
        A, F, C = state_form(fields["rom"])
        B = -A @ F
        relative = {name: fields[name] * share for name in ("relative_error", "history", "compression_error")}
        bound = None if fields["lower_bound"] is None else fields["lower_bound"] * share
        rom = proper_model(request.fom, (A, B, C), gain + C @ linalg.solve(A, B))
        return replaced(result, rom=rom, horizon=horizon, match="step", lower_bound=bound, **relative)

    tol = request.tol and request.tol / (share or 1.0)
    return request._replace(fom=transient, horizon=longer, match="impulse", tol=tol), restore

"""Following initial states, weighting the ports and keeping the DC gain, each by reducing another model."""

import math
from typing import Any

import jax.numpy as jnp

from tlmor_jax.analysis.equal_weights import as_numbers
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.compression.traceable import traceable_model, traceable_time
from tlmor_jax.driver.further_errors import measured_norms
from tlmor_jax.driver.result import Result, raw, replaced
from tlmor_jax.driver.run import Restore, unchanged
from tlmor_jax.driver.traced import require_proper, traceable_fom
from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.criterion import IMPULSE, STEP, Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.gramians import norm
from tlmor_jax.kernel.time_base import TimeBase, through_last_sample
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form, proper_model
from tlmor_jax.models.lti import LTI, input_for_states, labels
from tlmor_jax.models.samples import Samples
from tlmor_jax.models.steady_state import transient
from tlmor_jax.models.weighting import Weights, weighted
from tlmor_jax.problem.request import Request
from tlmor_jax.runtime.arguments import as_matrix
from tlmor_jax.runtime.settings import is_traced, numerics
from tlmor_jax.structures.by_name import structure_named


def reformulated(request: Request, weights: Weights, dc_gain: bool, x0: Any) -> tuple[Request, Restore]:
    """The request that a method can solve as it is, and the way from its result to the one asked for.

    The initial states become inputs before the ports are weighted, so that they count in "equal" weights. The
    transient is taken last, so that those weights are for the step response.
    """
    _require_compatible(request, dc_gain, x0)
    arguments = request.fom, request.horizon, weights, x0
    with numerics(*arguments):
        if is_traced(*arguments):
            _require_traceable(request)
        split_states: Restore = unchanged
        unweight: Restore = unchanged
        add_gain: Restore = unchanged
        if x0 is not None:
            request, split_states = _with_initial_states(request, x0)
        if weights.are_given:
            request, unweight = _weighted(request, weights)
        if dc_gain:
            request, add_gain = _transient(request)
    return request, lambda result: split_states(unweight(add_gain(result)))


def _require_compatible(request: Request, dc_gain: bool, x0: Any) -> None:
    """Refuse `dc_gain` or `x0` if it does not go with the request's full model or criterion."""
    if isinstance(request.fom, Samples) and (dc_gain or x0 is not None):
        raise ValueError(
            "dc_gain and x0 need a model's matrices: samples have no steady state and no states."
        )
    if dc_gain and request.criterion != STEP:
        raise ValueError('dc_gain=True keeps the end of the step response. Pass match="step" with it.')
    if x0 is not None and request.criterion != IMPULSE:
        raise ValueError('A free response is an impulse response, so x0 does not go with match="step".')
    if isinstance(request.fom, Compressed) and _needs_more_than(request.fom, dc_gain, x0):
        raise ValueError(
            "fom is compressed, and keeps only the response to its inputs up to its horizon. "
            "Pass the original model with x0 or dc_gain."
        )


def _require_traceable(request: Request) -> None:
    """Refuse a request that cannot be solved under JAX's transformations."""
    require_proper(traceable_fom(request))
    if request.tol is not None:
        raise ValueError(
            "tol chooses the order, which must be static under jit, grad or vmap. Give an order alone."
        )


def _needs_more_than(fom: Compressed, dc_gain: bool, x0: Any) -> bool:
    """Whether these options ask for what compression has dropped: other states, or times past its horizon."""
    return x0 is not None or (dc_gain and fom.horizon < math.inf)


def as_states(x0: Any, order: int) -> Matrix:
    """`x0` as one state of this order, or as a matrix with one in each column."""
    X = as_matrix("x0", x0)
    X = X.reshape(1) if X.ndim == 0 else X
    if X.ndim > 2 or len(X) != order or not X.size:
        raise ValueError(f"x0 must have {order} rows, one for each state, but its shape is {X.shape}.")
    return X


def _with_initial_states(request: Request, x0: Any) -> tuple[Request, Restore]:
    """The request with a further input for each initial state x₀, and the way back from its result."""
    fom = request.model
    m, X = fom.inputs, as_states(x0, fom.order)
    columns = input_for_states(fom, X).reshape(len(X), -1)
    D = None if fom._D is None else namespace(fom.D).pad(fom.D, ((0, 0), (0, columns.shape[1])))
    wider = LTI(fom.A, namespace(fom.B, columns).hstack([fom.B, columns]), fom.C, D, fom.E, dt=fom.dt)

    def restore(result: Result) -> Result:
        rom, weights = raw(result)["rom"], raw(result)["input_weights"]
        narrower = LTI(rom.A, rom.B[:, :m], rom.C, None if rom._D is None else rom.D[:, :m], **labels(fom))
        states = rom.B[:, m:].reshape(-1, *X.shape[1:])
        weights = None if weights is None else weights[:m]
        return replaced(result, rom=narrower, x0=states, horizon=request.horizon, input_weights=weights)

    return _through_last_sample(request)._replace(fom=wider), restore


def _through_last_sample(request: Request) -> Request:
    """The request with horizons on which an impulse response covers the states up to T, and up to 2T."""
    fom, horizon = request.fom, request.horizon
    return request._replace(
        horizon=through_last_sample(fom, horizon), extended_horizon=through_last_sample(fom, 2 * horizon)
    )


def _weighted(request: Request, given: Weights) -> tuple[Request, Restore]:
    """The request for the weighted response, and the way back from its result.

    Inputs that stand for initial states get the weight 1, unless the inputs' weights are "equal".
    """
    fom = request.fom
    weights = as_numbers(given.for_inputs(fom.inputs), fom, request.horizon, request.criterion)
    weighted_request = request._replace(fom=weighted(fom, weights))

    def restore(result: Result) -> Result:
        found = raw(result)["rom"]
        rom = weighted(found, weights.inverse())
        D = rom._D
        if D is not None and isinstance(fom, LTI):  # what was kept of D is the user's own, to the last bit
            D = namespace(D, fom.D).where(found.D == weighted_request.model.D, fom.D, D)
        rom = LTI(rom.A, rom.B, rom.C, D, **labels(fom))
        changes = {"rom": rom, "input_weights": weights.inputs, "output_weights": weights.outputs}
        if request.structure:
            changes["params"] = structure_named(request.structure).result_params(fom, dense_form(rom), rom.D)
        return replaced(result, **changes)

    return weighted_request, restore


def _norm(system: LTI, horizon: Matrix, criterion: Criterion) -> Matrix:
    """The norm of this response, to the few digits that a relative error needs."""
    if is_traced(system, horizon):
        model = traceable_model(system, horizon, criterion, "fom")
        return norm(model, traceable_time(system, horizon, criterion))
    return response_of(system, horizon, criterion, "fom").norm


def _transient(request: Request) -> tuple[Request, Restore]:
    """The request for the transient of the step response, and the way back from its result.

    A step response minus its DC gain is the impulse response of another model. Reducing that one, and adding
    the gain back, keeps the gain exactly. Its relative errors are then rescaled to the step response's norm.
    """
    fom, horizon = request.model, request.horizon
    STEP.time_base(TimeBase.of(fom, horizon))  # which refuses an infinite horizon
    decay, gain = transient(fom)
    request = _through_last_sample(request)
    longer = request.horizon
    if is_traced(fom, horizon):
        step_norm, norms = _norm(fom, horizon, STEP), None
    else:
        step_norm, norms = measured_norms(fom, horizon, STEP)
    divisor = namespace(step_norm).where(step_norm == 0, 1.0, step_norm)
    fraction = _norm(decay, longer, IMPULSE) / divisor
    if is_traced(fraction):  # a NaN horizon makes the result fail, where a plain call has raised by now
        longer = jnp.where(jnp.isfinite(step_norm + fraction), longer, jnp.nan)
    else:
        fraction = float(fraction)

    def restore(result: Result) -> Result:
        fields = raw(result)
        A, F, C = dense_form(fields["rom"])
        B = -A @ F
        relative = "relative_error", "history", "compression_error", "lower_bound"
        rescaled = {name: fields[name] * fraction for name in relative if fields[name] is not None}
        rom = proper_model(request.fom, Dense(A, B, C), gain + C @ linalg.solve(A, B))
        return replaced(result, rom=rom, horizon=horizon, match="step", **rescaled)

    tol = None if request.tol is None else request.tol / (fraction or 1.0)
    return request._replace(fom=decay, horizon=longer, criterion=IMPULSE, tol=tol, norms=norms), restore

"""How a model is simulated: by its `ModelResponse`, step by step, or in traced code.

A `span` is the length of the simulation. It is in the ticks of a `Grid`, except in `holds_for`.
"""

import jax.numpy as jnp

from tlmor_jax.analysis.simulation.stepping import SteppedResponse, stepped_if_cheap
from tlmor_jax.analysis.simulation.traced import TracedResponse
from tlmor_jax.analysis.simulation.traced_sparse import TracedSparseResponse
from tlmor_jax.compression.response_of import CLOSE_TOLERANCE, close_response, direct_response
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import IMPULSE, Criterion
from tlmor_jax.kernel.dense import Dense, constant_model
from tlmor_jax.kernel.rounding import TIME_TOLERANCE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.solvers import factorise_regular
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import expansion, polynomial_part, with_ports
from tlmor_jax.models.lti import (
    LTI,
    SMALL_ORDER,
    input_for_states,
    is_descriptor,
    is_sparse,
    is_traced_sparse,
)
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.hidden import usable_model
from tlmor_jax.responses.interface import ModelResponse, warn_if_uncertain
from tlmor_jax.runtime.settings import is_traced

Simulated = ModelResponse | SteppedResponse | TracedResponse | TracedSparseResponse
"""The kinds of response that can be simulated. Each has the methods `sample` and `forced`."""


def polynomial(system: LTI) -> list[Matrix]:
    """The coefficients of the transfer function's polynomial part: D alone, unless E is singular."""
    if is_traced(system) and is_descriptor(system):
        raise ValueError(
            "system has a singular E, and its algebraic part cannot be split off while it is being traced. "
            "Eliminate the algebraic states, or trace only the times and the input."
        )
    return polynomial_part(system)


def holds_for(system: LTI, span: Matrix) -> Matrix:
    """Whether `system` is valid for the time `span`. A model compressed for the horizon T holds on [0, 2T].

    If it is not valid and `span` is not traced, a ValueError is raised.
    """
    if not isinstance(system, Compressed):
        return True
    holds = span <= 2 * system.horizon * (1 + TIME_TOLERANCE)
    if not is_traced(span) and not holds:
        raise ValueError(
            f"times cover {span:g}, but system was compressed for the horizon {system.horizon:g} and "
            "holds for twice that at most. Use the original model."
        )
    return holds


def simulated(system: LTI, span: Matrix, criterion: Criterion, u: Matrix = None) -> Simulated:
    """The response of `system` that `criterion` names, valid up to the tick `span`.

    Pass the input `u` if the response is to be `forced` by it, and leave it out to `sample` the response.
    """
    if is_traced_sparse(system):
        return TracedSparseResponse(system, span, criterion, simulated)
    if is_traced(system, span):
        _require_dense(system, times=span)
        return _traced_response(system, dense_form(system), polynomial(system)[0], criterion, span)
    if not span:
        return _at_time_zero(system, criterion)
    is_large = system.order > SMALL_ORDER and not isinstance(system, Compressed)
    if is_large and not is_traced(u):
        stepped = stepped_if_cheap(system, float(span), criterion, u)
        if stepped is not None:
            return stepped
    horizon = float(span) * (system.dt or 1.0)
    response: ModelResponse
    if isinstance(system, Compressed):  # it holds past its own horizon, and needs no second compression
        response = direct_response(system, horizon, criterion, "system")
    else:
        response = close_response(system, horizon, criterion, "system", reach=1.0)
    if not is_traced(u):
        warn_if_uncertain(response)
        return response
    dense = response.realisation(tol=CLOSE_TOLERANCE)
    warn_if_uncertain(dense)
    return TracedResponse(*criterion.system_model(dense.model), criterion, system.dt is not None)


def free_response(system: LTI, span: Matrix, x0: Matrix) -> Simulated:
    """The response from the state `x0` with no input: the impulse response of an input with B = E x₀."""
    if is_traced_sparse(system) or not is_traced(system, span, x0):
        return simulated(with_ports(system, input_for_states(system, x0), system.C), span, IMPULSE)
    _require_dense(system, times=span, x0=x0)
    if is_descriptor(system):  # with B = E, the dense form's B projects a state on the constraints
        A, projector, C = dense_form(with_ports(system, system.E, system.C))
        model = Dense(A, jnp.asarray(projector) @ x0, C)
    else:
        model = dense_form(system)._replace(B=x0)
    return _traced_response(system, model, None, IMPULSE, span)


def _traced_response(
    system: LTI, model: Dense, D: Matrix, criterion: Criterion, span: Matrix
) -> TracedResponse:
    """The response of a dense `model` that stands for `system`, up to the tick `span`."""
    time = _time_in_ticks(system, span)
    return TracedResponse(usable_model(model, system.D, time), D, criterion, time.discrete)


def _time_in_ticks(system: LTI, span: Matrix) -> TimeBase:
    """The time base of `system` up to the tick `span`. In discrete time its sample time is 1."""
    return TimeBase(span, None if system.dt is None else 1.0)


def _require_dense(system: LTI, **arguments: Matrix) -> None:
    """Refuse a large sparse model, which cannot be compressed because some of these arguments are traced."""
    if system.order > SMALL_ORDER and is_sparse(system):
        traced = [name for name, value in arguments.items() if is_traced(value)]
        remedy = "compress(system, horizon)" if traced == ["times"] else "a reduced model"
        raise ValueError(
            f"system is sparse with {system.order} states, and cannot be compressed for traced "
            f"{' and '.join(traced)}. Simulate {remedy} instead."
        )


def _at_time_zero(system: LTI, criterion: Criterion) -> DenseResponse:
    """A constant response that equals the response of `system` at t = 0. It needs no compression."""
    if criterion.is_integral:
        value = polynomial(system)[0]
    elif is_descriptor(system):
        value = system.C @ expansion(system).term(system.B, 1)
    elif system.E is None:
        value = system.C @ system.B
    else:
        value = system.C @ factorise_regular(system.E, "E").solve(system.B)
    return DenseResponse.of(constant_model(value), _time_in_ticks(system, 1.0))

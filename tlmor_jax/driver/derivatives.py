"""The derivatives of a traced result in the full model and the horizon.

They come from the implicit function theorem, and so need only the solution and not the way to it. Each method
gives the `DerivativeRule` for the equation that its solution solves.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from tlmor_jax.compression.adjoint.derivative import Span, with_sparse_derivative
from tlmor_jax.compression.traceable import traceable_model, traceable_time
from tlmor_jax.driver.algorithm import DerivativeRule
from tlmor_jax.driver.result import Result, raw, replaced
from tlmor_jax.kernel.arrays import Matrix, frozen, varying_alike
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.distance import distance
from tlmor_jax.kernel.moments import mean_error
from tlmor_jax.kernel.propagators import propagators
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.dense_form import dense_form, proper_model
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, is_traced_sparse
from tlmor_jax.problem.model_problem import DECAY_TIMES
from tlmor_jax.problem.pole_bounds import max_growth
from tlmor_jax.problem.request import Request
from tlmor_jax.runtime.host_derivative import derivative_on_host
from tlmor_jax.runtime.tracing import with_derivative


class _Solution(NamedTuple):
    """The part of a result that moves with the full model, and whether it is a solution at all."""

    rom: LTI
    error: jax.Array
    relative_error: jax.Array
    lower_bound: jax.Array | None
    singular_values: jax.Array | None
    converged: jax.Array


class _Known(NamedTuple):
    """What a derivative needs besides the full model and the horizon. None of it is differentiated.

    Attributes:
        rom, error, relative_error, converged: The solution, in the user's units.
        margin: The decay rate that every pole must have. It counts only if `stable` is true.
    """

    rom: Dense
    error: jax.Array
    relative_error: jax.Array
    converged: jax.Array
    time: TimeBase
    margin: Matrix
    stable: Matrix
    criterion: Criterion


def _followed(
    rule: DerivativeRule, moving: tuple[Dense, Matrix], known: _Known
) -> tuple[Dense, Matrix, Matrix, Matrix]:
    """The reduced model, its D if that is fitted, its error and its relative error, with their derivatives.

    They are functions of `moving`, which is the full model and the horizon. All four are NaN if the solution
    has not converged or has no derivative.
    """
    criterion = known.criterion.in_units()
    (fom, horizon), found = varying_alike((moving, known))

    # Go to the units in which the algorithm worked: a horizon of 1 and a response of norm one.
    time = dataclasses.replace(found.time, horizon=horizon).finite(fom.A, room=DECAY_TIMES)
    scaled_time = frozen(time.in_horizons())
    norm = found.error / found.relative_error
    units = criterion.in_units(time.horizon, frozen(jnp.where(found.error > 0, norm / time.horizon**0.5, 1)))
    full = units.scaled_response(fom)
    solution = frozen(units.scaled(found.rom))

    stable_limit = max_growth(scaled_time, found.margin * time.horizon)
    growth_limit = jnp.where(found.stable, stable_limit, max_growth(scaled_time, None))
    scaled, exists = rule(full, solution, scaled_time, growth_limit, criterion)

    constant = units.best_constant(scaled, partial(mean_error, propagators(full, scaled_time)))
    rom, D = units.unscaled(scaled), units.feedthrough(constant, None)
    error, size = distance(propagators(fom, time), propagators(units.response_model(rom, D), time))
    nan_if_invalid = jnp.where(found.converged & exists, 1, jnp.nan)
    return jax.tree.map(lambda x: x * nan_if_invalid, (rom, D, error, error / size))


_followed_in_place = jax.jit(_followed, static_argnums=0)


def _followed_system(
    rule: DerivativeRule, model: Dense, D: Matrix, horizon: Matrix, known: _Known
) -> tuple[Dense, Matrix, Matrix, Matrix]:
    """`_followed` for the response of the system `model` with this D."""
    return _followed(rule, (known.criterion.response_model(model, D), horizon), known)


def _moved(request: Request, found: _Solution, rule: DerivativeRule, on_host: bool) -> _Solution:
    """`found` as a function of the request's full model and horizon."""
    fom, horizon, criterion = request.model, request.horizon, request.criterion
    time = traceable_time(fom, horizon, criterion)
    time = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), time)
    known = _Known(
        rom=dense_form(found.rom),
        error=found.error,
        relative_error=found.relative_error,
        converged=found.converged,
        time=frozen(time),
        margin=np.float64(request.decay or 0),
        stable=request.decay is not None,
        criterion=criterion,
    )
    fitted_D = found.rom.D if criterion.fits_feedthrough else None
    like = known.rom, fitted_D, known.error, known.relative_error
    if on_host and is_traced_sparse(fom):
        function, span = Partial(_followed_system, Partial(rule)), Span(horizon, criterion)
        followed = with_sparse_derivative(request.method, like, function, fom, span, time.horizon, known)
    else:
        moving = traceable_model(fom, horizon, criterion, "fom"), time.horizon
        if on_host:
            followed = derivative_on_host(Partial(_followed, Partial(rule)), moving, known, like)
        else:
            followed = _followed_in_place(rule, moving, known)
    rom, D, error, relative = followed
    if D is None and found.rom._D is not None:
        D = jnp.asarray(polynomial_part(fom)[0])
    # These two have no derivative, so theirs must be NaN and not a silent zero.
    lower, sigma = jax.tree.map(lambda x: x + jnp.nan * error, (found.lower_bound, found.singular_values))
    return _Solution(proper_model(fom, rom, D), error, relative, lower, sigma, found.converged)


def differentiable(result: Result, request: Request, rule: DerivativeRule, on_host: bool) -> Result:
    """A traced result, with the derivatives of this rule. They are NaN if it has not converged.

    Those of a result that was found `on_host` are found there too.
    """

    def follow(arguments: dict[str, Any], found: _Solution) -> _Solution:
        # The derivative in the start is zero if the method has converged, and NaN if it has not.
        start = sum(M.sum() for M in jax.tree.leaves(arguments.get("init")))
        link = start * jnp.where(found.converged, 0, jnp.nan)
        if arguments.keys() - {"init"}:
            found = _moved(request._replace(**arguments), found, rule, on_host)
        return jax.tree.map(lambda x: x if x.dtype == bool else x + link, found)

    fields = raw(result, converged=jnp.asarray(result.converged))
    found = _Solution(*(fields[name] for name in _Solution._fields))
    changes = with_derivative(found, follow, request.traced_arguments())._asdict()
    del changes["converged"]
    return replaced(result, **changes)

"""The run of a method under JAX's transformations, where shapes are fixed and nothing can raise."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.analysis.conditions.optimality import Optimality, traced_conditions
from tlmor_jax.compression.traceable import model_for_loops, traceable_time
from tlmor_jax.driver import host
from tlmor_jax.driver.algorithm import Algorithm, TracedSolver
from tlmor_jax.driver.fields import measured_fields
from tlmor_jax.driver.result import Result, from_leaves, raw
from tlmor_jax.kernel.arrays import Matrix, frozen, select
from tlmor_jax.kernel.dense import Dense, padded
from tlmor_jax.kernel.distance import error_and_norm
from tlmor_jax.kernel.long_run import drift
from tlmor_jax.kernel.moments import mean_error
from tlmor_jax.kernel.propagators import propagators
from tlmor_jax.kernel.status import Status
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import inherited_error
from tlmor_jax.models.dense_form import constant_term, dense_form, proper_model
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.host_calls import ordinary_call
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples
from tlmor_jax.problem.model_problem import TracedProblem, traced_problem
from tlmor_jax.problem.request import Outcome, Request
from tlmor_jax.responses.hidden import cancelled_growth, grows
from tlmor_jax.responses.measurement import Measurement
from tlmor_jax.responses.mismatch import traced_mismatch
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.settings import is_traced

HISTORY_LENGTH = 2048
"""The fixed length of a history from the host. A shorter one is padded with NaN, and a longer one thinned."""


def traceable_fom(request: Request) -> LTI:
    """The full model of a request that is being traced. Samples are refused."""
    if isinstance(request.fom, Samples):
        raise ValueError(
            f"{request.method} on samples cannot be traced by jit, grad or vmap. Use batch for many cases, "
            "or cost for derivatives."
        )
    return request.fom


def require_proper(fom: LTI) -> None:
    """Refuse an improper model. Its terms in s need further states, but a traced result has a fixed shape."""
    if not is_traced(fom) and len(polynomial_part(fom)) > 1:
        raise ValueError(
            "fom is improper, so rom needs more states than its order, and cannot be traced. "
            "Reduce it outside jit, grad and vmap."
        )


def _uncertainty(problem: TracedProblem, inherited: Matrix, is_constant: Matrix) -> Matrix:
    """How far the problem's response may be from that of the user's model, relative to its norm.

    It adds up the H2 error `inherited` from compression, the mismatch with direct solves, and the rounding
    that an unstable mode amplifies when it cancels out of the response.
    """
    full, criterion = problem.full, problem.criterion
    compression = criterion.error_bound(inherited, criterion.time_unit) / criterion.norm
    uncertainty = jnp.where(inherited > 0, compression, 0)
    rounding = jnp.maximum(traced_mismatch(full, problem.factor), drift(full.A, full.time))
    uncertainty += jnp.where(is_constant, 0, rounding)
    half = full.stored[0]  # the propagator over half of the horizon
    return uncertainty + jnp.where(grows(half), cancelled_growth(full.model, half, 1.0 - is_constant), 0)


@jax.jit
def _measured(
    problem: TracedProblem, outcome: Outcome, inherited: Matrix
) -> tuple[Dense, Matrix, dict[str, Any]]:
    """The model in the user's units, the constant that its D adds, and the other fields of the result.

    `inherited` is the H2 error of a full model that is itself compressed.
    """
    full, criterion = problem.full, problem.criterion
    is_constant = criterion.gain == 0
    idle = padded(outcome.rom, outcome.rom.order, full.time.poles(-1.0), False)
    rom = select(is_constant, idle, outcome.rom)
    compared, constant = criterion.fitted(rom, partial(mean_error, full))
    whole_horizon = full.time.until(jnp.where(full.time.cut, jnp.inf, 1))
    error, _ = error_and_norm(full.model, compared, whole_horizon)
    measured = Measurement(error, _uncertainty(problem, inherited, is_constant))
    fields = measured_fields(outcome, measured, criterion, is_constant)

    nan_if_failed = jnp.where(fields["status"] == Status.FAILED.code, jnp.nan, 1)
    numbers = {name: fields[name] for name in ("error", "relative_error", "singular_values")}
    rom, numbers = jax.tree.map(lambda x: x * nan_if_failed, (rom, numbers))
    history = jnp.append(jnp.asarray(outcome.history, float), jnp.nan)
    last = jnp.minimum(outcome.steps, len(history) - 1)
    fields |= numbers | {
        "steps": jnp.asarray(outcome.steps),
        "history": history.at[last].set(numbers["relative_error"]),
        "optimality": traced_conditions(full, propagators(compared, full.time), rom),
    }
    return criterion.unscaled(rom), constant, fields


def solve(request: Request, solver: TracedSolver) -> Result:
    """Run an algorithm of pure JAX. The result has no derivative."""
    fom, horizon, criterion = request.model, request.horizon, request.criterion
    model = model_for_loops(fom, horizon, criterion)
    time = traceable_time(fom, horizon, criterion)
    problem = traced_problem(*frozen((model, time)), criterion)
    outcome = solver(problem, frozen(request.start(problem.criterion)))
    rom, constant, fields = _measured(problem, outcome, inherited_error(fom))
    rom = proper_model(fom, rom, problem.criterion.feedthrough(constant, frozen(constant_term(fom))))
    return from_leaves(
        rom=rom, horizon=jnp.asarray(horizon), method=request.method, match=criterion.name, **fields
    )


def _failure(request: Request, algorithm: Algorithm) -> dict[str, Any]:
    """The fields of a result that has failed. They also tell JAX the shapes of any other result's fields."""
    nan = np.float64(np.nan)
    r, m, p = request.order, request.fom.inputs, request.fom.outputs
    return {
        "error": nan,
        "relative_error": nan,
        "compression_error": nan,
        "model": Dense(np.full((r, r), nan), np.full((r, m), nan), np.full((p, r), nan)),
        "D": np.full((p, m), nan),
        "status": Status.FAILED.code,
        "steps": 0,
        "history": np.full(HISTORY_LENGTH, nan),
        "optimality": Optimality(nan, nan, nan),
        "lower_bound": nan if algorithm.has_lower_bound else None,
    }


def _in_fixed_shapes(request: Request, result: Result, failure: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result from the host, in the shapes of `failure`.

    A model that needs fewer states than were asked for is padded with stable states that do nothing.
    """
    time = TimeBase.of(request.fom, result.horizon)
    rate = 1.0 if time.horizon == np.inf else 1 / time.horizon
    idle_pole = time.poles(-(request.decay or 0) - rate)
    stride = 1 + len(result.history) // HISTORY_LENGTH
    history = result.history[::-stride][::-1]  # counted from the end, so that the last error is kept
    return {name: raw(result).get(name) for name in failure} | {
        "model": padded(dense_form(result.rom), request.order, idle_pole),
        "D": result.rom.D,
        "status": result.status.code,
        "history": np.r_[history, failure["history"]][:HISTORY_LENGTH],
        "optimality": result.optimality or failure["optimality"],
        "lower_bound": None if failure["lower_bound"] is None else result.lower_bound or 0.0,
    }


def solve_on_host(request: Request, algorithm: Algorithm) -> Result:
    """Call `host.solve` from traced code. An error becomes a failed result, and there is no derivative."""
    failure = _failure(request, algorithm)

    def solved(fom: LTI, horizon: Matrix, init: LTI | None) -> dict[str, Any]:
        known = request._replace(fom=fom, horizon=as_horizon(horizon), init=init)
        require_proper(fom)
        result, _ = host.solve(known, algorithm)
        return _in_fixed_shapes(known, result, failure)

    fom, criterion = request.model, request.criterion
    fields = ordinary_call(request.method, solved, failure, fom, request.horizon, request.init)
    model, D = fields.pop("model"), fields.pop("D")
    has_D = criterion.fits_feedthrough or fom._D is not None or fom.E is not None
    return from_leaves(
        rom=proper_model(fom, model, D if has_D else None),
        horizon=jnp.asarray(request.horizon),
        method=request.method,
        match=criterion.name,
        singular_values=None,
        **fields,
    )

"""What happens around every method under JAX's transformations: shapes are fixed, and nothing can raise."""

import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.analysis.conditions.wilson import Optimality, traced_conditions
from tlmor_jax.analysis.dense_forms import kernel_form, time_base
from tlmor_jax.compression.dense_model import SHARE
from tlmor_jax.driver.plain import Request
from tlmor_jax.driver.problem import DECAY_TIMES
from tlmor_jax.driver.result import Result, Status, from_leaves, raw
from tlmor_jax.driver.truncations import EXACT_ERROR
from tlmor_jax.kernel.arrays import Dense, Matrix, frozen, select
from tlmor_jax.kernel.dense import behind_integrators, evenly_scaled, largest, padded
from tlmor_jax.kernel.factors import error_and_norm, joint_factor, length
from tlmor_jax.kernel.moments import best_feedthrough
from tlmor_jax.kernel.propagators import Propagators, propagators, stored
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import constant_term, dense_form, proper_model
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.lti import LTI, checked
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.tracing import is_traced, on_host, require_x64

HISTORY = 2048
"""The length of a history from the host. A shorter one ends in NaN, and a longer one is thinned."""


class TracedProblem(NamedTuple):
    """As `Problem`: the full model with time in horizons and a response of norm one."""

    full: Propagators
    factor: jax.Array  # of P
    time_unit: jax.Array
    gain: jax.Array  # 0 for a zero response

    def from_user(self, rom: Dense, step: bool = False) -> Dense:
        return evenly_scaled((rom[0] * self.time_unit, *rom[1:]), self.time_unit**step / self.gain)


class Found(NamedTuple):
    """As `Outcome`, with a `Status.code`."""

    rom: Dense
    status: Matrix
    steps: Matrix = 0
    history: jax.Array | None = None
    singular_values: jax.Array | None = None


def require_proper(fom: LTI) -> None:
    """Refuse a model whose reduction has further states for a polynomial."""
    if not is_traced(fom) and len(polynomial_part(fom)) > 1:
        raise ValueError(
            "fom is improper, so rom needs more states than its order, and cannot be traced. "
            "Reduce it outside jit, grad and vmap."
        )


@jax.jit
def _problem(model: Dense, time: TimeBase) -> TracedProblem:
    A, B, C = model
    time = time.until(jnp.where(time.horizon > 0, time.horizon, jnp.nan)).finite(A, room=DECAY_TIMES)
    full = stored((A * time.horizon, B / largest(B), C / largest(C)), time.in_horizons())
    (Z,) = joint_factor(full)
    norm = length(full.C @ Z)
    full = full._replace(C=full.C / jnp.where(norm > 0, norm, 1))
    return TracedProblem(full, Z, time.horizon, norm * largest(B) * largest(C))


@functools.partial(jax.jit, static_argnames="step")
def _measured(
    problem: TracedProblem, found: Found, inherited: Matrix, step: bool
) -> tuple[Dense, jax.Array, dict[str, Any]]:
    """The model in the user's units, the best feedthrough for a step, and the result's other fields.

    `inherited` is the H2 error of a full model that is itself compressed.
    """
    full, rom, unit, gain = problem.full, found.rom, problem.time_unit, problem.gain
    rom = select(gain == 0, padded(rom, len(rom[0]), full.time.poles(-1.0), live=False), rom)
    D = best_feedthrough(full, rom) if step else jnp.zeros(())
    compared = behind_integrators(rom, D) if step else rom
    error = error_and_norm(full.model, compared, full.time.until(jnp.where(full.time.cut, jnp.inf, 1)))[0]
    doubt = jnp.where(inherited > 0, inherited * unit**step / (gain * unit**0.5), 0)
    error, failed = jnp.hypot(error, doubt), ~jnp.isfinite(error * gain)
    verdicts = {
        Status.FAILED: failed,
        Status.PRECISION_LIMIT: (found.status == Status.EXACT.code) & (error > EXACT_ERROR),
        Status.COMPRESSION_FAILED: doubt > jnp.maximum(SHARE * error, EXACT_ERROR),
        Status.ZERO_RESPONSE: gain == 0,
    }
    status = jnp.select(list(verdicts.values()), [status.code for status in verdicts], found.status)
    history = jnp.zeros(0) if found.history is None else found.history
    error, spoil = jnp.where(failed, jnp.nan, error), jnp.where(failed, jnp.nan, 1)
    fields = {
        "error": error * gain * unit**0.5,
        "relative_error": error,
        "status": status,
        "steps": jnp.asarray(found.steps),
        "history": jnp.append(history, jnp.nan).at[jnp.minimum(found.steps, len(history))].set(error),
        "optimality": traced_conditions(full, propagators(compared, full.time), rom),
        "compression_error": doubt,
        "singular_values": jax.tree.map(lambda sigma: sigma * gain * unit * spoil, found.singular_values),
    }
    return evenly_scaled((rom[0] / unit * spoil, *rom[1:]), gain / unit**step * spoil), D * gain, fields


def solve(request: Request, algorithm: Callable[..., Found], *arguments: Any) -> Result:
    """Run an algorithm of pure JAX on the request's problem and further arguments, with no derivative."""
    require_x64()
    require_proper(request.fom)
    fom, horizon, step = request.fom, request.horizon, request.match == "step"
    model = kernel_form(fom, horizon, "fom", request.match)
    problem = _problem(*frozen((model, time_base(fom, horizon, request.match))))
    inherited = fom.error * fom._validity.norm if isinstance(fom, Compressed) and not is_traced(fom) else 0.0
    rom, D, fields = _measured(problem, algorithm(problem, *frozen(arguments)), inherited, step)
    rom = proper_model(request.fom, rom, D if step else frozen(constant_term(fom)))
    return from_leaves(
        rom=rom, horizon=jnp.asarray(horizon), method=request.method, match=request.match, **fields
    )


def solve_on_host(request: Request, call: Callable[..., Result], *arguments: Any) -> Result:
    """The ordinary `call(request, *arguments)`, from traced code, with no derivative."""
    require_x64()
    require_proper(request.fom)
    given, fom, order = (request.fom, request.horizon, *arguments), request.fom, request.order
    nan = np.float64(np.nan)
    shapes = (order, order), (order, fom.inputs), (fom.outputs, order), (fom.outputs, fom.inputs)
    failure: dict[str, Any] = dict.fromkeys(["error", "relative_error", "compression_error"], nan) | {
        "rom": tuple(np.full(shape, nan) for shape in shapes),
        "status": Status.FAILED.code,
        "steps": 0,
        "history": np.full(HISTORY, nan),
        "optimality": Optimality(nan, nan, nan),
        "lower_bound": nan if request.method == "reduce" else None,
    }

    def ordinary(*values: Any) -> dict[str, Any]:
        try:
            fom, horizon, *others = (
                known if value is None else checked(value) if isinstance(value, LTI) else value
                for known, value in zip(given, values, strict=True)
            )
            require_proper(fom)
            result = call(request._replace(fom=fom, horizon=as_horizon(horizon)), *others)
        except ValueError as error:
            logging.getLogger("tlmor_jax").warning("%s failed, and returns NaN: %s", request.method, error)
            return failure
        time = TimeBase.of(fom, result.horizon)
        idle = time.poles(-(request.decay or 0) - (1 / time.horizon or 1))
        history = result.history[:: -1 - len(result.history) // HISTORY][::-1]
        return {name: raw(result)[name] for name in failure} | {
            "rom": (*padded(dense_form(result.rom), order, idle), result.rom.D),
            "status": result.status.code,
            "history": np.r_[history, failure["history"]][:HISTORY],
            "optimality": result.optimality or failure["optimality"],
            "lower_bound": (result.lower_bound or 0.0) if request.method == "reduce" else None,
        }

    fields = on_host(ordinary, failure, *(value if is_traced(value) else None for value in given))
    A, B, C, D = fields.pop("rom")
    D = None if request.match == "impulse" and fom._D is None and fom.E is None else D
    static = {"method": request.method, "match": request.match, "singular_values": None}
    return from_leaves(
        rom=proper_model(request.fom, (A, B, C), D), horizon=jnp.asarray(request.horizon), **static, **fields
    )

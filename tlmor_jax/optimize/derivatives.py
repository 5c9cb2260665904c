"""The derivatives of a traced result in the full model and the horizon, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from tlmor_jax.analysis.dense_forms import kernel_form, time_base, traced_form
from tlmor_jax.driver.plain import Request
from tlmor_jax.driver.problem import DECAY_TIMES, max_growth
from tlmor_jax.driver.result import Result, raw, replaced
from tlmor_jax.kernel import irka, linalg
from tlmor_jax.kernel.arrays import Dense, frozen
from tlmor_jax.kernel.dense import behind_integrators, evenly_scaled
from tlmor_jax.kernel.factors import distance, in_basis_of
from tlmor_jax.kernel.gramians import gramians
from tlmor_jax.kernel.moments import best_feedthrough
from tlmor_jax.kernel.propagators import propagators
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.dense_form import proper_model
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.lti import LTI
from tlmor_jax.optimize.newton.sensitivity import STATIONARY, moved_minimum
from tlmor_jax.runtime.tracing import is_traced, with_derivative

Rule = Callable[[Dense, Dense, TimeBase, jax.Array, bool], tuple[Dense, jax.Array]]
"""From a full model, a solution, their time base, the bound on the poles and whether a step is matched: the
solution with its derivative, and whether that exists."""

minimum: Rule = moved_minimum


def fixed_point(fom: Dense, rom: Dense, time: TimeBase, *_: object) -> tuple[Dense, jax.Array]:
    """A fixed point x = Φ(x) of TL-IRKA moves by (I − ∂Φ/∂x)⁻¹ dΦ. Fixed test vectors settle the basis."""

    def spans(fom: Dense, rom: Dense) -> tuple[jax.Array, jax.Array]:
        (A, B, C), X = irka.separated(frozen(rom), time)
        dA, dB, dC = (M - frozen(M) for M in rom)
        reduced = A + linalg.solve(X, dA @ X), B + linalg.solve(X, dB), C + dC @ X
        P2, Q2 = gramians(propagators(fom, time), propagators(reduced, time), ["P2", "Q2"])
        return P2, Q2.T

    V, W = irka.bases(*spans(frozen(fom), rom))
    base = irka.project(frozen(fom), V, W)
    x, unravel = ravel_pytree(base)

    def step(fom: Dense, x: jax.Array) -> jax.Array:
        P, Q = spans(fom, unravel(x))
        V_new, W_new = linalg.solve(P.T @ W, P.T).T @ (W.T @ V), linalg.solve(Q.T @ V, Q.T).T
        return ravel_pytree(irka.project(fom, V_new, W_new))[0]

    change = linalg.solve(jnp.eye(len(x)) - jax.jacfwd(step, 1)(frozen(fom), x), step(fom, x) - x)
    exists = jnp.array(
        [abs(d).max() < STATIONARY * abs(M).max() for d, M in zip(unravel(change), base, strict=True)]
    )
    return in_basis_of(rom, unravel(x + change - frozen(change)), time), exists.all()


def no_derivative(fom: Dense, rom: Dense, *_: object) -> tuple[Dense, jax.Array]:
    """For a method whose result solves no equation here."""
    link = sum(M.sum() for M in fom)
    return (rom[0] + link, rom[1] + link, rom[2] + link), jnp.array(False)


class _Solution(NamedTuple):
    """The part of a result that moves with the full model, and whether it is a solution at all."""

    rom: LTI
    error: jax.Array
    relative_error: jax.Array
    lower_bound: jax.Array | None
    singular_values: jax.Array | None
    converged: jax.Array


@functools.partial(jax.jit, static_argnames=("rule", "step"))
def _followed(
    fom: Dense, time: TimeBase, margin: jax.Array, stable: bool, found: _Solution, rule: Rule, step: bool
) -> tuple[Dense, jax.Array, jax.Array, jax.Array]:
    """The reduced model, its feedthrough for a step, and its errors, as functions of `fom` and `time`."""
    time, (A, B, C) = time.finite(fom[0], room=DECAY_TIMES), traced_form(found.rom)
    unit, scaled_time = time.horizon, frozen(time.in_horizons())
    gain = frozen(jnp.where(found.error > 0, found.error / found.relative_error / unit**0.5, 1))
    full = evenly_scaled((fom[0] * unit, *fom[1:]), 1 / gain)
    start = frozen((A * unit, B * unit**step / gain**0.5, C / gain**0.5))
    bound = jnp.where(stable, max_growth(scaled_time, margin * unit), max_growth(scaled_time, None))
    scaled, exists = rule(full, start, scaled_time, bound, step)
    compared = rom = scaled[0] / unit, scaled[1] / unit**step * gain**0.5, scaled[2] * gain**0.5
    D = jnp.zeros(())
    if step:
        D = gain * best_feedthrough(propagators(full, scaled_time), scaled)
        compared = behind_integrators(rom, D)
    error, size = distance(fom, compared, time)
    valid = jnp.where(found.converged & exists, 1, jnp.nan)
    return jax.tree.map(lambda x: x * valid, (rom, D, error, error / size))


def differentiable(result: Result, request: Request, rule: Rule, init: Any = None) -> Result:
    """A traced result, with the derivatives of this rule. They are NaN if it has not converged.

    A solution does not move with its start, `init`.
    """
    given, step = (request.fom, request.horizon, init), request.match == "step"
    margin, stable = np.float64(request.decay or 0), request.decay is not None

    def follow(arguments: Any, found: _Solution) -> _Solution:
        fom, horizon, init = (
            known if new is None else new for known, new in zip(given, arguments, strict=True)
        )
        link = sum(M.sum() for M in jax.tree.leaves(init) if is_traced(M)) * jnp.where(
            found.converged, 0, jnp.nan
        )
        found = moved(fom, horizon, found) if request.is_traced else found
        return jax.tree.map(lambda x: x if x.dtype == bool else x + link, found)

    def moved(fom: LTI, horizon: Any, found: _Solution) -> _Solution:
        model, time = kernel_form(fom, horizon, "fom", request.match), time_base(fom, horizon, request.match)
        time = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), time)
        needed = found._replace(lower_bound=None, singular_values=None)  # so that the methods share a program
        rom, D, error, relative = _followed(model, time, margin, stable, needed, rule, step)
        D = None if found.rom._D is None else D if step else jnp.asarray(polynomial_part(fom)[0])
        bound, sigma = jax.tree.map(lambda x: x + jnp.nan * error, (found.lower_bound, found.singular_values))
        return _Solution(proper_model(request.fom, rom, D), error, relative, bound, sigma, found.converged)

    fields = raw(result, converged=jnp.asarray(result.converged))
    found = _Solution(*(fields[name] for name in _Solution._fields))
    changes = with_derivative(found, follow, tuple(x if is_traced(x) else None for x in given))._asdict()
    del changes["converged"]
    return replaced(result, **changes)

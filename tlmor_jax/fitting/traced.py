"""A fit to samples in pure JAX, for `jit`, `vmap` and `grad`, with the Jacobian of all samples by autodiff.

The parameters' derivative comes from the implicit function theorem, not from the steps that led to them.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from tlmor_jax.analysis.misfit import Misfit, weighted_norm
from tlmor_jax.driver.result import Result, from_leaves
from tlmor_jax.fitting.limits import require_affordable_traced
from tlmor_jax.fitting.request import FIT_TOLERANCE, FitRequest
from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import frozen, while_loop
from tlmor_jax.kernel.factors import length
from tlmor_jax.kernel.rounding import SINGULAR_HESSIAN
from tlmor_jax.kernel.status import RUNNING, Status
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples, counted_until
from tlmor_jax.optimize.least_squares.jacobian import Jacobian
from tlmor_jax.optimize.least_squares.marquardt import Iterate, Linearised, step
from tlmor_jax.runtime.tracing import with_derivative

Residual = Callable[[jax.Array], jax.Array]
"""A function from the flat vector of parameters to the residual, whose squared length is the cost."""


def _linearised(residual_at: Residual, x: jax.Array) -> Linearised:
    """The residual and its Jacobian at the parameters x, for one Levenberg–Marquardt step."""

    def twice(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        residual = residual_at(x)
        return residual, residual  # one to differentiate, and one for its value

    jacobian, residual = jax.jacfwd(twice, has_aux=True)(x)

    def gain_at(trial: jax.Array) -> jax.Array:
        after = residual_at(trial)
        return (residual - after) @ (residual + after)

    return Linearised(residual, Jacobian(jacobian), residual @ residual, residual_at, gain_at)


def solve(request: FitRequest) -> Result:
    """The fit of a traced request. Where a plain call would raise an error, its status is FAILED."""
    for target in request.targets:
        if not isinstance(target.fom, Samples):
            raise ValueError(
                f"fit can be traced by jit, grad or vmap only on Samples, but {target.name} is a model. "
                "Pass Samples of its response, or call fit outside the transformation."
            )
    start, unravel = ravel_pytree(request.params)
    counted = [counted_until(cast(Samples, target.fom), target.horizon) for target in request.targets]
    require_affordable_traced(start.size, sum(values.size for _, _, values in counted))
    # What the residual uses of the samples and of build's closure becomes an argument, to be differentiated.
    residual, given = jax.closure_convert(lambda x: _residual(request, unravel(x)), start)

    def follow(given: list[jax.Array], x: jax.Array) -> jax.Array:
        return _newton_step(lambda x, given: (residual(x, *given) ** 2).sum(), x, given)

    last, history = _descend(lambda x: residual(x, *frozen(given)), frozen(start), request.max_steps)
    has_failed = (last.status == Status.FAILED.code) | ~last.effects.any()
    params = unravel(with_derivative(last.x, follow, given) * jnp.where(has_failed, jnp.nan, 1))
    models = request.models(params)
    misfits = _misfits(request, models)
    root = len(models) ** 0.5  # the errors are root mean squares over the targets
    relative_error = length(jnp.array([misfit.relative_error for misfit in misfits])) / root
    return from_leaves(
        **request.fields(params, models),
        relative_error=relative_error,
        error=length(jnp.array([misfit.error for misfit in misfits])) / root,
        compression_error=jnp.zeros(()),
        status=jnp.where(has_failed, Status.FAILED.code, last.status),
        steps=last.steps,
        history=history.at[last.steps].set(relative_error),
    )


def _misfits(request: FitRequest, models: list[LTI]) -> list[Misfit]:
    """Each model compared with its samples."""
    pairs = zip(request.targets, models, strict=True)
    return [Misfit.of(cast(Samples, target.fom), rom, target.horizon) for target, rom in pairs]


def _residual(request: FitRequest, params: Any) -> jax.Array:
    """The vector whose squared length is the mean of the squared relative errors."""
    parts = []
    for _, weights, values, residual in _misfits(request, request.models(params)):
        roots = jnp.where(weights == 0, 1, weights) ** 0.5 * (weights != 0)  # differentiable at 0 too
        parts.append((roots[:, None, None] * residual).ravel() / weighted_norm(weights, values))
    return jnp.concatenate(parts) / len(parts) ** 0.5


def _descend(residual_at: Residual, start: jax.Array, max_steps: int) -> tuple[Iterate, jax.Array]:
    """The last iterate, and the relative error before each step, with NaN for those that were not taken."""

    def advance(state: tuple[Iterate, jax.Array]) -> tuple[Iterate, jax.Array]:
        before, history = state
        here = _linearised(residual_at, before.x)
        return step(before, here, FIT_TOLERANCE, max_steps), history.at[before.steps].set(here.cost**0.5)

    first = Iterate.at(start), jnp.full(max_steps + 1, jnp.nan)
    return while_loop(lambda state: state[0].status == RUNNING, advance, first)


def _newton_step(cost: Callable[[jax.Array, Any], jax.Array], x: jax.Array, given: Any) -> jax.Array:
    """The Newton step x − H⁺ g from the minimum x. Its derivative in `given` is that of the minimum itself.

    H⁺ is the pseudo-inverse of the Hessian, so directions that have no effect on the cost do not move.
    """
    H = jax.hessian(cost)(x, frozen(given))
    sizes = abs(H.diagonal()) ** 0.5
    sizes = jnp.where(sizes > 0, sizes, 1)
    U, sigma, Vt = linalg.svd(frozen(H / sizes / sizes[:, None]))
    inverse = (Vt.T / jnp.where(sigma > SINGULAR_HESSIAN * sigma[0], sigma, jnp.inf)) @ U.T
    return x - inverse @ (jax.grad(cost)(x, given) / sizes) / sizes

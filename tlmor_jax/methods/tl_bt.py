"""Time-limited balanced truncation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from tlmor_jax.analysis.dense_forms import checked_horizon
from tlmor_jax.driver import traced
from tlmor_jax.driver.plain import Request, delivered, solve
from tlmor_jax.driver.problem import Outcome, Problem
from tlmor_jax.driver.result import Result, Status
from tlmor_jax.driver.traced import Found, TracedProblem
from tlmor_jax.driver.truncations import ROUNDING_CUTS, truncated
from tlmor_jax.kernel.balancing import balance, truncate
from tlmor_jax.kernel.dense import padded
from tlmor_jax.kernel.factors import joint_factor
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.optimize import derivatives
from tlmor_jax.runtime.arguments import as_order


@functools.partial(jax.jit, static_argnames="order")
def traced_truncation(problem: TracedProblem, order: int) -> Found:
    """The truncation in fixed shapes. States whose singular value is rounding are idle."""
    full = problem.full
    balanced = balance(*full.model, problem.factor, *joint_factor(full.transposed()))
    live = balanced.sigma > ROUNDING_CUTS[1] * balanced.sigma[0]
    balanced = balanced._replace(E=jnp.where(live & live[:, None], balanced.E, jnp.eye(len(live))))
    rom = padded(truncate(balanced, order), order, full.time.poles(-1.0), live[:order])
    status = jnp.where(live.sum() > order, Status.TRUNCATED.code, Status.EXACT.code)
    return Found(rom, status, singular_values=balanced.sigma)


def tl_bt(fom: Any, order: int, horizon: float) -> Result:
    """Time-limited balanced truncation, in square-root form.

    With the Gramians on [0, T] factored as P = Zp Zpᵀ and Q = Zq Zqᵀ, it keeps the states that belong to the
    largest singular values of Zqᵀ Zp. They are in `.singular_values`. The model need not be stable.

    It runs whole under `jit` and `vmap`. Its derivative is NaN.

    Args:
        fom: The full model.
        order: The reduced order. If the response needs fewer states, the exact smaller model is returned.
        horizon: T. With `math.inf` this is ordinary balanced truncation.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.tl_bt(tl.examples.heat(), order=5, horizon=1).relative_error:.3e}")
        1.351e-03
    """
    fom, horizon = as_lti(fom, "fom"), checked_horizon(horizon)
    request = Request("tl_bt", fom, as_order(order, fom.order), horizon)

    def algorithm(problem: Problem) -> Outcome:
        return truncated(problem, request.order)._replace(singular_values=problem.balanced.sigma)

    def compute() -> Result:
        if not request.is_traced:
            return solve(request, algorithm)
        result = traced.solve(request, functools.partial(traced_truncation, order=request.order))
        return derivatives.differentiable(result, request, derivatives.no_derivative)

    return delivered(fom, compute)

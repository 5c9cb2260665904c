"""Local descent on the cost from a given model: second order, or with an optax optimizer."""

import functools
from typing import Any

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.analysis.dense_forms import checked_horizon, state_form
from tlmor_jax.compression.step_model import checked_match
from tlmor_jax.driver import traced
from tlmor_jax.driver.plain import Request, checked_margin, delivered, solve
from tlmor_jax.driver.problem import Outcome, Problem
from tlmor_jax.driver.result import Result
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI
from tlmor_jax.optimize import derivatives, gradient_descent, local
from tlmor_jax.runtime.arguments import as_count
from tlmor_jax.runtime.tracing import is_traced

MAX_STEPS = 2000


def minimize(
    fom: Any,
    init: Any,
    horizon: float,
    optimizer: Any = None,
    max_steps: int = MAX_STEPS,
    *,
    stable: bool = False,
    margin: float = 0.0,
    match: str = "impulse",
) -> Result:
    """Descend on `cost` from the model `init`. The result is never worse than `init`.

    With no optimizer this is a damped Newton method on (Â, B̂), with Ĉ = C P₂ P̂⁻¹ eliminated. It meets the
    optimality conditions to rounding, at the local minimum that `init` leads to.

    An optax optimizer gets the autodiff gradient of the squared relative error in (Â, B̂, Ĉ), with time in
    units of the horizon, so one learning rate suits any units. It stops when the gradient is flat, or after
    300 steps without a gain.

    Both work under `jit` and `vmap`, an optimizer with no call to the host. A minimum has derivatives in
    `fom` and `horizon`.

    Args:
        fom: The full model.
        init: The start: a reduced model from any tool.
        horizon: T, or `math.inf` for a stable model.
        optimizer: An optax optimizer, or None. Not `lookahead` or `sophia`, which need a loop of their own.
        max_steps: Then give up, warn, and return the best iterate.
        stable: Keep every pole stable. An unstable `init` may then be better than the result.
        margin: With `stable`, every pole decays at least as fast as exp(−margin · t).
        match: The response to match, "impulse" or "step". For a step, the method chooses `rom.D`.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> print(f"{tl.minimize(fom, tl.tl_bt(fom, 5, 1).rom, horizon=1).relative_error:.4e}")
        2.3061e-04
    """
    fom, init, horizon = as_lti(fom, "fom"), as_lti(init, "init"), checked_horizon(horizon)
    max_steps, order = as_count("max_steps", max_steps), len(state_form(init)[0])
    request = Request("minimize", fom, order, horizon, checked_margin(stable, margin), checked_match(match))
    require_same_kind(fom, init, "init")
    if order > fom.order:
        raise ValueError(f"init has order {order}, above the order of fom, {fom.order}. Are they swapped?")
    if optimizer is not None:
        gradient_descent.check(optimizer)
        if stable:
            raise ValueError("stable=True needs the second-order method. Leave optimizer out.")

    def ordinary(request: Request, init: LTI) -> Result:
        def algorithm(problem: Problem) -> Outcome:
            problem.progress.stage, start = "descending", problem.from_user(state_form(init))
            if optimizer is None:
                return local.descend(problem, start, max_steps)
            return gradient_descent.descend(problem, start, optimizer, max_steps)

        return solve(request, algorithm)

    def compute() -> Result:
        if not (request.is_traced or is_traced(init)):
            return ordinary(request, init)
        if optimizer is None:
            result = traced.solve_on_host(request, ordinary, init)
        else:
            settings = {"optimizer": optimizer, "max_steps": max_steps, "step": match == "step"}
            result = traced.solve(
                request, functools.partial(gradient_descent.traced_descent, **settings), state_form(init)
            )
        return derivatives.differentiable(result, request, derivatives.minimum, init)

    return delivered(fom, compute)

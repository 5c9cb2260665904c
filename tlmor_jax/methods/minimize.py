"""Local descent on the cost from a given model: second order, or with an optax optimizer."""

from functools import partial
from typing import Any

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.driver.problem import Problem
from tlmor_jax.driver.request import Outcome, Request, checked_margin
from tlmor_jax.driver.result import Result
from tlmor_jax.driver.run import Algorithm, run
from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.optimize import gradient_descent, local
from tlmor_jax.optimize.newton.sensitivity import moved_minimum
from tlmor_jax.responses.basis import well_scaled
from tlmor_jax.runtime.arguments import as_count, as_traceable_horizon

DESCENT_STEPS = 2000
"""Far more steps than Newton's method needs, and enough for L-BFGS on a small model."""


def minimize(
    fom: Any,
    init: Any,
    horizon: float,
    optimizer: Any = None,
    max_steps: int = DESCENT_STEPS,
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
    fom, init, horizon = as_lti(fom, "fom"), as_lti(init, "init"), as_traceable_horizon(horizon)
    max_steps, order = as_count("max_steps", max_steps), dense_form(init).order
    request = Request(
        "minimize", fom, order, horizon, as_criterion(match), checked_margin(stable, margin), init=init
    )
    require_same_kind(fom, init, "init")
    if order > fom.order:
        raise ValueError(f"init has order {order}, above the order of fom, {fom.order}. Are they swapped?")
    if optimizer is not None:
        gradient_descent.check(optimizer)
        if stable:
            raise ValueError("stable=True needs the second-order method. Leave optimizer out.")

    def solver(problem: Problem, start: Any) -> Outcome:
        problem.progress.stage = "descending"
        if optimizer is None:
            return local.descend(problem, well_scaled(start, problem.time), max_steps)
        return gradient_descent.descend(problem, start, optimizer, max_steps)

    in_jax = partial(gradient_descent.traced_descent, optimizer=optimizer, max_steps=max_steps)
    return run(fom, request, Algorithm(solver, moved_minimum, None if optimizer is None else in_jax))

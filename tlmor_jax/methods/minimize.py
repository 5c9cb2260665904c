"""Local descent on the cost from a given model: second order, or with an optax optimizer."""

import math
from typing import Any

import numpy as np

from tlmor_jax.checks import as_count, as_horizon
from tlmor_jax.exchange import as_lti
from tlmor_jax.kernel import first_order
from tlmor_jax.measures.comparison import require_same_ports
from tlmor_jax.methods.frame import Job, checked_margin, method
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.result import Status
from tlmor_jax.methods.terrain import POLISH, Terrain
from tlmor_jax.methods.truncations import ROUNDING_CUTS
from tlmor_jax.programs import Call, Task, to_host
from tlmor_jax.response.dense import Dense
from tlmor_jax.system import LTI

MAX_STEPS = 2000

FLAT = 1e-4
"""An optax descent has converged when ‖gradient‖ · ‖model‖ is below this share of the cost."""

HEADROOM = 6
"""An optax descent may make the reduced model 2⁶ times faster than its start, or as fast as the full one."""


def _second_order(problem: Problem, start: Dense, max_steps: int) -> Task[Outcome]:
    before = problem.error(start) if problem.allows(start) else math.inf
    if before <= ROUNDING_CUTS[0]:
        return Outcome(start, Status.EXACT)
    problem.offer(Outcome(start, Status.INTERRUPTED), before)
    terrain, history = Terrain(problem, len(start[0])), [before**2] if before < 1e150 else []
    fit = yield from terrain.descend(terrain.modes(start), POLISH, max_steps, history=history)
    if fit is None:
        if before == math.inf:
            raise ValueError("The poles of init are too fast, or too alike, to descend from. Use reduce.")
        return Outcome(start, Status.POLE_RAN_OFF, terrain.steps)
    outcome = terrain.outcome(fit, history)
    after = problem.error(outcome.rom)
    if after <= before:
        return outcome
    # Either the start was the minimum already, or its modes could not be told apart.
    return outcome._replace(
        rom=start, status=outcome.status if after <= before * (1 + 1e-6) else Status.PRECISION_LIMIT
    )


def _first_order(problem: Problem, start: Dense, optimizer: Any, max_steps: int) -> Task[Outcome]:
    if not math.isfinite(problem.error(start)):
        raise ValueError(
            "init has no finite error on this horizon: it overflows, or is unstable on an infinite one."
        )
    ladder = problem.ladders.deep_enough(start[0], HEADROOM)
    rom = LTI(*start)
    memory = to_host(optimizer.init(rom))
    state = first_order.Walk(rom, memory, rom, np.float64(np.inf), np.int64(0), np.False_)
    history: list[float] = []
    while len(history) < max_steps and not state.flat and state.idle < first_order.PATIENCE:
        settings = np.float64(FLAT), np.int64(max_steps - len(history))
        state, steps, costs = yield Call(first_order.walker(optimizer), (ladder, state, *settings))
        history.extend(np.sqrt(abs(costs[:steps])).tolist())
        problem.progress.fraction = len(history) / max_steps
        best = state.best.A, state.best.B, state.best.C
        problem.offer(Outcome(best, Status.MAX_STEPS, len(history)), math.sqrt(abs(state.best_cost)))
    stopped = Status.STALLED if state.flat or state.idle >= first_order.PATIENCE else Status.MAX_STEPS
    fits = state.best_cost < 1 - FLAT  # the zero model is flat too, but is a saddle
    status = Status.CONVERGED if state.flat and fits else stopped
    best = min(start, best, (state.rom.A, state.rom.B, state.rom.C), key=problem.error)
    return Outcome(best, status, len(history), (*filter(math.isfinite, history), problem.error(best)))


@method
def minimize(
    fom: Any,
    init: Any,
    horizon: float,
    optimizer: Any = None,
    max_steps: int = MAX_STEPS,
    *,
    stable: bool = False,
    margin: float = 0.0,
) -> Job:
    """Descend on `cost` from the model `init`. The result is never worse than `init`.

    With no optimizer this is a damped Newton method on (Â, B̂), with Ĉ = C P₂ P̂⁻¹ eliminated. It meets the
    optimality conditions to rounding, at the local minimum that `init` leads to.

    An optax optimizer gets the autodiff gradient of the squared relative error in (Â, B̂, Ĉ), with time in
    units of the horizon, so one learning rate suits any units. It stops when the gradient is flat, or after
    300 steps without a gain.

    Args:
        fom: The full model.
        init: The start: a reduced model from any tool.
        horizon: T, or `math.inf` for a stable model.
        optimizer: Any optax optimizer, or None.
        max_steps: Then give up, warn, and return the best iterate.
        stable: Keep every pole in the left half-plane. An unstable `init` may then be better than the result.
        margin: With `stable`, every pole's real part is below −margin.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> print(f"{tl.minimize(fom, tl.tl_bt(fom, 5, 1).rom, horizon=1).relative_error:.4e}")
        2.3061e-04
    """
    fom, init, horizon = as_lti(fom, "fom"), as_lti(init, "init"), as_horizon(horizon)
    max_steps, bound = as_count("max_steps", max_steps), checked_margin(stable, margin)
    require_same_ports(fom, init, "init")
    if init.order > fom.order:
        raise ValueError(
            f"init has order {init.order}, above the order of fom, {fom.order}. Are they swapped?"
        )
    if optimizer is not None and not all(hasattr(optimizer, name) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be an optax optimizer, such as optax.lbfgs(), but it is {optimizer!r}."
        )
    if optimizer is not None and stable:
        raise ValueError("stable=True needs the second-order method. Leave optimizer out.")

    def body(problem: Problem) -> Task[Outcome]:
        problem.progress.stage = "descending"
        start = problem.from_user(init)
        if optimizer is None:
            return (yield from _second_order(problem, start, max_steps))
        return (yield from _first_order(problem, start, optimizer, max_steps))

    return Job("minimize", fom, init.order, horizon, body, bound)

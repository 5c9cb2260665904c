"""TL-IRKA, the paper's Algorithm 1, and IRKA, which is the same iteration on an infinite horizon."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.analysis.dense_forms import checked_horizon, state_form
from tlmor_jax.driver import traced
from tlmor_jax.driver.plain import Request, batch_progress, delivered, solve
from tlmor_jax.driver.problem import Outcome, Problem
from tlmor_jax.driver.result import Result, Status
from tlmor_jax.driver.traced import Found, TracedProblem
from tlmor_jax.driver.truncations import exact_model, truncation
from tlmor_jax.kernel import irka as kernel
from tlmor_jax.kernel.arrays import Dense, Matrix, namespace, select
from tlmor_jax.kernel.eigen import eig
from tlmor_jax.kernel.propagators import SPARE_LEVELS, Propagators
from tlmor_jax.methods.tl_bt import traced_truncation
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI
from tlmor_jax.optimize import derivatives
from tlmor_jax.optimize.realisations import balanced_form
from tlmor_jax.responses.dense import SIZE_CLASS
from tlmor_jax.runtime.arguments import as_count, as_order, as_positive
from tlmor_jax.runtime.programs import compiled
from tlmor_jax.runtime.settings import device
from tlmor_jax.runtime.tracing import is_traced

TOLERANCE, MAX_STEPS = 1e-8, 300
"""The paper's stopping rule, and several times the steps that its examples need."""

STARTS = "tl_bt", "irka", "random"

USELESS = 1 - 1e-9
"""A fixed point with this relative error is no better than no model at all."""

_STATUS = {
    kernel.FIXED_POINT: Status.FIXED_POINT,
    kernel.STALLED: Status.STALLED,
    kernel.PRECISION_LIMIT: Status.PRECISION_LIMIT,
    kernel.MAX_STEPS: Status.MAX_STEPS,
}

_compiled_loop = compiled(kernel.iterate)


def iterate(problem: Problem, start: Dense, tol: float, max_steps: int) -> Outcome:
    """Iterate from `start` to a fixed point, or else return the best iterate.

    One call on a CPU is over before it could be compiled, so it runs in NumPy.
    """
    problem.progress.stage = "IRKA" if problem.time.cut else "TL-IRKA"
    response = problem.response
    if batch_progress.get() or device().platform != "cpu":
        (full,) = response.parts(SIZE_CLASS, SPARE_LEVELS)
        state = _compiled_loop(full, kernel.start(full, start, max_steps), tol, max_steps)
    else:
        full = response.propagators._replace(C=response.C / response.norm)
        state = kernel.start(full, start, max_steps)
    while state.verdict == kernel.RUNNING:
        with np.errstate(all="ignore"):
            state = kernel.step(full, state, tol, max_steps)
        problem.offer(
            Outcome(state.best, Status.STALLED, int(state.steps)), math.sqrt(np.nanmin(state.costs))
        )
        problem.progress.fraction = state.steps / max_steps

    status, rom = _STATUS[int(state.verdict)], balanced_form(state.rom, problem.time)
    if status != Status.FIXED_POINT or problem.error(rom) > USELESS:
        status = Status.STALLED if status == Status.FIXED_POINT else status
        rom = min(start, rom, balanced_form(state.best, problem.time), key=problem.error)
    return Outcome(rom, status, int(state.steps), (*np.sqrt(state.costs[: state.steps]), problem.error(rom)))


@functools.partial(jax.jit, static_argnames=("order", "max_steps", "seed"))
def _traced_iterate(
    problem: TracedProblem, init: Dense | None, order: int, tol: float, max_steps: int, seed: int | None
) -> Found:
    """The same in one program, from `init`, from a random start if there is a `seed`, or else from TL-BT."""
    full, truncated = problem.full, traced_truncation(problem, order)
    start = truncated.rom if seed is None else _random_start(full, truncated.rom, seed)
    state = kernel.start(full, start if init is None else problem.from_user(init), max_steps)
    exact = truncated.status == Status.EXACT.code
    state = kernel.iterate(
        full, state._replace(verdict=jnp.where(exact, kernel.STALLED, state.verdict)), tol, max_steps
    )
    useless = (state.verdict == kernel.FIXED_POINT) & ~(
        state.costs.at[state.steps - 1].get(mode="clip") < USELESS**2
    )
    verdict = jnp.where(useless, kernel.STALLED, state.verdict)
    status = jnp.select([verdict == key for key in _STATUS], [status.code for status in _STATUS.values()])
    rom = select(exact, truncated.rom, select(verdict == kernel.FIXED_POINT, state.rom, state.best))
    return Found(rom, jnp.where(exact, truncated.status, status), state.steps, state.costs**0.5)


def _random_start(full: Propagators, truncated: Dense, seed: int) -> Dense:
    """Random directions, and real poles spread at random over the speeds that matter in the response."""
    xp, order, rng = namespace(truncated[0]), len(truncated[0]), np.random.default_rng(seed)
    speeds = abs(eig(truncated[0])[0]) + 1
    rates = speeds.min() / 2 * (4 * speeds.max() / speeds.min()) ** rng.uniform(size=order)
    B, C = rng.standard_normal((order, full.B.shape[1])), rng.standard_normal((len(full.C), order))
    return xp.diag(full.time.poles(-rates)), xp.asarray(B), xp.asarray(C)


def _checked_start(init: Any, fom: LTI, order: int) -> str | LTI:
    if isinstance(init, str):
        if init not in STARTS:
            raise ValueError(f"init must be a reduced model or one of {STARTS}, but it is {init!r}.")
        return init
    start = as_lti(init, "init")
    require_same_kind(fom, start, "init")
    if (states := len(state_form(start)[0])) != order:
        raise ValueError(f"init has order {states}, but order is {order}. They must match.")
    return start


def _run(
    method: str, fom: LTI, order: int, horizon: Matrix, init: Any, tol: float, max_steps: int, seed: int
) -> Result:
    request = Request(method, fom, as_order(order, fom.order), checked_horizon(horizon))
    order, seed = request.order, as_count("seed", seed, least=0)
    tol, max_steps = as_positive("tol", tol), as_count("max_steps", max_steps)
    init = _checked_start(init, fom, order)
    if init == "irka":
        init = _run("irka", fom, order, math.inf, "random", TOLERANCE, MAX_STEPS, seed).rom
    given = state_form(init) if isinstance(init, LTI) else None

    if request.is_traced or is_traced(init):
        settings = {
            "order": order,
            "tol": tol,
            "max_steps": max_steps,
            "seed": seed if init == "random" else None,
        }
        result = traced.solve(request, functools.partial(_traced_iterate, **settings), given)
        return derivatives.differentiable(result, request, derivatives.fixed_point, init)

    def algorithm(problem: Problem) -> Outcome:
        if exact := exact_model(problem, order):
            return exact
        start = truncation(problem, order) if given is None else problem.from_user(given)
        start = _random_start(problem.response.propagators, start, seed) if init == "random" else start
        return iterate(problem, start, tol, max_steps)

    return solve(request, algorithm)


def tl_irka(
    fom: Any,
    order: int,
    horizon: float,
    init: Any = "tl_bt",
    *,
    tol: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    seed: int = 0,
) -> Result:
    """TL-IRKA, the paper's Algorithm 1. Its fixed points nearly meet the optimality conditions.

    Each step takes V from the columns of P₂ and W from those of Q₂ᵀ, and projects:
    Â = (WᵀV)⁻¹ WᵀA V, B̂ = (WᵀV)⁻¹ WᵀB, Ĉ = C V. Modes that would overflow are mirrored, and an iteration
    that cycles is damped. Neither moves a fixed point.

    It runs whole under `jit` and `vmap`, and a fixed point has derivatives in `fom` and `horizon`.

    Args:
        fom: The full model.
        order: The reduced order. If the response needs fewer states, the exact smaller model is returned.
        horizon: T, or `math.inf` for a stable model.
        init: A model of that order, or "tl_bt", "random", or "irka" (from a random start, as in the paper).
        tol: Stop when the poles change by less than this, relatively.
        max_steps: Then give up, warn, and return the best iterate.
        seed: For the random starts.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.tl_irka(tl.examples.heat(), order=5, horizon=1).relative_error:.4e}")
        1.3897e-03
    """
    fom = as_lti(fom, "fom")
    return delivered(fom, lambda: _run("tl_irka", fom, order, horizon, init, tol, max_steps, seed))


def irka(
    fom: Any,
    order: int,
    init: Any = "tl_bt",
    *,
    tol: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    seed: int = 0,
) -> Result:
    """IRKA, for a stable model: `tl_irka` with T = ∞, where a fixed point meets the H2 conditions exactly.

    The errors in the result are on the infinite horizon. Use `h2_error` for those on [0, T].

    Args:
        fom: The full model, which must be stable.
        order: The reduced order.
        init: A model of that order, "tl_bt" (here, balanced truncation) or "random".
        tol: Stop when the poles change by less than this, relatively.
        max_steps: Then give up, warn, and return the best iterate.
        seed: For the random start.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> print(f"{tl.h2_error(fom, tl.irka(fom, order=5).rom, horizon=1, relative=True):.3e}")
        1.903e-02
    """
    fom = as_lti(fom, "fom")
    return delivered(fom, lambda: _run("irka", fom, order, math.inf, init, tol, max_steps, seed))

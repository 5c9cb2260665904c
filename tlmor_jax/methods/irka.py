"""TL-IRKA, the paper's Algorithm 1, and IRKA, which is the same iteration on an infinite horizon."""

import math
from typing import Any

import numpy as np

from tlmor_jax.checks import as_count, as_horizon, as_order, as_positive
from tlmor_jax.exchange import as_lti
from tlmor_jax.measures.comparison import require_same_ports
from tlmor_jax.methods.fixed_point import MAX_STEPS, TOLERANCE, iterate
from tlmor_jax.methods.frame import JOBS, Job, method, perform
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.truncations import exact_model, truncation
from tlmor_jax.programs import Task
from tlmor_jax.response.dense import Dense
from tlmor_jax.system import LTI

STARTS = "tl_bt", "irka", "random"


def _random_start(problem: Problem, order: int, seed: int) -> Dense:
    """Random directions, and real poles spread at random over the speeds that matter in the response."""
    speeds = abs(np.linalg.eigvals(truncation(problem, order)[0])) + 1
    rng = np.random.default_rng(seed)
    poles = -np.exp(rng.uniform(np.log(speeds.min() / 2), np.log(speeds.max() * 2), order))
    _, B, C = problem.response.model
    return np.diag(poles), rng.standard_normal((order, B.shape[1])), rng.standard_normal((len(C), order))


def _checked_start(init: Any, fom: LTI, order: int) -> str | LTI:
    if isinstance(init, str):
        if init not in STARTS:
            raise ValueError(f"init must be a reduced model or one of {STARTS}, but it is {init!r}.")
        return init
    start = as_lti(init, "init")
    require_same_ports(fom, start, "init")
    if start.order != order:
        raise ValueError(f"init has order {start.order}, but order is {order}. They must match.")
    return start


@method
def tl_irka(
    fom: Any,
    order: int,
    horizon: float,
    init: Any = "tl_bt",
    *,
    tol: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    seed: int = 0,
) -> Job:
    """TL-IRKA, the paper's Algorithm 1. Its fixed points nearly meet the optimality conditions.

    Each step takes V from the columns of P₂ and W from those of Q₂ᵀ, and projects:
    Â = (WᵀV)⁻¹ WᵀA V, B̂ = (WᵀV)⁻¹ WᵀB, Ĉ = C V. Modes that would overflow are mirrored, and an iteration
    that cycles is damped. Neither moves a fixed point.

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
    fom, horizon = as_lti(fom, "fom"), as_horizon(horizon)
    order, seed = as_order(order, fom.order), as_count("seed", seed, least=0)
    tol, max_steps = as_positive("tol", tol), as_count("max_steps", max_steps)
    init = _checked_start(init, fom, order)

    def body(problem: Problem) -> Task[Outcome]:
        if exact := exact_model(problem, order):
            return exact
        if isinstance(init, LTI):
            start = problem.from_user(init)
        elif init == "irka":
            first = JOBS[irka](fom, order, "random", seed=seed)
            start = problem.from_user((yield from perform(first, problem.progress)).result.rom)
        elif init == "random":
            start = _random_start(problem, order, seed)
        else:
            start = truncation(problem, order)
        return (yield from iterate(problem, start, tol, max_steps))

    return Job("tl_irka", fom, order, horizon, body)


@method
def irka(
    fom: Any,
    order: int,
    init: Any = "tl_bt",
    *,
    tol: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    seed: int = 0,
) -> Job:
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
    job = JOBS[tl_irka](fom, order, math.inf, init, tol=tol, max_steps=max_steps, seed=seed)
    return job._replace(method="irka")

"""Time-limited balanced truncation."""

from typing import Any

from tlmor_jax.checks import as_horizon, as_order
from tlmor_jax.exchange import as_lti
from tlmor_jax.kernel.balancing import balance
from tlmor_jax.methods.frame import Job, method
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.truncations import truncated
from tlmor_jax.programs import Call, Task
from tlmor_jax.response.ladders import padded


def _on_device(problem: Problem, order: int) -> Task[Outcome]:
    """Balance in a compiled program. For a mere start, the host's narrow factors are faster."""
    (A, B, C, Zp, Zq), n = problem.unbalanced(), problem.size
    arguments = (
        padded(A, n, n),
        padded(B, n, B.shape[1]),
        padded(C, len(C), n),
        padded(Zp, n, n),
        padded(Zq, n, n),
    )
    problem.balanced = yield Call(balance, arguments)
    sigma = problem.balanced[-1][: min(Zp.shape[1], Zq.shape[1])]
    return truncated(problem, order)._replace(singular_values=sigma)


@method
def tl_bt(fom: Any, order: int, horizon: float) -> Job:
    """Time-limited balanced truncation, in square-root form.

    With the Gramians on [0, T] factored as P = Zp Zpᵀ and Q = Zq Zqᵀ, it keeps the states that belong to the
    largest singular values of Zqᵀ Zp. They are in `.singular_values`. The model need not be stable.

    Args:
        fom: The full model.
        order: The reduced order. If the response needs fewer states, the exact smaller model is returned.
        horizon: T. With `math.inf` this is ordinary balanced truncation.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.tl_bt(tl.examples.heat(), order=5, horizon=1).relative_error:.3e}")
        1.351e-03
    """
    fom, horizon = as_lti(fom, "fom"), as_horizon(horizon)
    order = as_order(order, fom.order)
    return Job("tl_bt", fom, order, horizon, lambda problem: _on_device(problem, order))

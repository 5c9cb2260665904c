"""The two ways in which a fit to samples can be worse than one of a lower order, and the check for both.

Regularising a fit raises its error on the samples (`responses/sampled/between.py`). And once a fit is at the
noise, further states fit only noise, among so many minima that a search may miss the best.
"""

from tlmor_jax.optimize.orders import Orders
from tlmor_jax.problem.request import Outcome
from tlmor_jax.problem.sampled_problem import SampledProblem

AT_NOISE_FACTOR = 1.5
"""A fit is at the noise if its error is within this factor of the estimated noise."""


def as_regularised(outcome: Outcome, unregularised_error: float) -> Outcome:
    """`outcome`, marked as taking the place of a fit that had this relative error but overshot."""
    reason = f"because a fit with the error {unregularised_error:.4e} overshoots where there are no samples"
    return outcome._replace(unregularised_error=unregularised_error, notes=(("regularised", reason),))


def best_up_to(problem: SampledProblem, orders: Orders, order: int, stride: int = 1) -> Outcome:
    """The outcome of this `order`, or that of a lower order with a smaller error.

    Orders are tried downwards, `stride` states at a time, for as long as a lower one may be better.
    """
    best = lowest = order
    while lowest > stride and _lower_may_be_better(problem, orders[lowest], orders.error(best)):
        lowest -= stride
        best = min(best, lowest, key=orders.error)
    if best == order:
        return orders[order]
    reason = f"lower than asked for, as order {order} did no better: {orders.error(order):.4e}"
    if orders[order].unregularised_error is not None:
        reason += " once it was regularised"
    return orders[best]._replace(notes=(("order", reason), *orders[best].notes))


def _lower_may_be_better(problem: SampledProblem, outcome: Outcome, least_error: float) -> bool:
    """Whether an order below that of `outcome` may beat the `least_error` so far."""
    if outcome.unregularised_error is not None:
        return outcome.unregularised_error < least_error
    error = problem.error_of(outcome)
    return error <= least_error and error <= AT_NOISE_FACTOR * problem.noise(outcome.rom)

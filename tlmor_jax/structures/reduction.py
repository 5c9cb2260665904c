"""`reduce` with a structure: from the free optimum to the best model of an order, or to the least order."""

import dataclasses
import math
from collections.abc import Callable

from tlmor_jax.kernel.rounding import EXACT_ERROR
from tlmor_jax.kernel.status import Status
from tlmor_jax.optimize.lower_orders import best_up_to
from tlmor_jax.optimize.on_models import MAX_FRUITLESS_ORDERS
from tlmor_jax.optimize.orders import Orders, Settings
from tlmor_jax.problem.monitor import Monitor
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.request import Outcome, Request
from tlmor_jax.problem.sampled_problem import SampledProblem
from tlmor_jax.structures.interface import Free, Structure
from tlmor_jax.structures.multistart import Multistart
from tlmor_jax.structures.size import require_size, require_tol_within_size

FreeSearch = Callable[[Problem, int | None], Outcome]
"""The search without a structure. It gives the best model of an order, or, if the order is None, the model of
the least order that meets `tol`."""


def solve_structured(
    kind: type[Structure], request: Request, problem: Problem, free_search: FreeSearch, settings: Settings
) -> Outcome:
    """The best model of this `kind` that is found for the request's order, or for its `tol`."""
    stride = kind.states_per_mode
    # The free search gets its own monitor, so that Ctrl-C never returns a model without the structure.
    stable = dataclasses.replace(problem, margin=problem.margin or 0.0, monitor=Monitor(problem.progress))
    if request.tol is None:
        goal = EXACT_ERROR
        free = free_search(stable, request.order)
        limit = request.order
    else:
        require_tol_within_size(kind, request, problem)
        goal = problem.goal_for(request.tol)
        free = free_search(stable, None)
        limit = max(min(request.order, problem.highest_order), stride)
    limit -= limit % stride
    # Begin at the free optimum's order, rounded up. That model may have fewer states than were asked for.
    first = min(stride * math.ceil(free.rom.order / stride), limit)

    def of_order(order: int) -> Outcome:
        """The best structured model of at most this order."""
        if order % stride:
            return orders[order - order % stride]
        require_size(kind, request, order)
        covers_higher_orders = request.tol is None or free.status == Status.EXACT
        is_known = order == free.rom.order or (order > free.rom.order and covers_higher_orders)
        start = free if is_known else free_search(stable, order)
        structure = kind.of(request.fom, problem, Free.of(request.fom, problem, start.rom))
        return Multistart(structure, request.fom, problem, start).best(order, settings, goal)

    orders = Orders(of_order, problem.error_of, goal)
    if request.tol is None:
        if orders.meets(first):
            return orders[first]
        order = min(first, limit, key=orders.error)
        return (
            best_up_to(problem, orders, order, stride)
            if isinstance(problem, SampledProblem)
            else orders[order]
        )
    patience = 1 if free.status == Status.TOL_NOT_MET else MAX_FRUITLESS_ORDERS
    best = orders.climb(first, limit, patience)
    if not orders.meets(best):
        return orders[best]._replace(status=Status.TOL_NOT_MET)
    order = orders.least(best, orders.meets, first - 1)
    return orders[order]._replace(least_order=free.least_order and order <= first)

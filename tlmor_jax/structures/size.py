"""The limit on the size of a search with a structure.

Each step of the search forms a dense Jacobian. It has 2 · order rows for each pair of an input and an output,
and a column for each parameter. For a step response the order includes an integrator for each input, and the
entries of D count as parameters. The time and the memory of a step grow with the entries of the Jacobian.
"""

import bisect

from tlmor_jax.analysis.bounds.intervals import quick_bound
from tlmor_jax.problem.model_problem import ModelProblem
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.request import Request
from tlmor_jax.structures.interface import Structure

MAX_JACOBIAN_ENTRIES = 10**8
"""The largest Jacobian. A step with it takes gigabytes and about ten seconds, and a search has hundreds."""


def _entries(kind: type[Structure], request: Request, order: int) -> int:
    """The number of entries of the Jacobian at this order."""
    inputs, outputs = request.fom.inputs, request.fom.outputs
    states = order + request.criterion.integrations * inputs
    parameters = kind.parameter_count(order, inputs, outputs)
    if request.criterion.fits_feedthrough:
        parameters += inputs * outputs
    return 2 * states * inputs * outputs * parameters


def _highest_order(kind: type[Structure], request: Request) -> int:
    """The highest order within the limit, or 0 if none is."""
    orders = range(kind.states_per_mode, MAX_JACOBIAN_ENTRIES, kind.states_per_mode)
    within = bisect.bisect(orders, MAX_JACOBIAN_ENTRIES, key=lambda order: _entries(kind, request, order))
    return within * kind.states_per_mode


def require_size(kind: type[Structure], request: Request, order: int) -> None:
    """Refuse a search at this order if it is past the limit. With a `tol`, the order is what that needs."""
    highest = _highest_order(kind, request)
    if order <= highest:
        return
    fom, tol = request.fom, request.tol
    asked = f"order {order}" if tol is None else f"tol = {tol:g}, which needs order {order} or more,"
    remedy = "Keep fewer inputs and outputs, or leave the structure out."
    if highest:
        remedy = f"The highest order for these ports is {highest}. {remedy}"
    entries = _entries(kind, request, order)
    raise ValueError(
        f'structure="{kind.name}" with {fom.inputs} inputs, {fom.outputs} outputs and {asked} is too large: '
        f"each step of the search would form a Jacobian of {entries:.2e} entries, and the "
        f"limit is {MAX_JACOBIAN_ENTRIES:.0e}. {remedy}"
    )


def require_tol_within_size(kind: type[Structure], request: Request, problem: Problem) -> None:
    """Refuse the request's `tol` if a lower bound shows that no order within the limit can meet it."""
    highest = _highest_order(kind, request)
    if request.tol is None or request.order <= highest or not isinstance(problem, ModelProblem):
        return
    if quick_bound(problem.realisation, highest, request.criterion) > request.tol:
        require_size(kind, request, highest + kind.states_per_mode)

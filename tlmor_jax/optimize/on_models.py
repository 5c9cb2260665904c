"""`reduce` and `minimize` on a model. Its matrices give the search its starts, and give lower bounds."""

import math
from functools import partial
from typing import cast

import numpy as np

from tlmor_jax.analysis.bounds.intervals import quick_bound, quick_bounds, tight_bound
from tlmor_jax.compression.refinable import needs_projection
from tlmor_jax.compression.response_of import Route
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EXACT_ERROR, TIE_TOLERANCE
from tlmor_jax.kernel.status import Status
from tlmor_jax.models.lti import LTI
from tlmor_jax.optimize import local
from tlmor_jax.optimize.hopping import BasinHopping
from tlmor_jax.optimize.irka import IRKA_STEPS, find_fixed_point
from tlmor_jax.optimize.newton.descent import Descent, prepare, require_memory
from tlmor_jax.optimize.newton.modes import Modes
from tlmor_jax.optimize.newton.rules import ModelRule
from tlmor_jax.optimize.orders import Orders, Settings
from tlmor_jax.optimize.tl_bt import USUAL_GAIN_OVER_BT, exact_model, ranks, truncated, truncation
from tlmor_jax.problem.model_problem import ModelProblem
from tlmor_jax.problem.request import Outcome, Request
from tlmor_jax.responses.interface import ModelResponse

COARSE_ERROR_FACTOR = 0.1
"""The search runs on a coarse response, whose relative error is this factor times the square of the relative
error that the search is expected to reach."""

MIN_ERROR_OVER_COARSE = 3.0
"""The search is repeated on a finer response, unless the error that it reaches is at least this many times
the error of the coarse response."""

COARSE_BOUND_FRACTION = 2e-3
"""The lower bound is computed from the coarse response if the error of that response is below this fraction
of the result's error. That weakens the lower bound by about one per cent."""

IRKA_START_TOLERANCE = 1e-4
"""The tolerance of TL-IRKA where it only provides a starting model."""

IRKA_START_STEPS = 8
"""The steps that TL-IRKA first gets for a starting model. They bring most of its gain."""

DECISIVE_LEAD = 2.0
"""If TL-IRKA has not converged within IRKA_START_STEPS, it is run to its end for one more start, unless the
search has beaten its error by this factor."""

HINT_SPEED_RATIO = 100.0
"""The response's fastest pole becomes a hint if it may be this many times faster than all other hints. The
poles that the search proposes by itself fall well short of that speed."""

PORTS_PER_STATE = 2
"""With very many inputs and outputs, the search runs in this number of main ports for each reduced state. A
reduced model uses one combination of the ports for each state, so the search still has a choice."""

MIN_MAIN_PORTS = 24
"""The fewest main ports that a search is restricted to, however low the order is."""

MAX_FRUITLESS_ORDERS = 4
"""The search for an order gives up after this number of higher orders in a row that gain less than 1 %."""


def prepare_if_traced(request: Request) -> None:
    """Start compiling the usual Newton descent in the background, while JAX compiles the user's function."""
    if request.tol is None and request.traced_arguments():
        _prepare_descent(request, request.model, rings=False)


def response_to_search(
    request: Request, fom: LTI, horizon: float, criterion: Criterion, name: str
) -> ModelResponse:
    """The response for the search of `request`. For a large model, the usual descent is compiled meanwhile.

    The other arguments are those of `response_of`.

    Raises:
        ValueError: If a large model has too many ports for a descent. The user thus learns that before the
            model is compressed.
    """
    route = Route(fom, horizon, criterion, name)
    if request.tol is None and needs_projection(fom) and not request.traced_arguments():
        if request.order < min(fom.inputs, fom.outputs):  # else a smaller model may be exact, with no descent
            require_memory(fom.inputs, fom.outputs, request.order)
        _prepare_descent(request, fom, route.is_searched_in_modes())
    return route.response_to_search()


def _prepare_descent(request: Request, fom: LTI, rings: bool) -> None:
    """Start compiling the descent on the response of `fom`, if its shape is known. See `prepare`."""
    order, criterion = request.order, request.criterion
    has_dense_part = rings and criterion.is_integral  # the size of that part is not known yet
    if not (has_dense_part or _main_ports(order, fom.inputs, fom.outputs)):
        prepare(order, (fom.inputs, fom.outputs), fom.dt is not None, criterion, rings)


def _main_ports(order: int, inputs: int, outputs: int) -> int | None:
    """The number of main ports to restrict a search to, or None if the search is to use all the ports.

    A main port is a combination of the inputs or of the outputs. The search is restricted only if the model
    has far more channels than the main ports would have.
    """
    ports = max(PORTS_PER_STATE * order, MIN_MAIN_PORTS)
    return ports if inputs * outputs > (2 * ports) ** 2 else None


def descend(problem: ModelProblem, start: Dense, max_steps: int) -> Outcome:
    """The local minimum that `start` leads to, or `start` itself if that is better."""
    return local.descend(problem, start, max_steps, partial(ModelRule, max_growth=problem.max_growth))


def best_of_order(problem: ModelProblem, order: int, settings: Settings) -> Outcome:
    """The best model of this order that the search finds, with a lower bound on the error of any model."""
    outcome, coarse = _best(problem, order, settings)
    coarse_suffices = 0 < coarse.left_out < COARSE_BOUND_FRACTION * problem.error(outcome.rom)
    realisation = coarse.realisation if coarse_suffices else problem.realisation
    return outcome._replace(lower_bound=quick_bound(realisation, outcome.rom.order, settings.asked))


def _best(
    problem: ModelProblem, order: int, settings: Settings, goal: float | None = None
) -> tuple[Outcome, ModelProblem]:
    """The best model of this order, and the (usually coarse) problem on which it was searched for.

    With a `goal`, the search ends at the first model whose relative error meets it.
    """
    exact_within = min(EXACT_ERROR, goal) if goal else EXACT_ERROR
    if exact := exact_model(problem.proxy, order, exact_within):
        rom = problem.from_proxy(exact.rom)
        if problem.allows(rom):
            return exact._replace(rom=rom), problem
    if ports := _main_ports(order, problem.response.inputs, problem.response.outputs):
        return _best_with_many_ports(problem, order, ports, settings), problem
    return _best_by_coarse_search(problem, order, settings, goal)


def _best_by_coarse_search(
    problem: ModelProblem, order: int, settings: Settings, goal: float | None
) -> tuple[Outcome, ModelProblem]:
    """Search on a coarse response, and polish on the whole. Return the outcome and the coarse problem."""
    require_memory(problem.response.inputs, problem.response.outputs, order, descents=2)
    truncation_errors = problem.realisation.tails
    integrator_states = problem.criterion.integrations * problem.response.inputs
    expected_error = truncation_errors[min(order + integrator_states, len(truncation_errors) - 1)]
    while True:
        coarse = problem.coarse(COARSE_ERROR_FACTOR * min(expected_error, 1) ** 2)
        descent = Descent(coarse, order, partial(ModelRule, max_growth=coarse.max_growth))
        rule = partial(ModelRule, max_growth=problem.max_growth, like=cast(ModelRule, descent.rule))
        last_descent = Descent(problem, order, rule)  # made here, so that it compiles during the search
        search, starts = _search(coarse, descent, order, settings, goal)
        if not search.best:
            break
        expected_error = math.sqrt(search.best.cost)
        if expected_error >= MIN_ERROR_OVER_COARSE * coarse.left_out:
            break

    outcomes = []
    reached = math.inf
    if polished := local.polished(problem, last_descent, search):
        outcomes.append(polished)
        reached = problem.error(polished.rom)
    # A starting model may beat the search. Its coarse error is cheaper, and rules most starts out.
    for rom in filter(problem.allows, starts):
        may_be_better = coarse.error(rom) - coarse.left_out <= reached
        if may_be_better and problem.error(rom) < reached * (1 - TIE_TOLERANCE):
            outcomes.append(Outcome(rom, Status.PRECISION_LIMIT, search.steps))
    if not outcomes:
        raise ValueError(f"reduce found no stable model of order {order}. Try a smaller margin.")
    return min(outcomes, key=lambda outcome: problem.error(outcome.rom)), coarse


def _best_with_many_ports(problem: ModelProblem, order: int, ports: int, settings: Settings) -> Outcome:
    """Search in `ports` main combinations of the inputs and outputs, then descend once in all the ports.

    The time of a Newton step grows with the cube of the number of ports, so a search in all of them would be
    too slow.
    """
    require_memory(problem.response.inputs, problem.response.outputs, order)
    starts = [problem.from_proxy(truncated(problem.proxy, order).rom)]
    problem.offer(Outcome(starts[0], Status.TRUNCATED), problem.error(starts[0]))
    narrow, widened = problem.in_main_ports(ports)
    found = _best(narrow, order, settings)[0]
    starts += [widened(found.rom), problem.from_proxy(_irka_outcome(problem, order, IRKA_STEPS).rom)]
    problem.progress.stage = "polishing"
    start = min(starts, key=lambda rom: (not problem.allows(rom), problem.error(rom)))
    outcome = descend(problem, start, local.POLISH_STEPS)
    return outcome._replace(steps=found.steps + outcome.steps)


def _irka_outcome(problem: ModelProblem, order: int, max_steps: int) -> Outcome:
    """The TL-IRKA model of the problem's proxy, or the best iterate within `max_steps` steps."""
    return find_fixed_point(problem.proxy, truncation(problem.proxy, order), IRKA_START_TOLERANCE, max_steps)


def _hints(problem: ModelProblem, order: int) -> np.ndarray:
    """Poles worth proposing: those of a larger truncation, and the response's fastest if that is far faster.

    Parasitic poles cause a brief spike in the response. Truncation overlooks such a spike, however much of
    the energy it holds.
    """
    hints = np.linalg.eigvals(truncation(problem.proxy, 3 * order).A).astype(complex)
    top_speed = 2.0**problem.response.levels  # about the largest rate in the response
    if top_speed < HINT_SPEED_RATIO * max(abs(hints).max(), 1):
        return hints
    poles = problem.response.spectrum()
    return np.append(hints, poles[abs(poles).argmax()])


def _search(
    problem: ModelProblem, descent: Descent, order: int, settings: Settings, goal: float | None
) -> tuple[BasinHopping, list[Dense]]:
    """Descend from the TL-BT and TL-IRKA models, and hop from minimum to minimum.

    Returns:
        The finished search, and its starting models: first that of TL-BT, then those of TL-IRKA.
    """
    bt_model = problem.from_proxy(truncated(problem.proxy, order).rom)
    problem.offer(Outcome(bt_model, Status.TRUNCATED), problem.error(bt_model))
    starts = [bt_model]
    irka_outcomes: list[Outcome] = []

    def irka_start(max_steps: int) -> Modes:
        """Run TL-IRKA, record its model among the starts, and return the modes of that model."""
        outcome = _irka_outcome(problem, order, max_steps)
        irka_outcomes.append(outcome)
        starts.append(problem.from_proxy(outcome.rom))
        return descent.modes(starts[-1])

    descent.expect(descent.modes(bt_model).poles)
    search = BasinHopping(descent, order, _hints(problem, order), settings.seed)
    if problem.allows(bt_model) and problem.error(bt_model) < 1:
        search.history.append(problem.error(bt_model) ** 2)
    search.start(descent.modes(bt_model), partial(irka_start, IRKA_START_STEPS))
    search.hop(settings.effort, goal, problem.progress)

    reached = math.sqrt(search.best.cost) if search.best else math.inf
    irka_was_cut_short = irka_outcomes[0].status == Status.MAX_STEPS
    if irka_was_cut_short and DECISIVE_LEAD * reached > problem.error(starts[1]):
        search.descend(irka_start(IRKA_STEPS))
    return search, starts


def _first_guess(problem: ModelProblem, goal: float, limit: int) -> int:
    """The order, up to `limit`, at which the search for the least order should begin.

    It is where balanced truncation, which is cheap, comes within a factor USUAL_GAIN_OVER_BT of the `goal`.
    """
    low, high = 0, min(limit, ranks(problem.proxy)[-1])
    while high - low > 1:
        middle = (low + high) // 2
        rom = problem.from_proxy(truncation(problem.proxy, middle))
        if problem.error(rom) <= USUAL_GAIN_OVER_BT * goal:
            high = middle
        else:
            low = middle
    return high


def least_order(problem: ModelProblem, tol: float, limit: int, settings: Settings) -> Outcome:
    """The model of the least order, up to `limit`, that is found to meet `tol`.

    The outcome's `least_order` says whether a lower bound proves that no smaller model can meet `tol`.
    """
    limit = min(limit, problem.highest_order)
    bounds = quick_bounds(problem.realisation, settings.asked)  # a lower bound for each order from 0
    impossible = min(int((bounds[1:] > tol).sum()), limit - 1)  # the highest order that these rule out
    outcome = _least_found(problem, tol, impossible, limit, settings)
    order = outcome.rom.order
    proven = outcome.status != Status.TOL_NOT_MET and (
        order - 1 <= impossible or tight_bound(problem.realisation, order - 1, settings.asked) > tol
    )
    return outcome._replace(lower_bound=float(bounds[min(order, len(bounds) - 1)]), least_order=proven)


def _least_found(
    problem: ModelProblem, tol: float, impossible: int, limit: int, settings: Settings
) -> Outcome:
    """The model of the least order above `impossible` that is found to meet `tol`, or else the best one."""
    goal = problem.goal_for(tol)
    orders = Orders(lambda order: _best(problem, order, settings, goal)[0], problem.error_of, goal)
    first = max(_first_guess(problem, goal, limit), impossible + 1)
    high = orders.climb(first, limit, MAX_FRUITLESS_ORDERS)
    if orders.meets(high):
        return orders[orders.least(high, orders.meets, impossible)]
    best_order = min(orders.tried, key=orders.error)
    return orders[best_order]._replace(status=Status.TOL_NOT_MET)

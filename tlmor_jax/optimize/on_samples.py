"""`reduce` and `minimize` on samples: the search of a model's, with no bounds, and with noise to stop at."""

import functools
import math

import numpy as np

from tlmor_jax.driver.request import Outcome
from tlmor_jax.driver.sampled_problem import SampledProblem
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EXACT_ERROR, POLISH
from tlmor_jax.kernel.status import Status
from tlmor_jax.optimize import local
from tlmor_jax.optimize.hopping import Search
from tlmor_jax.optimize.newton.descent import Descent, with_fewer_inputs
from tlmor_jax.optimize.newton.panels import PanelRule
from tlmor_jax.optimize.orders import REAL_FALL, Orders, Settings
from tlmor_jax.optimize.sample_starts import realisations, spread
from tlmor_jax.responses.sampled.between import held

HINTS_PER_DECADE = 4
"""So many real poles in each decade of the record are worth proposing."""

FRUITLESS_ORDERS = 2
"""The search for an order gives up when this many higher ones in a row gain no more than noise would."""


def descend(problem: SampledProblem, start: Dense, max_steps: int) -> Outcome:
    """The local minimum that `start` leads to, held between the samples."""
    return _held(problem, local.descend(problem, start, max_steps, PanelRule))


def best_of_order(problem: SampledProblem, order: int, settings: Settings) -> Outcome:
    """The best model of this order, or the smallest one that is exact."""
    orders = _orders(problem, EXACT_ERROR, settings)
    return orders[orders.least(order, orders.meets) if orders.meets(order) else order]


def least_order(problem: SampledProblem, tol: float, limit: int, settings: Settings) -> Outcome:
    """The model of the least order, up to `limit`, found to meet `tol` other than by fitting noise.

    If there is none, it is the model at which the error stops falling.
    """
    orders = _orders(problem, tol, settings)
    merit = functools.cache(lambda order: _merit(problem, orders[order].rom))
    if high := orders.climb(1, min(limit, problem.highest_order), merit, FRUITLESS_ORDERS):
        high = orders.least(high, orders.meets)
        if all(merit(order) > merit(high) for order in orders if order < high):
            return orders[high]
    best = min(orders, key=merit)
    order = orders.least(best, lambda order: REAL_FALL * merit(order) <= merit(best))
    return orders[order] if orders.meets(order) else orders[order]._replace(status=Status.TOL_NOT_MET)


def _merit(problem: SampledProblem, rom: Dense) -> float:
    """The error, plus what the parameters could gain by fitting noise: Schwarz's criterion (1978).

    Uneven weights make the samples count as fewer.
    """
    response = problem.response
    count = response.values[0].size / (response.weights**2).sum()
    share = problem.parameters(rom.order) * max(math.log(count), 2) / count
    return math.hypot(problem.error(rom), problem.noise(rom) * share**0.5)


def _orders(problem: SampledProblem, goal: float, settings: Settings) -> Orders:
    """The searches of each order, which share what they need of the samples."""
    response = with_fewer_inputs(problem.response)
    rule, eras = PanelRule(response), realisations(response, problem.criterion.integrations)
    decades = -math.log10(response.times[response.times > 0][0])
    reals = spread(response, 1 + int(HINTS_PER_DECADE * decades)).poles

    def search(order: int) -> Outcome:
        descent = Descent(problem, order, lambda _: rule)
        realised = [era.modes(min(era.rank, 3 * order)).poles for era in eras if era.rank]
        descent.expect(hints := descent.limited(np.concatenate([reals, *realised])))
        found = Search(descent, order, hints, settings.seed)
        found.start(descent.start(spread(response, order)), lambda: descent.start(eras[0].modes(order)))
        found.hop(settings.effort, goal, problem.progress)
        if (outcome := local.polished(problem, descent, found)) is None:
            raise ValueError(f"reduce found no model of order {order} for these samples. Try a lower order.")
        return _held(problem, outcome)

    return Orders(search, problem.error, goal)


def _held(problem: SampledProblem, outcome: Outcome) -> Outcome:
    """`outcome`, or if its model swings between the samples, the nearby minimum of one that is held there."""
    if problem.error(outcome.rom) <= EXACT_ERROR:
        return outcome._replace(status=Status.EXACT)
    response = held(problem.response, problem.fitted(outcome.rom)[0])
    if response is None:
        return outcome
    descent = Descent(problem, outcome.rom.order, lambda _: PanelRule(with_fewer_inputs(response)))
    fit = descent.descend(descent.modes(outcome.rom), POLISH, local.POLISH_STEPS)
    if fit is None:
        return outcome
    rom = descent.rom(fit)
    return Outcome(rom, fit.status, outcome.steps + descent.steps, (*outcome.history, problem.error(rom)))

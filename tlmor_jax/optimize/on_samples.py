"""`reduce` and `minimize` on samples.

The search is the same as for a model. There are no lower bounds, and the order stops rising at the noise.
"""

import math
from functools import partial

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EXACT_ERROR, POLISH_TOLERANCE
from tlmor_jax.kernel.status import Status
from tlmor_jax.optimize import local
from tlmor_jax.optimize.hopping import BasinHopping
from tlmor_jax.optimize.lower_orders import as_regularised, best_up_to
from tlmor_jax.optimize.newton.descent import Descent, with_fewer_inputs
from tlmor_jax.optimize.newton.modes import Modes
from tlmor_jax.optimize.newton.steps import STEPS_PER_CALL
from tlmor_jax.optimize.orders import Orders, Settings
from tlmor_jax.optimize.sample_panels import PanelRule
from tlmor_jax.optimize.sample_starts import hinted_poles, realisations, spread
from tlmor_jax.problem.request import Outcome
from tlmor_jax.problem.sampled_problem import SampledProblem
from tlmor_jax.responses.sampled.between import MAX_OVERSHOOT, Between

MAX_SEARCH_NODES = 3000
"""The most nodes that a search begins with. That number fits into the smallest compiled program."""

MAX_POLISH_WORK = 2e7
"""The last descent ends when its steps times its nodes reach this product, after some tens of seconds."""

NEAR_NOISE_FACTOR = 3.0
"""An error within this factor of the estimated noise may be noise too, of a kind that the estimate misses:
drift, or the steps of a rounded value."""

DRIFT_GAIN_PER_STATE = 0.015
"""Near the noise, each further state can take up to this fraction off the error just by following drift."""

MAX_FRUITLESS_SAMPLE_ORDERS = 2
"""The search for an order gives up after this number of higher orders in a row that gain no more than fitting
noise would."""


def descend(problem: SampledProblem, start: Dense, max_steps: int) -> Outcome:
    """The local minimum that `start` leads to, regularised if it overshoots between the samples.

    If `start` has a smaller error and does not overshoot, the outcome holds `start` itself.
    """
    outcome = _regularised(problem, local.descend(problem, start, max_steps, PanelRule))
    start_is_better = problem.allows(start) and problem.error(start) < problem.error(outcome.rom)
    if start_is_better and _between(problem, start).overshoot <= MAX_OVERSHOOT:
        return outcome._replace(rom=start, unregularised_error=None, notes=())
    return outcome


def best_of_order(problem: SampledProblem, order: int, settings: Settings) -> Outcome:
    """The best model of at most this order, or the smallest one that is exact."""
    orders = Orders(_OrderSearch(problem, settings, EXACT_ERROR), problem.error_of, EXACT_ERROR)
    if orders.meets(order):
        return orders[orders.least(order, orders.meets)]
    return best_up_to(problem, orders, order)


def least_order(problem: SampledProblem, tol: float, limit: int, settings: Settings) -> Outcome:
    """The model of the least order, up to `limit`, that is found to meet `tol` without fitting noise.

    If there is none, the result is the model of the order at which the error stops falling.
    """
    orders = Orders(
        _OrderSearch(problem, settings, tol), problem.error_of, tol, partial(_noise_ratio, problem)
    )
    best = orders.climb(1, min(limit, problem.highest_order), MAX_FRUITLESS_SAMPLE_ORDERS)
    if orders.meets(best):
        return orders[orders.least(best, orders.meets)]
    order = orders.least(best, lambda order: not orders.falls(order, best))
    if orders.meets(order):
        return orders[order]
    return orders[order]._replace(status=Status.TOL_NOT_MET)


def _noise_ratio(problem: SampledProblem, rom: Dense, order: int) -> float:
    """The factor by which a model of a higher `order` may cut the error of `rom` by fitting noise alone.

    It follows the Bayesian information criterion (Schwarz, 1978), in which uneven weights make the samples
    count as fewer. The criterion applies in full once the error is near the noise, and hardly at all while
    the residual is smooth.
    """
    response = problem.response
    few_parameters = problem.parameters(rom.order)
    more_parameters = problem.parameters(order)
    values = response.values.size
    effective_values = response.values[0].size / (response.weights**2).sum()
    penalty = (more_parameters - few_parameters) * max(math.log(effective_values), 2) / effective_values
    log_gain = penalty + math.log((values - few_parameters) / (values - more_parameters))
    nearness = min(NEAR_NOISE_FACTOR * problem.noise(rom) / problem.error(rom), 1) ** 2
    return math.exp(-nearness * (log_gain / 2 + DRIFT_GAIN_PER_STATE * (order - rom.order)))


class _OrderSearch:
    """A function from an order to its best model, or to the first model whose error meets the `goal`.

    The searches of all orders share one integration rule, and the eigensystem realisations of the samples.
    """

    def __init__(self, problem: SampledProblem, settings: Settings, goal: float) -> None:
        self._problem, self._settings, self._goal = problem, settings, goal
        self._response = with_fewer_inputs(problem.response)
        self._rule = PanelRule(self._response)
        self._eras = realisations(self._response, problem.criterion)

    def __call__(self, order: int) -> Outcome:
        problem = self._problem
        last_descent = Descent(problem, order, lambda _: self._rule)
        hints = last_descent.limited(hinted_poles(self._response, self._eras, order))
        descent = Descent(problem, order, lambda _: self._search_rule(hints))
        search = BasinHopping(descent, order, hints, self._settings.seed)
        spread_start = descent.start(spread(self._response, order))
        search.start(spread_start, lambda: descent.start(self._eras[0].modes(order)))
        search.hop(self._settings.effort, self._goal, problem.progress)
        max_steps = _max_polish_steps(self._rule, search.best.modes) if search.best else 0
        outcome = local.polished(problem, last_descent, search, max_steps)
        if outcome is None:
            raise ValueError(f"reduce found no model of order {order} for these samples. Try a lower order.")
        return _regularised(problem, outcome)

    def _search_rule(self, poles: np.ndarray) -> PanelRule:
        """A rule that resolves `poles`. If that takes too many nodes, it uses only some of the samples."""
        rule = self._rule
        if rule.nodes_for(poles) > MAX_SEARCH_NODES:
            rule = PanelRule(self._response.thinned(MAX_SEARCH_NODES))
        return rule.refined(poles, insist=True)


def _max_polish_steps(rule: PanelRule, modes: Modes) -> int:
    """The limit on the steps of a last descent from `modes`. It is lower if `rule` needs many nodes."""
    affordable = MAX_POLISH_WORK / rule.nodes_for(modes.poles)
    return int(np.clip(affordable, 2 * STEPS_PER_CALL, local.POLISH_STEPS))


def _between(problem: SampledProblem, rom: Dense) -> Between:
    """What the response of `rom` does between the samples, such as its `overshoot` there."""
    return Between(problem.response, problem.fitted(rom)[0])


def _regularised(problem: SampledProblem, outcome: Outcome) -> Outcome:
    """`outcome`, or a nearby model if that of `outcome` overshoots between the samples without need.

    The nearby model is fitted to the samples together with light pseudo-samples in the gaps. It is kept only
    if it overshoots much less.
    """
    if problem.error(outcome.rom) <= EXACT_ERROR:
        outcome = outcome._replace(status=Status.EXACT)
        if problem.allows(outcome.rom._replace(A=2 * outcome.rom.A)):  # no pole is near the grid's limits
            return outcome
    before = _between(problem, outcome.rom)
    if before.overshoot <= MAX_OVERSHOOT:
        return outcome
    rule = PanelRule(with_fewer_inputs(before.with_pseudo_samples()))
    descent = Descent(problem, outcome.rom.order, lambda _: rule)
    modes = descent.modes(outcome.rom)
    fit = descent.descend(modes, POLISH_TOLERANCE, _max_polish_steps(rule, modes))
    if fit is None:
        return outcome
    rom = descent.rom(fit)
    if not before.is_cured_by(_between(problem, rom)):
        return outcome
    cured = Outcome(rom, fit.status, outcome.steps + descent.steps, (*outcome.history, problem.error(rom)))
    return as_regularised(cured, problem.error(outcome.rom))

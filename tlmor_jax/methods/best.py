"""The best model of a given order, and the least order that meets a tolerance."""

import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.measures.bounds import quick_bounds, tight_bound
from tlmor_jax.methods.irka import iterate
from tlmor_jax.methods.newton import POLISH, descent_on, outcome_of
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.result import Status
from tlmor_jax.methods.truncations import EXACT_ERROR, USUAL_GAIN, ranks, truncated, truncation
from tlmor_jax.search.hopping import Search

POLISH_STEPS = 1000

TIE = 1e-9
"""Two measured errors this close, relatively, are the same."""

ORDER_CLASS = 4
"""In the search for an order, programs are compiled for multiples of this, so that few are needed."""

FRUITLESS_ORDERS = 4
"""The search for an order gives up when this many higher ones in a row gain less than 1 %."""


class Settings(NamedTuple):
    """How to search."""

    effort: float
    seed: int
    free_constant: bool  # the bound must hold for models that may add any constant to their response


def _bounds(problem: Problem, settings: Settings) -> np.ndarray:
    """The relative errors that no model of order 0, 1, … gets below. A constant counts as further states."""
    _, B, C = problem.response.model
    bounds = quick_bounds(problem.response, problem.compression_error)
    return np.r_[bounds[settings.free_constant * min(B.shape[1], len(C)) :], 0]


def best_of_order(problem: Problem, order: int, settings: Settings) -> Outcome:
    """The best model of this order, with a bound on any other."""
    outcome, bounds = _search(problem, order, settings), _bounds(problem, settings)
    return outcome._replace(lower_bound=float(bounds[min(len(outcome.rom[0]), len(bounds) - 1)]))


def _search(problem: Problem, order: int, settings: Settings, goal: float | None = None) -> Outcome:
    """The best model of this order. With a `goal` for the relative error, the first minimum that meets it."""
    proxy, exact = problem.proxy, min(EXACT_ERROR, goal or EXACT_ERROR)
    classic = truncated(proxy, order, exact)
    classic = classic._replace(rom=problem.from_proxy(classic.rom))
    if classic.status == Status.EXACT and problem.allows(classic.rom):
        return classic
    problem.offer(classic, problem.error(classic.rom))
    descent = descent_on(problem, order if goal is None else -(-order // ORDER_CLASS) * ORDER_CLASS)
    starts = classic.rom, problem.from_proxy(iterate(proxy, truncation(proxy, order)).rom)

    problem.progress.stage, problem.progress.fraction = f"order {order}", 0.0
    hints = np.linalg.eigvals(truncation(proxy, 3 * order)[0]).astype(complex)
    search = Search(descent, order, hints, np.random.default_rng(settings.seed))
    search.history += [
        problem.error(rom) ** 2 for rom in starts if problem.allows(rom) and problem.error(rom) < 1
    ]
    for rom in starts:
        search.start(descent.modes(rom))
    while search.best and search.best.cost > (0.99 * (goal or 0)) ** 2 and search.spent() < settings.effort:
        problem.progress.fraction = search.spent() / settings.effort
        search.hop()

    outcomes = [Outcome(rom, Status.PRECISION_LIMIT, descent.steps) for rom in starts if problem.allows(rom)]
    if search.best:
        fit = descent.descend(search.best.modes, POLISH, POLISH_STEPS, history=search.history)
        outcomes.insert(0, outcome_of(problem, descent, fit or search.best, search.history))
    if not outcomes:
        raise ValueError(f"reduce found no stable model of order {order}. Try a smaller margin.")
    least = min(problem.error(outcome.rom) for outcome in outcomes)
    return next(outcome for outcome in outcomes if problem.error(outcome.rom) <= least * (1 + TIE))


def _first_guess(problem: Problem, goal: float, limit: int) -> int:
    """The order at which truncation, which is cheap, comes within the usual gain of the goal."""
    low, high = 0, min(limit, ranks(problem.proxy)[-1])
    while high - low > 1:
        middle = (low + high) // 2
        near = problem.error(problem.from_proxy(truncation(problem.proxy, middle))) <= USUAL_GAIN * goal
        low, high = (low, middle) if near else (middle, high)
    return high


def least_order(problem: Problem, tol: float, limit: int, settings: Settings) -> Outcome:
    """The model of the least order, up to `limit`, found to meet `tol`, and whether that is proven."""
    limit, bounds = min(limit, len(problem.proxy.response.A)), _bounds(problem, settings)
    impossible = min(int((bounds[1:] > tol).sum()), limit - 1)
    outcome = _least_found(problem, tol, impossible, limit, settings)
    order = len(outcome.rom[0])
    proven = outcome.status != Status.TOL_NOT_MET and (
        order - 1 <= impossible
        or tight_bound(problem.response, order - 1, problem.compression_error, settings.free_constant) > tol
    )
    return outcome._replace(lower_bound=float(bounds[min(order, len(bounds) - 1)]), least_order=proven)


def _least_found(problem: Problem, tol: float, impossible: int, limit: int, settings: Settings) -> Outcome:
    """The same among the orders above `impossible`."""
    goal = math.sqrt(max(tol**2 - problem.compression_error**2, 1e-300))
    tried: dict[int, Outcome] = {}

    def error(order: int) -> float:
        return problem.error(tried[order].rom)

    def meets(order: int) -> bool:
        tried[order] = _search(problem, order, settings, goal)
        return error(order) <= goal

    order, stride, fruitless, least = max(_first_guess(problem, goal, limit), impossible + 1), 1, 0, math.inf
    while not meets(order):
        fruitless, least = (0, error(order)) if error(order) < 0.99 * least else (fruitless + 1, least)
        if order == limit or fruitless == FRUITLESS_ORDERS or tried[order].status == Status.EXACT:
            return tried[min(tried, key=error)]._replace(status=Status.TOL_NOT_MET)
        order, stride = min(order + stride, limit), min(2 * stride, ORDER_CLASS)
    high = len(tried[order].rom[0])
    tried[high] = tried[order]
    low, stride = max((failed for failed in tried if failed < high), default=impossible), 1
    while high - low > 1:
        order = max(high - stride, (low + high) // 2)
        low, high = (low, order) if meets(order) else (order, high)
        stride *= 2
    return tried[high]

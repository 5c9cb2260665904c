"""The best model of a given order, and the least order that meets a tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.measures.bounds import quick_bounds, tight_bound
from tlmor_jax.methods.irka import MAX_STEPS, iterate
from tlmor_jax.methods.newton import POLISH, descent_on, outcome_of
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.result import Status
from tlmor_jax.methods.truncations import EXACT_ERROR, USUAL_GAIN, ranks, truncated, truncation
from tlmor_jax.newton.descent import Descent
from tlmor_jax.response.response import Response
from tlmor_jax.search.hopping import Search

POLISH_STEPS = 1000

TIE = 1e-9
"""Two measured errors this close, relatively, are the same."""

COARSE, CLEAR = 0.1, 3.0
"""The search is on a coarse model, whose error is the first times the square of truncation's. It is
repeated on a finer one unless the error that it reaches is the second times that."""

START_TOLERANCE = 1e-5
"""TL-IRKA has then settled on the fixed point whose minimum the descent is to find."""

MAX_STRIDE = 4
"""The search for an order goes up by at most this much at a time."""

FRUITLESS_ORDERS = 4
"""The search for an order gives up when this many higher ones in a row gain less than 1 %."""


class Settings(NamedTuple):
    """How to search."""

    effort: float
    seed: int
    free_constant: bool  # the bound must hold for models that may add any constant to their response


def _doubt(problem: Problem) -> float:
    """The relative error of the dense response that bounds are found from."""
    if problem.whole is problem.response:
        return problem.compression_error
    return problem.compression_error + problem.whole.error(problem.response.model) / problem.whole.norm


def _bounds(problem: Problem, settings: Settings) -> np.ndarray:
    """The relative errors that no model of order 0, 1, … gets below."""
    return quick_bounds(problem.response, _doubt(problem), settings.free_constant)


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
    problem.offer(classic, expected := problem.error(classic.rom))
    while True:
        coarse, left_out = problem.coarse(tol := COARSE * min(expected, 1) ** 2)
        descent = descent_on(problem, coarse, order)
        last = (
            descent
            if coarse is problem.whole
            else descent_on(problem, problem.whole, order, descent.is_sampled)
        )
        guide = proxy.coarse(tol)[0] if problem.step else coarse
        guide = guide if isinstance(guide, Response) else proxy.response
        fixed_point = iterate(proxy, guide, truncation(proxy, order), START_TOLERANCE, MAX_STEPS).rom
        starts = classic.rom, problem.from_proxy(fixed_point)
        search = _hop(problem, descent, order, starts, settings, goal)
        if not search.best or (expected := math.sqrt(search.best.cost)) >= CLEAR * left_out:
            break

    outcomes = [Outcome(rom, Status.PRECISION_LIMIT, descent.steps) for rom in starts if problem.allows(rom)]
    if search.best:
        problem.progress.stage = "polishing"
        last.steps = descent.steps
        fit = last.descend(search.best.modes, POLISH, POLISH_STEPS, history=search.history)
        best_so_far = np.minimum.accumulate(search.history).tolist()
        outcomes.insert(0, outcome_of(problem, last if fit else descent, fit or search.best, best_so_far))
    if not outcomes:
        raise ValueError(f"reduce found no stable model of order {order}. Try a smaller margin.")
    least = min(problem.error(outcome.rom) for outcome in outcomes)
    return next(outcome for outcome in outcomes if problem.error(outcome.rom) <= least * (1 + TIE))


def _hop(
    problem: Problem,
    descent: Descent,
    order: int,
    starts: Sequence[Dense],
    settings: Settings,
    goal: float | None,
) -> Search:
    """Descend from the starts, and hop from minimum to minimum."""
    problem.progress.stage, problem.progress.fraction = f"order {order}", 0.0
    hints = np.linalg.eigvals(truncation(problem.proxy, 3 * order)[0]).astype(complex)
    search = Search(descent, order, hints, np.random.default_rng(settings.seed))
    search.history += [
        problem.error(rom) ** 2 for rom in starts if problem.allows(rom) and problem.error(rom) < 1
    ]
    for rom in starts:
        search.start(descent.modes(rom))
    while search.best and search.best.cost > (0.99 * (goal or 0)) ** 2 and search.spent() < settings.effort:
        problem.progress.fraction = search.spent() / settings.effort
        search.hop()
    return search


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
        or tight_bound(problem.response, order - 1, _doubt(problem), settings.free_constant) > tol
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
        order, stride = min(order + stride, limit), min(2 * stride, MAX_STRIDE)
    high = len(tried[order].rom[0])
    tried[high] = tried[order]
    low, stride = max((failed for failed in tried if failed < high), default=impossible), 1
    while high - low > 1:
        order = max(high - stride, (low + high) // 2)
        low, high = (low, order) if meets(order) else (order, high)
        stride *= 2
    return tried[high]

"""A problem's balanced truncations, and the test for a response that needs fewer states than asked."""

import math

from tlmor_jax.driver.problem import Outcome, Problem
from tlmor_jax.driver.result import Status
from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.kernel.balancing import truncate

ROUNDING_CUTS = 1e-12, 1e-13, 1e-14, 1e-15
"""Singular values below one of these, relative to the largest, may be rounding. The model decides which."""

EXACT_ERROR = 1e-10
"""A model is called exact if its relative error is below this and the next singular value is rounding."""

USUAL_GAIN = 3.0
"""The optimum is commonly this many times better than truncation, which so tells what to expect."""


def ranks(problem: Problem) -> list[int]:
    """The orders at which the singular values fall to rounding, from the least up."""
    sigma = problem.balanced.sigma
    return sorted({max(1, int((sigma > cut * sigma[0]).sum())) for cut in ROUNDING_CUTS})


def exact_model(problem: Problem, order: int, within: float = EXACT_ERROR) -> Outcome | None:
    """The smallest model that has the whole response, if its order is at most `order`."""
    for rank in ranks(problem):
        if rank <= order and problem.error(rom := truncation(problem, rank)) <= within:
            return Outcome(rom, Status.EXACT)
    whole = problem.normalised()
    return Outcome(whole, Status.EXACT) if len(whole[0]) <= order else None


def truncation(problem: Problem, order: int) -> Dense:
    """The balanced truncation of this order, or of the highest one that rounding leaves."""
    return truncate(problem.balanced, min(order, ranks(problem)[-1]))


def truncated(problem: Problem, order: int, exact_within: float = EXACT_ERROR) -> Outcome:
    """The balanced truncation of this order, or a lower one if that is exact or rounding has spoilt this."""
    if exact := exact_model(problem, order, exact_within):
        return exact
    orders = [order, *(rank for rank in ranks(problem) if rank < order)]
    rom = min((truncation(problem, rank) for rank in orders), key=problem.error)
    while not math.isfinite(problem.error(rom)) and len(rom[0]) > 1:
        rom = truncation(problem, len(rom[0]) - 1)
    return Outcome(rom, Status.TRUNCATED if len(rom[0]) == order else Status.PRECISION_LIMIT)

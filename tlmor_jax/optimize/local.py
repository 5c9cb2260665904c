"""The Newton descent as a method: from a problem to its descent, and from a fit back to an outcome."""

import math

import numpy as np

from tlmor_jax.driver.problem import Problem
from tlmor_jax.driver.request import Outcome
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import POLISH, ROUNDING_CUTS
from tlmor_jax.kernel.status import Status
from tlmor_jax.optimize.newton.descent import Descent, Fit
from tlmor_jax.optimize.realisations import cascade_form

CANCELLING = 100.0
"""Modes this much larger than their sum are returned in a basis where they do not cancel."""


def descent_on(problem: Problem, order: int, sampled: bool = True) -> Descent:
    """The descent among models of up to this order. It offers each improvement to the problem."""

    def improved(rom: Dense, cost: float, steps: int) -> None:
        problem.offer(Outcome(rom, Status.INTERRUPTED, steps), math.sqrt(cost))

    return Descent(problem.response, order, problem.max_growth, problem.criterion, improved, sampled)


def outcome_of(problem: Problem, descent: Descent, fit: Fit, history: list[float]) -> Outcome:
    """The fit as a method returns it, given the costs on the way to it."""
    rom, status = descent.rom(fit), fit.status
    if abs(fit.found.C).max() > CANCELLING:
        cascade = cascade_form(rom, problem.time, tolerance=1e-3 * math.sqrt(fit.cost))
        rom = cascade if problem.allows(cascade) else rom
    if status != Status.CONVERGED and problem.error(rom) <= ROUNDING_CUTS[0]:
        status = Status.EXACT
    return Outcome(rom, status, descent.steps, tuple(np.sqrt(history).tolist()))


def descend(problem: Problem, start: Dense, max_steps: int) -> Outcome:
    """The local minimum that `start` leads to, or `start` itself if that is better."""
    before = problem.error(start) if problem.allows(start) else math.inf
    if before <= ROUNDING_CUTS[0]:
        return Outcome(start, Status.EXACT)
    problem.offer(Outcome(start, Status.INTERRUPTED), before)
    descent, history = (
        descent_on(problem, start.order),
        [before**2] if before < 1e150 else [],
    )
    fit = descent.descend(descent.modes(start), POLISH, max_steps, history=history)
    if fit is None:
        if before == math.inf:
            raise ValueError("The poles of init are too fast, or too alike, to descend from. Use reduce.")
        return Outcome(start, Status.POLE_RAN_OFF, descent.steps)
    outcome = outcome_of(problem, descent, fit, history)
    after = problem.error(outcome.rom)
    if after <= before:
        return outcome
    # Either the start was the minimum already, or its modes could not be told apart.
    return outcome._replace(
        rom=start, status=outcome.status if after <= before * (1 + 1e-6) else Status.PRECISION_LIMIT
    )

"""The warning of a structure that costs much. It blames the full model only if no setting is the cause."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from tlmor_jax.kernel.rounding import EPSILON, STABILITY_GUARD
from tlmor_jax.problem.pole_bounds import LEAST_DECAY
from tlmor_jax.problem.problem import Problem
from tlmor_jax.structures.interface import Free, Relaxation, Structure

COSTLY_STRUCTURE_RATIO = 10.0
"""The user is warned if the structure multiplies the error by more than this factor."""

COSTLY_STRUCTURE_ERROR = 1e-2
"""There is no warning of a costly structure unless the relative error is above this."""

SAMPLES_OBJECTION_RATIO = 1.5
"""Warn that samples lack the structure only if it multiplies the error by this factor. Samples are judged by
their free fit, whose course between the samples is weak evidence."""

CAUSE_RATIO = 1.5
"""A restriction is named as a cause if it multiplies the error by more than this factor."""

UNKNOWN_D = (
    "This takes D as zero, as samples of an impulse response do not show it. If there is a feedthrough, give "
    "samples of the step response."
)
"""What is added to an objection that a feedthrough would lift."""


def remark(
    structure: Structure,
    problem: Problem,
    free: Free,
    error: float,
    least_error: Callable[[Structure], float],
) -> str | None:
    """Why the structure's best model has this relative `error`, or None if that needs no warning.

    Each restriction beside the structure is tried as the cause. `least_error` searches without it.
    """
    complaint = _complaint(structure, problem, free, error)
    if complaint is None:
        return None
    free_error = problem.error(free.model)
    text = f"{complaint} The relative error is {error:.2e} with the structure and {free_error:.2e} without."
    if _complaint(structure, problem, free, 0.0):  # no smaller error would clear the full model
        return text
    for relaxed, cause, remedy in _relaxations(structure, problem, free):
        lower = least_error(relaxed)
        if error > CAUSE_RATIO * lower:
            finding = f"{cause}. That raises the relative error from {lower:.1e} to {error:.1e}. {remedy}."
            if _complaint(structure, problem, free, lower) is None:
                return finding
            text += f" {finding}"
    return text


def _complaint(structure: Structure, problem: Problem, free: Free, error: float) -> str | None:
    """What this error would say against the full model if the structure were its only cause, or None."""
    free_error = problem.error(free.model)
    response = problem.at_all_times(free.model)  # for samples, the response of the free fit
    is_model = response is problem.response
    if is_model or error > SAMPLES_OBJECTION_RATIO * free_error:
        objection = structure.objection(response, free)
        if objection:
            complaint = f"fom is not {structure.predicate}: {objection}."
            is_D_known = is_model or problem.criterion.fits_feedthrough
            with_large_D = free._replace(D=np.eye(*free.D.shape) / EPSILON)
            if is_D_known or structure.objection(response, with_large_D):
                return complaint
            return f"{complaint} {UNKNOWN_D}"
    if error > max(COSTLY_STRUCTURE_RATIO * free_error, COSTLY_STRUCTURE_ERROR):
        return f"Either fom is not {structure.predicate}, or the order is too low."
    return None


def _relaxations(structure: Structure, problem: Problem, free: Free) -> Iterator[Relaxation]:
    """The structure without each of its restrictions in turn: the decay of its poles, and then its own."""
    margin = problem.margin or 0.0
    barely_stable = dataclasses.replace(structure, decay=STABILITY_GUARD)
    demand = "must keep its structure even with its poles moved right"
    if problem.time.cut and margin < LEAST_DECAY:
        cause = f"On an infinite horizon the model {demand} a little"
        yield Relaxation(barely_stable, cause, "Give a finite horizon")
    elif margin:
        cause = f"With margin={margin / problem.criterion.time_unit:g} the model {demand} by that much"
        yield Relaxation(barely_stable, cause, "Choose a smaller margin")
    yield from structure.relaxations(free)

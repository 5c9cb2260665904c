"""What happens around every method: compress, run, measure what came out, and warn."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, ParamSpec

import numpy as np

from tlmor_jax.checks import as_number
from tlmor_jax.compression.dense_model import DenseModel
from tlmor_jax.conditions.wilson import Optimality
from tlmor_jax.methods.assessment import conditions_if_any
from tlmor_jax.methods.problem import Outcome, Problem
from tlmor_jax.methods.progress import Progress
from tlmor_jax.methods.result import Interrupted, Result, Status
from tlmor_jax.methods.truncations import EXACT_ERROR, USUAL_GAIN, truncation
from tlmor_jax.programs import Task, run
from tlmor_jax.response.response import Response
from tlmor_jax.runtime import ConvergenceWarning, numerics
from tlmor_jax.system import LTI, with_dynamics


class Job(NamedTuple):
    """A call to a method, with its arguments checked and no work done yet."""

    method: str
    fom: LTI
    order: int
    horizon: float
    body: Callable[[Problem], Task[Outcome]]
    margin: float | None = None  # the decay rate that every pole must have, or None if poles are free
    tol: float | None = None  # the relative error sought, where `order` is only a limit
    case: int = 0  # its place in a batch


P = ParamSpec("P")

JOBS: dict[Callable[..., Result], Callable[..., Job]] = {}
"""For each public method, the function that checks its arguments."""


class Report(NamedTuple):
    """A result, and what the user must be warned of."""

    result: Result
    warnings: list[str]


def checked_margin(stable: bool, margin: float) -> float | None:
    """A job's margin, from the user's two arguments."""
    if stable not in (True, False):
        raise ValueError(f"stable must be True or False, but it is {stable!r}.")
    value = as_number("margin", margin)
    if not 0 <= value < math.inf:
        raise ValueError(f"margin must be zero or positive, and finite, but it is {value}.")
    if value and not stable:
        raise ValueError("margin is a bound on stable poles. Pass stable=True with it.")
    return value if stable else None


def _problem(job: Job, surrogate: DenseModel, progress: Progress) -> Problem:
    """The job's problem, compressed closely enough for the error that is to be expected."""
    while True:
        problem = Problem(surrogate, job.horizon, job.margin, progress)
        if not surrogate.is_compressed or problem.response.is_zero:
            return problem
        if not surrogate.tighten((job.tol or problem.error(truncation(problem, job.order))) / USUAL_GAIN):
            return problem


def perform(job: Job, progress: Progress) -> Task[Report]:
    """Do the job. If its error turns out too small for the compression, compress closer and do it again."""
    surrogate = DenseModel(job.fom, job.horizon, "fom")
    problems: list[Problem] = []
    try:
        while True:
            problems.append(problem := _problem(job, surrogate, progress))
            if problem.response.is_zero:
                return _report(_zero_result(job, problem), surrogate)
            problem.best = yield from job.body(problem)
            progress.stage = "measuring"
            if not surrogate.tighten(problem.error(problem.best.rom)):
                return _report(_result(job, problem, problem.best), surrogate)
    except KeyboardInterrupt:
        found = [(problem, problem.best) for problem in problems if problem.best]
        if not found:
            raise
        problem, best = min(found, key=lambda entry: entry[0].error(entry[1].rom))
        raise Interrupted(_result(job, problem, best._replace(status=Status.INTERRUPTED))) from None


def _zero_result(job: Job, problem: Problem) -> Result:
    fom = job.fom
    pole = -(job.margin or 0) - 1 / problem.time_unit
    rom = with_dynamics(fom, pole, np.zeros((1, fom.inputs)), np.zeros((fom.outputs, 1)))
    measured = rom, job.horizon, 0.0, 0.0, Optimality(0.0, 0.0, 0.0), problem.compression_error
    return Result(*measured, Status.ZERO_RESPONSE, 0, np.zeros(1), job.method, None)


def _result(job: Job, problem: Problem, outcome: Outcome) -> Result:
    relative = math.hypot(problem.error(outcome.rom), problem.compression_error)
    if not math.isfinite(relative):
        raise ValueError(
            f"{job.method} found no model of order {len(outcome.rom[0])} with a finite error on this "
            "horizon. Try another order, or use reduce."
        )
    conditions = conditions_if_any(problem.response, Response(problem.with_full_norm(outcome.rom), 1.0))
    inexact = outcome.status == Status.EXACT and problem.compression_error > EXACT_ERROR
    sigma = outcome.singular_values
    with np.errstate(over="ignore"):  # they square the response, so they may be inf where it is not
        sigma = None if sigma is None else sigma * problem.gain * problem.time_unit
    return Result(
        rom=with_dynamics(job.fom, *problem.to_user(outcome.rom)),
        error=relative * problem.gain * math.sqrt(problem.time_unit),
        relative_error=relative,
        status=Status.PRECISION_LIMIT if inexact else outcome.status,
        steps=outcome.steps,
        history=np.array(outcome.history or [relative]),
        method=job.method,
        horizon=job.horizon,
        optimality=conditions,
        compression_error=problem.compression_error,
        singular_values=sigma,
    )


def _report(result: Result, surrogate: DenseModel) -> Report:
    messages = []
    if not result.converged or result.status == Status.ZERO_RESPONSE:
        messages.append(
            f"{result.method}: {result.status.message} "
            f"(order {result.rom.order}, relative error {result.relative_error:.3e})."
        )
    if doubt := surrogate.doubt(result.relative_error):
        messages.append(doubt)
    return Report(result, messages)


def deliver(report: Report) -> Result:
    """Issue the report's warnings at the user's call, and hand over its result."""
    for message in report.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return report.result


def method(make_job: Callable[P, Job]) -> Callable[P, Result]:
    """The public function that does at once the job which `make_job` describes. `batch` reads `JOBS`."""

    @functools.wraps(make_job)
    def execute(*arguments: P.args, **keywords: P.kwargs) -> Result:
        job = make_job(*arguments, **keywords)
        with numerics(), Progress() as progress:
            report = run(perform(job, progress))
        return deliver(report)

    vars(execute)["__signature__"] = inspect.signature(make_job).replace(return_annotation=Result)
    JOBS[execute] = make_job
    return execute

"""What happens around every ordinary call of a method: compress, run, measure what came out, and warn."""

import contextlib
import contextvars
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlmor_jax.analysis.conditions.wilson import Optimality
from tlmor_jax.compression.dense_model import PART_ORDER, DenseModel
from tlmor_jax.compression.step_model import StepModel, dense_model
from tlmor_jax.driver.problem import Outcome, Problem, StepProblem
from tlmor_jax.driver.result import Interrupted, Result, Status, raw, replaced
from tlmor_jax.driver.truncations import EXACT_ERROR, USUAL_GAIN, truncation
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.models.dense_form import proper_model, with_higher_terms
from tlmor_jax.models.lti import LTI
from tlmor_jax.runtime import ConvergenceWarning
from tlmor_jax.runtime.arguments import as_number
from tlmor_jax.runtime.progress import Progress
from tlmor_jax.runtime.settings import numerics
from tlmor_jax.runtime.tracing import is_traced

batch_progress: contextvars.ContextVar[Progress | None] = contextvars.ContextVar(
    "batch_progress", default=None
)
"""Set while a case of a batch runs. The batch then shows the progress, and issues the warnings."""


PART_FACTOR = 12
"""A part with this many times the reduced model's states holds the modes that compete for a place in it."""


class Request(NamedTuple):
    """The checked arguments that all methods share."""

    method: str
    fom: LTI
    order: int
    horizon: Matrix
    margin: float | None = None  # the decay rate that every pole must have, or None if poles are free
    match: str = "impulse"
    tol: float | None = None  # the relative error sought, where `order` is only a limit

    @property
    def is_traced(self) -> bool:
        return is_traced(self.fom, self.horizon)

    @property
    def part(self) -> int:
        """The states of the part that is searched on, where there are too many modes to compress."""
        return min(PART_FACTOR * self.order, PART_ORDER) if self.tol is None else PART_ORDER // 2

    @property
    def decay(self) -> float | None:
        """`margin` in the kernel's unit of time."""
        return None if self.margin is None else self.margin * (self.fom.dt or 1.0)


def checked_margin(stable: bool, margin: float) -> float | None:
    """A request's margin, from the user's two arguments."""
    if stable not in (True, False):
        raise ValueError(f"stable must be True or False, but it is {stable!r}.")
    value = as_number("margin", margin)
    if not 0 <= value < math.inf:
        raise ValueError(f"margin must be zero or positive, and finite, but it is {value}.")
    if value and not stable:
        raise ValueError("margin is a bound on stable poles. Pass stable=True with it.")
    return value if stable else None


def _problem(request: Request, dense: DenseModel | StepModel, progress: Progress) -> Problem:
    """The request's problem, compressed closely enough for the error that is to be expected."""
    while True:
        if isinstance(dense, StepModel):
            problem: Problem = StepProblem(dense, request.decay, progress)
        else:
            problem = Problem(dense.model, dense.time, request.decay, dense.error, progress, dense.modes)
        if problem.is_constant or not dense.is_compressed:
            return problem
        expected = request.tol or problem.error(problem.from_proxy(truncation(problem.proxy, request.order)))
        if not dense.tighten(expected / USUAL_GAIN):
            return problem


def solve(request: Request, algorithm: Callable[[Problem], Outcome]) -> Result:
    """Run the algorithm. If its error turns out too small for the compression, compress closer and repeat."""
    problems: list[Problem] = []
    shared = batch_progress.get()
    with numerics(), contextlib.nullcontext(shared) if shared else Progress() as progress:
        try:
            dense = dense_model(request.fom, request.horizon, "fom", request.match, request.part)
            while True:
                problems.append(problem := _problem(request, dense, progress))
                if problem.is_constant:
                    return _constant_result(request, problem, dense)
                outcome = problem.best.outcome = algorithm(problem)
                progress.stage = "measuring"
                if not dense.tighten(problem.error(outcome.rom)):
                    return _result(request, problem, outcome, dense)
        except KeyboardInterrupt:
            found = [(problem, problem.best.outcome) for problem in problems if problem.best.outcome]
            if not found or shared:
                raise
            problem, best = min(found, key=lambda entry: entry[0].error(entry[1].rom))
            raise Interrupted(
                _result(request, problem, best._replace(status=Status.INTERRUPTED), dense)
            ) from None


def _constant_result(request: Request, problem: Problem, dense: DenseModel | StepModel) -> Result:
    """For a model that is no more than its feedthrough."""
    fom, pole = request.fom, problem.time.poles(-(problem.margin or 0) - 1) / problem.time_unit
    rom = proper_model(
        request.fom, (np.full((1, 1), pole), np.zeros((1, fom.inputs)), np.zeros((fom.outputs, 1))), dense.D
    )
    doubt = dense.doubt(0.0)
    measured = rom, request.horizon, 0.0, 0.0, Optimality(0.0, 0.0, 0.0), problem.compression_error
    status = Status.COMPRESSION_FAILED if doubt else Status.ZERO_RESPONSE
    return Result(*measured, status, 0, np.zeros(1), request.method, None, match=request.match, doubt=doubt)


def _result(request: Request, problem: Problem, outcome: Outcome, dense: DenseModel | StepModel) -> Result:
    rom, status, sigma = outcome.rom, outcome.status, outcome.singular_values
    relative = math.hypot(problem.error(rom), problem.compression_error)
    if not math.isfinite(relative):
        raise ValueError(
            f"{request.method} found no model of order {len(rom[0])} with a finite error on this "
            "horizon. Try another order, or use reduce."
        )
    doubt = dense.doubt(relative)
    if status == Status.EXACT and (problem.compression_error > EXACT_ERROR or dense.modes):
        status = Status.PRECISION_LIMIT
    elif doubt and status not in (Status.INTERRUPTED, Status.TOL_NOT_MET):
        status = Status.COMPRESSION_FAILED
    with np.errstate(over="ignore"):  # they square the response, so they may be inf where it is not
        sigma = None if sigma is None else sigma * problem.gain * problem.time_unit
    D = problem.feedthrough(rom) * problem.gain if isinstance(problem, StepProblem) else dense.D
    return Result(
        rom=proper_model(request.fom, problem.to_user(rom), D),
        error=relative
        * float(problem.gain * problem.whole.norm / problem.response.norm)
        * problem.time_unit**0.5,
        relative_error=relative,
        lower_bound=outcome.lower_bound,
        least_order=outcome.least_order,
        status=status,
        steps=outcome.steps,
        history=np.array(outcome.history or [relative]),
        method=request.method,
        match=request.match,
        horizon=request.horizon,
        optimality=problem.conditions(rom),
        compression_error=problem.compression_error,
        doubt=doubt,
        remark=problem.remark(),
        singular_values=sigma,
    )


def warn_of(result: Result, stacklevel: int) -> None:
    """Issue the warnings that a result calls for."""
    if result.remark:
        warnings.warn(result.remark, stacklevel=stacklevel + 1)
    if not result.converged or result.status == Status.ZERO_RESPONSE:
        message = f"{result.method}: {result.status.message} "
        message += f"(order {result._order()}, relative error {result.relative_error:.3e})."
        warnings.warn(
            f"{message} {result.doubt or ''}".strip(), ConvergenceWarning, stacklevel=stacklevel + 1
        )


def delivered(
    fom: LTI, compute: Callable[[], Result], restore: Callable[[Result], Result] | None = None
) -> Result:
    """What a public method returns: the result of `compute`, in the user's terms and with its warnings."""

    def finished(result: Result) -> Result:
        result = restore(result) if restore else result
        fields = raw(result)
        rom, x0 = with_higher_terms(fields["rom"], fom), fields["x0"]
        if x0 is not None and rom.order > len(x0):
            x0 = np.concatenate([x0, np.zeros((rom.order - len(x0), *x0.shape[1:]))])
        return replaced(result, rom=rom, x0=x0)

    with numerics():
        try:
            result = finished(compute())
        except Interrupted as interrupt:
            raise Interrupted(finished(interrupt.result)) from None
    if not batch_progress.get() and isinstance(vars(result)["status"], Status):
        warn_of(result, stacklevel=3)
    return result

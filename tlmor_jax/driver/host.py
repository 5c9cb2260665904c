"""The run of a method that is not traced: find the response, run the algorithm, and measure its model."""

import contextlib
import math

import numpy as np

from tlmor_jax.driver.algorithm import Algorithm
from tlmor_jax.driver.fields import measured_fields
from tlmor_jax.driver.result import Interrupted, Result
from tlmor_jax.kernel.dense import zero_model
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.models.dense_form import proper_model
from tlmor_jax.models.full_model import known_feedthrough
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.ports import FewPorts, few_ports
from tlmor_jax.models.samples import Samples
from tlmor_jax.optimize.tl_bt import USUAL_GAIN_OVER_BT, truncation
from tlmor_jax.problem.model_problem import ModelProblem
from tlmor_jax.problem.monitor import batch_progress
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.request import Outcome, Request
from tlmor_jax.problem.sampled_problem import SampledProblem
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.responses.measurement import Measurement
from tlmor_jax.runtime.progress import Progress
from tlmor_jax.runtime.settings import numerics


def solve(request: Request, algorithm: Algorithm) -> tuple[Result, Problem]:
    """The algorithm's result, and the problem that it solved. Ctrl-C raises `Interrupted`."""
    of_batch = batch_progress.get()
    display = contextlib.nullcontext(of_batch) if of_batch else Progress()
    with numerics(), display as progress:
        request, ports = _without_surplus_ports(request)
        run = _HostRun(request, algorithm, progress)
        try:
            problem, outcome = run.solution()
            return _result(request, problem, outcome, ports), problem
        except KeyboardInterrupt:
            best = run.best_so_far()
            if best is None or of_batch:
                raise
            problem, outcome = best
            outcome = outcome._replace(status=Status.INTERRUPTED)
            raise Interrupted(_result(request, problem, outcome, ports)) from None


def _without_surplus_ports(request: Request) -> tuple[Request, FewPorts | None]:
    """The request without the inputs and outputs that its model has beyond the ranks of B and C.

    The second result maps a reduced model back to the user's ports. It is None if no port was dropped.
    """
    if isinstance(request.fom, Samples) or request.structure:  # a structure pairs each input with an output
        return request, None
    ports = few_ports(request.fom)
    if ports is None:
        return request, None
    init = None if request.init is None else ports.narrowed(request.init)
    return request._replace(fom=ports.narrow, init=init), ports


class _HostRun:
    """An algorithm at work on one request. It keeps each problem that it has begun, for Ctrl-C."""

    def __init__(self, request: Request, algorithm: Algorithm, progress: Progress) -> None:
        self._request, self._algorithm, self._progress = request, algorithm, progress
        self._begun: list[Problem] = []

    def solution(self) -> tuple[Problem, Outcome]:
        """The algorithm's outcome, and the problem that it is for.

        A large model's response is an approximation. If the error that the algorithm reaches is too small to
        be measured against it, the response is refined and the algorithm runs again.
        """
        if isinstance(self._request.fom, Samples):
            sampled = SampledProblem.of(self._request.fom, self._request, self._progress)
            return sampled, self._outcome(sampled)
        response, problem = self._first_problem()
        while True:
            outcome = self._outcome(problem)
            reached = 1.0 if problem.is_constant else problem.error_of(outcome)
            finer = response.refined(reached)
            if finer is response:
                return problem, outcome
            response, problem = finer, self._problem_of(finer)

    def best_so_far(self) -> tuple[Problem, Outcome] | None:
        """The outcome with the least error among those found so far, with its problem."""
        found = [(problem, problem.monitor.best) for problem in self._begun if problem.monitor.best]
        return min(found, key=lambda pair: pair[0].error_of(pair[1]), default=None)

    def _first_problem(self) -> tuple[ModelResponse, ModelProblem]:
        """The full model's response, refined for the error that is to be expected, and its problem."""
        request = self._request
        response = self._algorithm.find_response(request.model, request.horizon, request.criterion, "fom")
        problem = self._problem_of(response)
        while not response.is_final:
            finer = response.refined(_expected_error(request, problem))
            if finer is response:
                break
            response, problem = finer, self._problem_of(finer)
        return response, problem

    def _problem_of(self, response: ModelResponse) -> ModelProblem:
        """The request's problem for a response in the user's units."""
        request = self._request
        return ModelProblem.of(response, request.criterion, request.decay, request.states, self._progress)

    def _outcome(self, problem: Problem) -> Outcome:
        """What the algorithm finds for one problem."""
        if problem.is_constant:
            return _outcome_without_dynamics(self._request, problem)
        self._begun.append(problem)
        outcome = self._algorithm.solver(problem, self._request.start(problem.criterion))
        problem.monitor.best = outcome
        self._progress.stage = "measuring"
        return outcome


def _expected_error(request: Request, problem: ModelProblem) -> float:
    """A cheap guess at the relative error that the algorithm will reach: a little below TL-BT's or `tol`."""
    if problem.is_constant:
        return 1.0
    if request.tol:
        return request.tol / USUAL_GAIN_OVER_BT
    truncated = problem.from_proxy(truncation(problem.proxy, request.order))
    return problem.error(truncated) / USUAL_GAIN_OVER_BT


def _outcome_without_dynamics(request: Request, problem: Problem) -> Outcome:
    """The outcome for a model that is no more than its feedthrough: one stable state that does nothing."""
    if request.structure:
        raise ValueError(
            "The response of fom is no more than a feedthrough on this horizon, so there are no dynamics "
            "to give a structure to."
        )
    pole = problem.time.poles(-(problem.margin or 0) - 1)
    return Outcome(zero_model(problem.response.inputs, problem.response.outputs, pole), Status.ZERO_RESPONSE)


def _measurement(request: Request, problem: Problem, outcome: Outcome) -> Measurement:
    """The error of the outcome's model, whatever the algorithm believes it to be."""
    distance = 0.0 if problem.is_constant else problem.error_of(outcome)
    if not math.isfinite(distance):
        raise ValueError(
            f"{request.method} found no model of order {outcome.rom.order} with a finite error on this "
            "horizon. Try another order, or use reduce."
        )
    if outcome.structured is None:
        return Measurement.of(distance, problem.response)
    # A structure sets the basis of its model, and that basis may be sensitive to rounding.
    model = problem.criterion.response_model(outcome.rom, outcome.structured.constant)
    return Measurement.of(distance, problem.response, DenseResponse.checked(model, problem.time, "rom"))


def _reduced_model(request: Request, problem: Problem, outcome: Outcome) -> LTI:
    """The outcome's model in the user's units, with its D."""
    if outcome.structured is not None:
        return proper_model(request.fom, outcome.structured.model, outcome.structured.D)
    D = known_feedthrough(request.fom)
    if not problem.is_constant:
        _, constant = problem.fitted(outcome.rom)
        D = problem.criterion.feedthrough(constant, D)
    return proper_model(request.fom, problem.criterion.unscaled(outcome.rom), D)


def _result(request: Request, problem: Problem, outcome: Outcome, ports: FewPorts | None) -> Result:
    """The `Result` for an outcome: measured afresh, and in the user's units and ports."""
    measured = _measurement(request, problem, outcome)
    fields = measured_fields(outcome, measured, problem.criterion, problem.is_constant)
    for name in "error", "relative_error", "compression_error":
        fields[name] = float(fields[name])
    fields["status"] = STATUSES[fields["status"]]
    fields |= problem.findings(outcome)
    if outcome.structured is not None:
        fields |= outcome.structured.fields
    rom = _reduced_model(request, problem, outcome)
    return Result(
        **fields,
        rom=ports.widened(rom) if ports else rom,
        lower_bound=outcome.lower_bound,
        least_order=outcome.least_order,
        steps=outcome.steps,
        advice=outcome.advice,
        notes=outcome.notes,
        history=np.array(outcome.history or [fields["relative_error"]]),
        method=request.method,
        match=problem.criterion.name,
        horizon=request.horizon,
        doubt=measured.doubt,
    )

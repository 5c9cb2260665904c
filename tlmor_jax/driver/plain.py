"""The run of a method that is not traced: find the response, run the algorithm, and measure its model."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from tlmor_jax.analysis.conditions.wilson import Optimality, conditions_if_any
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.driver.advice import remark
from tlmor_jax.driver.monitor import batch_progress
from tlmor_jax.driver.problem import Problem
from tlmor_jax.driver.request import Outcome, Request
from tlmor_jax.driver.result import Interrupted, Result
from tlmor_jax.driver.truncations import USUAL_GAIN, truncation
from tlmor_jax.driver.verdict import verdict
from tlmor_jax.kernel.dense import Dense, zero_model
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.models.dense_form import constant_term, proper_model
from tlmor_jax.models.ports import FewPorts, few_ports
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import Response, doubt, error_uncertainty, refine
from tlmor_jax.runtime.progress import Progress
from tlmor_jax.runtime.settings import numerics

Solver = Callable[[Problem, Dense | None], Outcome]
"""An algorithm on the host: from a problem, and the user's start in its units if any, to an outcome."""


def solve(request: Request, solver: Solver) -> Result:
    """Run the solver. If its error turns out too small for the response's uncertainty, refine and repeat."""
    shared, problems = batch_progress.get(), []

    @functools.lru_cache(maxsize=1)
    def problem_of(response: Response) -> Problem:
        problems.append(Problem.of(response, request.criterion, request.decay, request.states, progress))
        return problems[-1]

    def expected_error(response: Response) -> float:
        if (problem := problem_of(response)).is_constant:
            return 1.0
        error = request.tol or problem.error(problem.from_proxy(truncation(problem.proxy, request.order)))
        return error / USUAL_GAIN

    @functools.lru_cache(maxsize=1)
    def outcome_of(response: Response) -> Outcome:
        if (problem := problem_of(response)).is_constant:
            return _no_response(problem)
        outcome = problem.monitor.best = solver(problem, request.start(problem.criterion))
        progress.stage = "measuring"
        return outcome

    def reached_error(response: Response) -> float:
        problem = problem_of(response)
        return 1.0 if problem.is_constant else problem.error(outcome_of(response).rom)

    with numerics(), contextlib.nullcontext(shared) if shared else Progress() as progress:
        if ports := few_ports(request.fom):
            request = request._replace(fom=ports.narrow, init=request.init and ports.narrowed(request.init))
        try:
            response = response_of(request.fom, request.horizon, request.criterion, "fom")
            (response,) = refine(expected_error, response)
            (response,) = refine(reached_error, response)
            return _result(request, problem_of(response), outcome_of(response), ports)
        except KeyboardInterrupt:
            found = [(problem, problem.monitor.best) for problem in problems if problem.monitor.best]
            if not found or shared:
                raise
            problem, best = min(found, key=lambda entry: entry[0].error(entry[1].rom))
            best = best._replace(status=Status.INTERRUPTED)
            raise Interrupted(_result(request, problem, best, ports)) from None


def _no_response(problem: Problem) -> Outcome:
    """The outcome for a model that is no more than its feedthrough: one stable state that does nothing."""
    response, pole = problem.response, problem.time.poles(-(problem.margin or 0) - 1)
    return Outcome(zero_model(response.inputs, response.outputs, pole), Status.ZERO_RESPONSE)


def _result(request: Request, problem: Problem, outcome: Outcome, ports: FewPorts | None) -> Result:
    """Measure the outcome's model afresh, and put it into the user's units and ports."""
    rom, criterion, D = outcome.rom, problem.criterion, constant_term(request.fom)
    error = 0.0 if problem.is_constant else problem.error(rom)
    if not math.isfinite(error):
        raise ValueError(
            f"{request.method} found no model of order {rom.order} with a finite error on this "
            "horizon. Try another order, or use reduce."
        )
    conditions: Optimality | None = Optimality(0.0, 0.0, 0.0)
    if not problem.is_constant:
        compared, constant = problem.fitted(rom)
        D = criterion.feedthrough(constant, D)
        conditions = conditions_if_any(problem.response, DenseResponse.of(compared, problem.time), rom)
    fields = verdict(outcome, criterion, error, error_uncertainty(problem.response), problem.is_constant)
    fields |= {name: float(fields[name]) for name in ("error", "relative_error", "compression_error")}
    model = proper_model(request.fom, criterion.unscaled(rom), D)
    return Result(
        **fields | {"status": STATUSES[fields["status"]]},
        rom=ports.widened(model) if ports else model,
        lower_bound=outcome.lower_bound,
        least_order=outcome.least_order,
        steps=outcome.steps,
        history=np.array(outcome.history or [fields["relative_error"]]),
        method=request.method,
        match=criterion.name,
        horizon=request.horizon,
        optimality=conditions,
        doubt=doubt(problem.response, fields["relative_error"]),
        remark=None if problem.is_constant else remark(problem),
    )

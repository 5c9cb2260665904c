"""`run`, in which the methods of reduction end. It solves on the host or in traced code, and then warns."""

from collections.abc import Callable

import numpy as np

from tlmor_jax.driver import host, traced
from tlmor_jax.driver.algorithm import Algorithm
from tlmor_jax.driver.derivatives import differentiable
from tlmor_jax.driver.further_errors import with_further_errors
from tlmor_jax.driver.result import Interrupted, Result, raw, replaced
from tlmor_jax.kernel.status import Status
from tlmor_jax.models.dense_form import with_higher_terms
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.problem.monitor import batch_progress
from tlmor_jax.problem.request import Request
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.settings import numerics

Restore = Callable[[Result], Result]
"""A function that turns the result of a reformulated request into the result that the user asked for."""


def unchanged(result: Result) -> Result:
    """The `Restore` of a request that was not reformulated."""
    return result


def solve(request: Request, algorithm: Algorithm) -> Result:
    """The algorithm's result for the proper part of the request's model, with no warning."""
    if not request.traced_arguments():
        return with_further_errors(request, *host.solve(request, algorithm))
    traced.require_proper(traced.traceable_fom(request))
    if algorithm.traced_solver:
        result = traced.solve(request, algorithm.traced_solver)
    else:
        result = traced.solve_on_host(request, algorithm)
    return differentiable(result, request, algorithm.derivative, on_host=not algorithm.traced_solver)


def run(fom: FullModel, request: Request, algorithm: Algorithm, restore: Restore = unchanged) -> Result:
    """Solve the request, issue its warnings, and return the result in terms of the user's model `fom`."""
    with numerics(request.traced_arguments()):
        try:
            result = _with_improper_part(restore(solve(request, algorithm)), fom)
        except Interrupted as interrupt:
            raise Interrupted(_with_improper_part(restore(interrupt.result), fom)) from None
    has_status = isinstance(raw(result)["status"], Status)  # a traced result has only a code
    if has_status and not batch_progress.get():
        warn_of(result)
    return result


def _with_improper_part(result: Result, fom: FullModel) -> Result:
    """`result` with the terms in s, s², … of `fom` added to its model. Their states start from zero."""
    fields = raw(result)
    rom, x0 = with_higher_terms(fields["rom"], fom), fields["x0"]
    if x0 is not None and rom.order > len(x0):
        x0 = np.concatenate([x0, np.zeros((rom.order - len(x0), *x0.shape[1:]))])
    return replaced(result, rom=rom, x0=x0)


def warn_of(result: Result) -> None:
    """Issue the warnings that a result calls for."""
    if result.remark:
        warn(result.remark, UserWarning)
    if not result.converged or result.status == Status.ZERO_RESPONSE:
        size = f"{len(result.rom)} models" if isinstance(result.rom, list) else f"order {result._order()}"
        message = (
            f"{result.method}: {result.status.message} ({size}, relative error {result.relative_error:.3e})."
        )
        if result.noise and result.status == Status.TOL_NOT_MET:
            message += f" The noise in the samples is about {result.noise:.1e}. No tol below it can be met."
        explanation = result.doubt or result.advice
        warn(f"{message} {explanation}" if explanation else message)

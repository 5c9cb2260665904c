"""What one error on [0, T] hides: the error of each output, and the error on [0, 2T]."""

import math
from typing import Any, cast

import numpy as np

from tlmor_jax.analysis.outputs import norms_of, output_norms, resolved_errors
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.driver.result import Interrupted, Result, replaced
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.status import Status
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.ports import FewPorts, few_ports
from tlmor_jax.models.samples import Samples
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.request import Norms, Request
from tlmor_jax.responses.base import Response, ResponseOverflow, error_uncertainty
from tlmor_jax.responses.interface import ModelResponse, refined_for


def with_further_errors(request: Request, result: Result, problem: Problem) -> Result:
    """The result of `problem` with its `further_errors`. Ctrl-C raises `Interrupted`, without them."""
    rom, response, units = result.rom, problem.response, problem.criterion
    try:
        if (response.outputs, response.inputs) != (rom.outputs, rom.inputs):  # surplus ports were dropped
            ports = cast(FewPorts, few_ports(request.model))
            fom, rom = ports.with_all_outputs(ports.given), ports.with_all_outputs(rom)
            request, units = request._replace(fom=fom), request.criterion
            response = refined_for(response_of(fom, request.horizon, units, "fom"), result.relative_error)
        reduced = request.criterion.response_model(dense_form(rom), rom.D)
        return replaced(result, **further_errors(request, reduced, response, units, result.trusted))
    except KeyboardInterrupt:
        raise Interrupted(replaced(result, status=Status.INTERRUPTED)) from None


def further_errors(
    request: Request, reduced: Dense, response: Response, units: Criterion, is_trusted: bool
) -> dict[str, Any]:
    """The fields `output_errors` and `extended_error` of a `Result`.

    Args:
        request: What was asked.
        reduced: The reduced model's response model, in the user's units.
        response: The full model's response, in `units`.
        units: The request's criterion, in the units of `response`.
        is_trusted: Whether `response` is certain enough for the whole error. If not, no other would be.
    """
    scaled = units.scaled_response(reduced)
    found = response.output_errors(scaled).times(units.norm)
    if isinstance(request.fom, Samples):
        return {"output_errors": found.relative(), "extended_error": None}
    if is_trusted:
        found = resolved_errors(request.fom, reduced, request.horizon, request.criterion, found)
    if request.norms is not None:
        found = found._replace(norms=request.norms.outputs)
    extended = None
    if request.horizon < math.inf:
        extended = _extended_error(request, scaled, cast(ModelResponse, response), units)
    return {"output_errors": found.relative(), "extended_error": extended}


def _extended_error(request: Request, scaled: Dense, response: ModelResponse, units: Criterion) -> float:
    """The relative error on [0, 2T] of the response model `scaled`, which is in `units` as `response` is."""
    end = _end(request.model, request.extended_horizon or 2 * request.horizon, request.criterion)
    try:
        with np.errstate(all="ignore"):
            found = response.until(end / units.time_unit).output_errors(scaled)
    except ResponseOverflow:
        return math.inf
    size = norm(found.norms)
    error = math.hypot(norm(found.errors), error_uncertainty(response) * size)
    if request.norms is not None:
        size = request.norms.extended / units.norm
    if max(error, size) <= norm(found.rounding):  # both responses are zero
        return 0.0
    return error / size if 0 < size < math.inf and error < math.inf else math.inf


def _end(fom: LTI, horizon: float, criterion: Criterion) -> float:
    """The user's `horizon` as that of the response's time base, which in discrete time counts samples."""
    return criterion.time_base(TimeBase.of(fom, horizon)).horizon


def measured_norms(fom: LTI, horizon: float, criterion: Criterion) -> tuple[float, Norms]:
    """The norm of this response on a finite horizon, and the norms for its further errors."""
    response = response_of(fom, horizon, criterion, "fom")
    whole, found = response.norm, norms_of(response)
    try:
        with np.errstate(all="ignore"):
            extended = response.until(_end(fom, 2 * horizon, criterion)).norm
    except ResponseOverflow:
        extended = math.inf
    del response  # its factors make room for another compression
    return whole, Norms(output_norms(fom, horizon, criterion, found).norms, extended)

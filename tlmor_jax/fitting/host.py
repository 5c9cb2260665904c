"""A fit that is not traced: find the responses, descend, and measure the models afresh."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from tlmor_jax.analysis.comparison import differ_by_impulses
from tlmor_jax.analysis.misfit import Misfit
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.driver.further_errors import further_errors
from tlmor_jax.driver.result import Interrupted, Result, replaced
from tlmor_jax.driver.verdict import verdict
from tlmor_jax.fitting.limits import require_affordable_on_host
from tlmor_jax.fitting.request import FIT_TOLERANCE, FitRequest, FitTarget
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.linalg.properties import rms
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples
from tlmor_jax.optimize.least_squares.marquardt import Iterate, SumOfSquares, descent
from tlmor_jax.optimize.least_squares.projected import ProjectedSquares, flattened, unflattened
from tlmor_jax.problem.model_problem import DECAY_TIMES
from tlmor_jax.problem.problem import in_own_units
from tlmor_jax.problem.request import Request
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.measurement import Measurement
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.runtime.progress import Progress

MAX_START_ERROR = 1e150
"""The largest relative error that a start may have. The square of a much larger one overflows."""

POOR_FIT_ERROR = 0.999
"""A relative error past this draws a warning, as the start was probably too far off."""

MAX_ESTIMATE_GAP = 0.01
"""The descent's own estimate of the error may differ from the measured one by this fraction of it."""

ESTIMATE_NOISE = 1e-6
"""That estimate is the root of a difference of squares, so rounding alone can move it by this much."""

SENSITIVE_FORM_ADVICE = (
    "Rounding misled the descent, as it can if build gives a companion form of high order. Build such a "
    "model from sections of first and second order."
)
"""The advice for a descent that rounding has misled."""


class _TargetError(NamedTuple):
    """The error of one model against its target, the norm of that target, and for samples their noise."""

    measured: Measurement
    norm: float
    noise: float | None = None


def solve(request: FitRequest) -> Result:
    """The fit of a request that is not traced. Ctrl-C raises `Interrupted` with the best so far.

    A large model's response is an approximation. If the fit gets too close to be measured against it, the
    response is refined and the descent goes on.
    """
    require_affordable_on_host(flattened(request.params).size, request.models(request.params))
    with Progress() as progress:
        responses = [_response(target) for target in request.targets]
        iterates = [_start(request, responses)]
        try:
            while True:
                _descend(request, _squares(request, responses), iterates, progress)
                result = _result(request, responses, iterates)
                finer = [each.refined(result.relative_error) for each in responses]
                if finer == responses:
                    return _with_further_errors(request, responses, result)
                responses = finer
        except KeyboardInterrupt:
            if len(iterates) < 2:
                raise
            iterates[-1] = iterates[-1]._replace(status=Status.INTERRUPTED.code)
            raise Interrupted(_result(request, responses, iterates)) from None


def _response(target: FitTarget) -> Any:
    """The response of a target, which must not be zero."""
    fom, horizon, criterion, name = target
    response: Any
    if isinstance(fom, Samples):
        response = SampledResponse.of(fom, horizon)
    else:
        response = response_of(fom, horizon, criterion, name)
    if response.is_zero:
        raise ValueError(f"The response of {name} is zero on this horizon, so there is no relative error.")
    return response


def _start(request: FitRequest, responses: Sequence[Response]) -> Iterate:
    """The user's parameters, with their cost.

    Raises:
        ValueError: If that cost is not finite.
    """
    message = "fit cannot start from params, as their error is not finite. Start from a stable model."
    try:
        found = _target_errors(request, responses, request.models(request.params))
    except ValueError as error:
        raise ValueError(f"{message} The cause: {error}") from None
    relative_error = rms([each.measured.relative_error for each in found])
    if not relative_error < MAX_START_ERROR:
        raise ValueError(message)
    return Iterate.at(flattened(request.params))._replace(cost=np.float64(relative_error**2))


def _squares(request: FitRequest, responses: Sequence[Any]) -> SumOfSquares:
    """The cost as a sum of squares in the parameters, with each response scaled to a norm of one."""
    responses = [each.until(DECAY_TIMES * each.time.horizon) if each.time.cut else each for each in responses]
    units = [
        in_own_units(target.criterion, each) for target, each in zip(request.targets, responses, strict=True)
    ]

    def parametrisation(params: Any) -> list[Dense]:
        return [
            criterion.scaled_response(criterion.response_model(dense_form(model), model.D))
            for criterion, model in zip(units, request.models(params), strict=True)
        ]

    scaled = [each.scaled(criterion) for each, criterion in zip(responses, units, strict=True)]
    return ProjectedSquares(scaled, Partial(parametrisation)).over(request.params)


def _descend(request: FitRequest, squares: SumOfSquares, iterates: list[Iterate], progress: Progress) -> None:
    """Descend from the last of the `iterates`, and append one for each step, so that Ctrl-C loses none."""
    progress.stage = "fitting"
    last = iterates[-1]
    if last.status == Status.MAX_STEPS.code:
        return
    start = Iterate(last.x, last.effects, steps=last.steps)
    for state in descent(squares, start, FIT_TOLERANCE, request.max_steps):
        progress.fraction = state.steps / request.max_steps
        progress.error = math.sqrt(state.cost)
        iterates[state.steps :] = [state]
    if state.status == Status.FAILED.code:
        raise ValueError(
            f"fit cannot start from params: the derivative in {request.named(~np.isfinite(state.effects))} "
            "is NaN or infinite, like that of a root at 0. Start elsewhere, or use logarithms as parameters."
        )
    if not state.effects.any():
        raise ValueError(
            "No parameter has any effect on the error. Either build does not use params, or all derivatives "
            "vanish at the start, as when B and C are both zero. Start elsewhere."
        )


def _target_error(target: FitTarget, response: Response, rom: LTI) -> _TargetError:
    """The error of `rom` as the user gets it, computed independently of the descent."""
    if isinstance(target.fom, Samples):
        misfit = Misfit.of(target.fom, rom, target.horizon)
        with np.errstate(over="ignore"):
            return _TargetError(Measurement(float(misfit.relative_error)), response.norm, misfit.noise())
    reduced = response_of(rom, target.horizon, target.criterion, "build(params)").realisation()
    distance = response.error(reduced.model) / response.norm
    return _TargetError(Measurement.of(distance, response, reduced), response.norm)


def _target_errors(
    request: FitRequest, responses: Sequence[Response], models: list[LTI]
) -> list[_TargetError]:
    """The error of each model against its target."""
    return [_target_error(*each) for each in zip(request.targets, responses, models, strict=True)]


def _pooled(measurements: Sequence[Measurement]) -> Measurement:
    """The root mean square over the targets. It keeps their warnings only if it is itself too uncertain."""
    distances, uncertainties, doubts = zip(*measurements, strict=True)
    pooled = Measurement(rms(distances), rms(uncertainties))
    if not pooled.is_doubtful:
        return pooled
    return pooled._replace(doubt=" ".join(doubt for doubt in doubts if doubt))


def _was_misled(iterates: list[Iterate], measured: Measurement) -> bool:
    """Whether the measured error differs from the descent's own estimate, or exceeds that of the start.

    The descent works in the states that `build` chose. Only the measurement changes to better ones.
    """
    start, estimate = math.sqrt(iterates[0].cost), math.sqrt(iterates[-1].cost)
    gap = max(abs(measured.distance - estimate), measured.distance - start)
    return bool(gap > MAX_ESTIMATE_GAP * measured.distance + measured.uncertainty + ESTIMATE_NOISE)


def _result(request: FitRequest, responses: Sequence[Response], iterates: list[Iterate]) -> Result:
    """The result for the last of the `iterates`."""
    last = iterates[-1]
    params = unflattened(last.x, request.params)
    models = request.models(params)
    found = _target_errors(request, responses, models)
    measured = _pooled([each.measured for each in found])
    relative_error = float(measured.relative_error)
    noises = [each.noise for each in found if each.noise is not None]
    status = STATUSES[last.status]
    advice = SENSITIVE_FORM_ADVICE if _was_misled(iterates, measured) else None
    if advice and status == Status.CONVERGED:
        status = Status.PRECISION_LIMIT
    return Result(
        **request.fields(params, models),
        relative_error=relative_error,
        error=rms([each.measured.relative_error * each.norm for each in found]),
        compression_error=measured.uncertainty,
        noise=rms(noises) if len(noises) == len(found) else None,
        doubt=measured.doubt,
        status=verdict(status, relative_error, measured.is_doubtful),
        advice=advice,
        steps=int(last.steps),
        history=np.array([*(state.cost**0.5 for state in iterates[:-1]), relative_error]),
        remark=_remark(request, models, last.effects == 0, relative_error),
    )


def _with_further_errors(request: FitRequest, responses: Sequence[Response], result: Result) -> Result:
    """`result` with the `further_errors` against each target."""
    found = []
    models = result.rom if request.is_list else [result.rom]
    for target, response, rom in zip(request.targets, responses, models, strict=True):
        fom, horizon, criterion, _ = target
        reduced = response_of(rom, horizon, criterion, "build(params)").realisation().model
        asked = Request("fit", fom, rom.order, horizon, criterion)
        found.append(further_errors(asked, reduced, response, criterion, result.trusted))
    return replaced(result, **{name: request.as_given([each[name] for each in found]) for name in found[0]})


def _remark(request: FitRequest, models: list[LTI], is_idle: np.ndarray, error: float) -> str | None:
    """A warning of a useless minimum, of parameters with no effect, and of a D that is not the target's."""
    remarks = []
    if error > POOR_FIT_ERROR:
        remarks.append("This is hardly better than a model that is zero. Check the start's signs and units.")
    if is_idle.any():
        remarks.append(
            f"These have no effect on the error, and are left at their start: {request.named(is_idle)}."
        )
    for (fom, _, criterion, name), rom in zip(request.targets, models, strict=True):
        if isinstance(fom, LTI) and differ_by_impulses(fom, rom, criterion):
            remarks.append(f"{name} has another D than its model, or a term in s. The error leaves that out.")
    return " ".join(remarks) or None

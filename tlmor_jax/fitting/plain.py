"""A fit that is not traced: find the responses, descend, and measure the models afresh."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from tlmor_jax.analysis.comparison import differ_by_impulses
from tlmor_jax.analysis.misfit import Misfit
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.driver.model_problem import DECAY_TIMES
from tlmor_jax.driver.problem import in_own_units
from tlmor_jax.driver.result import Interrupted, Result
from tlmor_jax.fitting.request import TOLERANCE, FitRequest, Target
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples
from tlmor_jax.optimize.least_squares.marquardt import Iterate, SumOfSquares, descent
from tlmor_jax.optimize.least_squares.projected import Projected, flattened, unflattened
from tlmor_jax.responses.interface import Response, doubt, error_uncertainty, refine
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.responses.uncertainty import is_too_uncertain
from tlmor_jax.runtime.progress import Progress


class Measure(NamedTuple):
    """The error of one model against its target.

    Attributes:
        error: The relative error, in which `uncertainty` counts.
        norm: The norm of the target.
    """

    error: float
    norm: float
    uncertainty: float = 0.0
    noise: float | None = None
    doubt: str | None = None


def solve(request: FitRequest) -> Result:
    """The fit of a request that is not traced. Ctrl-C raises `Interrupted` with the best parameters so far."""
    iterates: list[Iterate] = []

    @functools.lru_cache(maxsize=1)
    def result_on(*responses: Response) -> Result:
        squares = _squares(request, responses)
        try:
            _descend(request, squares, iterates, progress)
        except KeyboardInterrupt:
            if len(iterates) < 2:
                raise
            iterates[-1] = iterates[-1]._replace(status=Status.INTERRUPTED.code)
            raise Interrupted(_result(request, responses, iterates)) from None
        return _result(request, responses, iterates)

    with Progress() as progress:
        responses = tuple(map(_response, request.targets))
        iterates.append(_start(request, responses))
        return result_on(*refine(lambda *responses: result_on(*responses).relative_error, *responses))


def _response(target: Target) -> Any:
    """The response of a target, on a finite time base."""
    fom, horizon, criterion, name = target
    response: Any = (
        SampledResponse.of(fom, horizon)
        if isinstance(fom, Samples)
        else response_of(fom, horizon, criterion, name)
    )
    if response.is_zero:
        raise ValueError(f"The response of {name} is zero on this horizon, so there is no relative error.")
    return response


def _start(request: FitRequest, responses: Sequence[Response]) -> Iterate:
    """The user's parameters, with their cost.

    Raises:
        ValueError: If they have none.
    """
    try:
        measures = list(map(_measure, request.targets, responses, request.models(request.params)))
    except ValueError as error:
        raise ValueError(f"fit cannot start from params: {error}") from None
    if not (cost := _mean_square([measure.error for measure in measures])) < math.inf:
        raise ValueError(
            "fit cannot start from params: the error of build(params) is past the range of float64. Start from a stable model."
        )
    return Iterate.at(flattened(request.params))._replace(cost=np.float64(cost))


def _squares(request: FitRequest, responses: Sequence[Any]) -> SumOfSquares:
    """The cost, with each response in its own units."""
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
    return Projected(scaled, Partial(parametrisation)).over(request.params)


def _descend(request: FitRequest, squares: SumOfSquares, iterates: list[Iterate], progress: Progress) -> None:
    """Go on from the last of the `iterates`, and append the new ones."""
    progress.stage, last = "fitting", iterates[-1]
    for state in descent(
        squares,
        Iterate.at(last.x)._replace(effects=last.effects, steps=last.steps),
        TOLERANCE,
        request.max_steps,
    ):
        progress.fraction, progress.error = state.steps / request.max_steps, math.sqrt(state.cost)
        iterates[state.steps :] = [state]
    if state.status == Status.FAILED.code:
        where = f"after {state.steps} steps" if state.steps else "at the start"
        culprits = request.named(~np.isfinite(state.effects))
        raise ValueError(
            f"The derivative of build in {culprits or 'params'} is not finite {where}, as that of a root is not at 0. "
            "Start elsewhere, or choose other parameters, such as logarithms."
        )
    if not state.effects.any():
        raise ValueError(
            "No parameter has any effect on the error. Either build does not use params, or the start is a "
            "point where all derivatives vanish, as when B and C are both zero. Start elsewhere."
        )


def _measure(target: Target, response: Response, rom: LTI) -> Measure:
    """The error of `rom` as the user gets it, by another way than the descent's."""
    if isinstance(target.fom, Samples):
        misfit = Misfit.of(target.fom, rom, target.horizon)
        with np.errstate(over="ignore"):
            return Measure(float(misfit.relative_error), response.norm, noise=misfit.noise())
    reduced = response_of(rom, target.horizon, target.criterion, "build(params)").realisation()
    error = response.error(reduced.model) / response.norm
    uncertainty = error_uncertainty(response) + error_uncertainty(reduced) * reduced.norm / response.norm
    doubts = doubt(response, error) or doubt(reduced, error)
    return Measure(math.hypot(error, uncertainty), response.norm, uncertainty, doubt=doubts)


def _mean_square(values: Sequence[Any]) -> float:
    with np.errstate(over="ignore"):
        return float(np.mean(np.square(values)))


def _result(request: FitRequest, responses: Sequence[Response], iterates: list[Iterate]) -> Result:
    last = iterates[-1]
    params = unflattened(last.x, request.params)
    models = request.models(params)
    errors, norms, uncertainties, noises, doubts = zip(
        *map(_measure, request.targets, responses, models), strict=True
    )
    error, uncertainty = _mean_square(errors) ** 0.5, _mean_square(uncertainties) ** 0.5
    status = STATUSES[last.status]
    if status != Status.INTERRUPTED and is_too_uncertain(uncertainty, error):
        status = Status.COMPRESSION_FAILED
    return Result(
        **request.fields(params, models),
        relative_error=error,
        error=norm(np.multiply(errors, norms)) / len(errors) ** 0.5,
        compression_error=uncertainty,
        noise=None if None in noises else _mean_square(noises) ** 0.5,
        doubt=" ".join(filter(None, doubts)) or None if status == Status.COMPRESSION_FAILED else None,
        status=status,
        steps=int(last.steps),
        history=np.sqrt([*(state.cost for state in iterates[:-1]), error**2]),
        remark=_remark(request, models, last.effects == 0),
    )


def _remark(request: FitRequest, models: list[LTI], is_idle: np.ndarray) -> str | None:
    """A word on what the error does not see: parameters that do not move it, and a D that is not the target's."""
    remarks = []
    if is_idle.any():
        remarks.append(
            f"These have no effect on the error, and are left at their start: {request.named(is_idle)}."
        )
    for (fom, _, criterion, name), rom in zip(request.targets, models, strict=True):
        if isinstance(fom, LTI) and differ_by_impulses(fom, rom, criterion):
            remarks.append(f"{name} has another D than its model, or a term in s. The error leaves that out.")
    return " ".join(remarks) or None

"""The weights "equal", which give the response of each input, or of each output, the norm 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from tlmor_jax.analysis.norms import with_dense_model
from tlmor_jax.analysis.outputs import input_norms, levelling, norms_of, output_norms
from tlmor_jax.compression.adjoint.derivative import Span, with_sparse_derivative
from tlmor_jax.compression.traceable import traceable_model, traceable_time
from tlmor_jax.kernel.arrays import Matrix, frozen, varying_alike
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.gramians import output_energies
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.host_calls import ordinary_call
from tlmor_jax.models.lti import LTI, is_traced_sparse
from tlmor_jax.models.samples import Samples
from tlmor_jax.models.weighting import Weights, weighted
from tlmor_jax.responses.output_errors import OutputErrors
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.settings import is_traced
from tlmor_jax.runtime.tracing import with_derivative


class _Side(NamedTuple):
    """The inputs or the outputs.

    Attributes:
        norms: The norms of their responses, for a model on the host.
        are_inputs: Whether they are the inputs, and so the outputs of the transposed response.
    """

    norms: Callable[[LTI, float, Criterion], OutputErrors]
    are_inputs: bool


def as_numbers(weights: Weights, fom: FullModel, horizon: Matrix, criterion: Criterion) -> Weights:
    """`weights` with numbers in place of "equal". The outputs' are found last, with the inputs' applied."""
    inputs, outputs = weights
    if isinstance(inputs, str):
        inputs = _equalising(_Side(input_norms, True), fom, horizon, criterion)
    if isinstance(outputs, str):
        fom = fom if inputs is None else weighted(fom, Weights(inputs=inputs))
        outputs = _equalising(_Side(output_norms, False), fom, horizon, criterion)
    return Weights(inputs, outputs)


def _equalising(side: _Side, fom: FullModel, horizon: Matrix, criterion: Criterion) -> Matrix:
    """The weights that give each port of this side the norm 1. If they are traced, they have a derivative."""
    if isinstance(fom, Samples):
        response = SampledResponse.of(fom, horizon)
        return _reciprocals(norms_of(response.dual if side.are_inputs else response))

    def on_host(system: LTI, horizon: Matrix) -> np.ndarray:
        return _reciprocals(side.norms(system, as_horizon(horizon), criterion))

    if not is_traced(fom, horizon):
        return on_host(fom, horizon)
    ones = np.ones(fom.inputs if side.are_inputs else fom.outputs)
    weights = ordinary_call("reduce", on_host, np.nan * ones, fom, horizon)
    return weights * _moving_ones(side, jnp.asarray(ones), fom, horizon, criterion)


def _reciprocals(found: OutputErrors) -> np.ndarray:
    """1 over each norm. A silent port gets the least of the other weights, so its rounding stays small."""
    return levelling(np.where(found.is_silent, 0, found.norms))


def _moving_ones(side: _Side, ones: jax.Array, fom: LTI, horizon: Matrix, criterion: Criterion) -> jax.Array:
    """`ones`, with the derivative that the weights of this side have relative to their own size."""
    function = Partial(_change_of_inputs if side.are_inputs else _change_of_outputs)
    if is_traced_sparse(fom):
        time, span = traceable_time(fom, horizon, criterion), Span(horizon, criterion)
        of_system = Partial(with_dense_model, function)
        return with_sparse_derivative("reduce", ones, of_system, fom, span, [None], time, criterion)
    given = {"fom": fom, "horizon": horizon}

    def follow(moving: dict[str, Any], _: jax.Array) -> jax.Array:
        system, end = (given | moving).values()
        model, time = traceable_model(system, end, criterion, "fom"), traceable_time(system, end, criterion)
        return function(*varying_alike((model, time)))

    return with_derivative(ones, follow, {name: value for name, value in given.items() if is_traced(value)})


def _change_of_outputs(model: Dense, time: TimeBase) -> jax.Array:
    """For each output of a response model, 1 with the derivative of its reciprocal norm relative to that."""
    energies = output_energies(model, time)
    energies = jnp.where(energies <= 0, 1.0, energies)
    return (energies / frozen(energies)) ** -0.5


def _change_of_inputs(model: Dense, time: TimeBase) -> jax.Array:
    """`_change_of_outputs` for the inputs."""
    return _change_of_outputs(model.transposed(), time)

"""The dense model and the time base for compiled code, where the model or the horizon may be traced."""

import jax.numpy as jnp
import numpy as np

from tlmor_jax.compression.refinable import shrink
from tlmor_jax.compression.response_of import CLOSE_TOLERANCE, close_response
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import BEST_TOLERANCE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, SMALL_ORDER, is_sparse, remembered
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.hidden import usable_model
from tlmor_jax.responses.interface import warn_of_uncertainty
from tlmor_jax.responses.uncertainty import Uncertainty
from tlmor_jax.runtime.settings import is_traced

MAX_UNTRUNCATED_ORDER = 32
"""Up to this order, evaluating the cost is so cheap that truncating the model first does not pay."""

STORED_SIZE_CLASS = 8
"""Stored propagators are padded to a multiple of this order, so that similar models share a program."""


def traceable_time(system: LTI, horizon: Matrix, criterion: Criterion) -> TimeBase:
    """The time base of the response. A traced horizon past that of a compressed model becomes NaN."""
    if isinstance(system, Compressed) and is_traced(horizon):
        horizon = jnp.where(horizon > system.horizon, jnp.nan, horizon)
    return criterion.time_base(TimeBase.of(system, horizon))


def traceable_model(system: LTI, horizon: Matrix, criterion: Criterion, name: str) -> Dense:
    """The dense model whose impulse response is the response of `system` that `criterion` names.

    If nothing is traced, the model is compressed and checked, and the result is cached on `system`, because
    users call `cost` in loops. Otherwise the model keeps its own states.
    """

    def realise() -> tuple[Dense, Uncertainty]:
        response = close_response(system, horizon, criterion, name).realisation(tol=CLOSE_TOLERANCE)
        return response.model, response.uncertainty

    if not is_traced(system, horizon):
        model, uncertainty = remembered(system, "traceable model", realise, key=(horizon, criterion))
        warn_of_uncertainty(name, uncertainty)
        return model
    model = own_states(system, name, SMALL_ORDER, "a traced horizon needs")
    model = criterion.response_model(model, polynomial_part(system)[0])
    return usable_model(model, system.D, traceable_time(system, horizon, criterion))


def model_for_loops(system: LTI, horizon: Matrix, criterion: Criterion) -> Dense:
    """The `traceable_model` of a full model. If nothing is traced, its negligible states are truncated.

    The truncation takes longer than one evaluation of the cost, so this function is for code that evaluates
    many. The result is cached on `system`.
    """
    model = traceable_model(system, horizon, criterion, "fom")
    if is_traced(system, horizon) or not MAX_UNTRUNCATED_ORDER < system.order <= SMALL_ORDER:
        return model  # a larger model has been compressed already

    def truncated() -> Dense:
        time = traceable_time(system, horizon, criterion).doubled()  # TL-IRKA sees the response up to 2T
        for tol in BEST_TOLERANCE, CLOSE_TOLERANCE:  # rounding keeps some models from meeting the first
            small, _ = shrink(model, time, tol, "fom")
            if small.order < model.order:
                return small
        return model

    return remembered(system, "model for loops", truncated, key=(horizon, criterion))


def stored_response(system: LTI, horizon: float, criterion: Criterion) -> tuple[Propagators, np.float64]:
    """The propagators of the `model_for_loops` on a finite horizon, and its squared norm. Both are cached."""

    def store() -> tuple[Propagators, np.float64]:
        model = model_for_loops(system, horizon, criterion)
        time = traceable_time(system, horizon, criterion)
        response = DenseResponse.of(model, time, "fom")
        return response.parts(STORED_SIZE_CLASS, spare=0)[0], np.square(response.norm)

    return remembered(system, "stored response", store, key=(horizon, criterion))


def own_states(system: LTI, name: str, limit: int, need: str) -> Dense:
    """The `dense_form` of `system`.

    Raises:
        ValueError: If `system` is sparse with more than `limit` states. `need` is the part of the message
            that says what needs dense matrices, such as "a traced horizon needs".
    """
    if system.order > limit and is_sparse(system):
        raise ValueError(
            f"{name} is sparse with {system.order} states, and {need} dense matrices of that order. "
            f"Pass compress({name}, horizon) for the longest horizon instead."
        )
    return dense_form(system)

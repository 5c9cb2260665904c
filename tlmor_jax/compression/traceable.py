"""The dense model and the time base for compiled code, where the model or the horizon may be traced."""

import jax.numpy as jnp

from tlmor_jax.compression.refinable import SMALL_ORDER
from tlmor_jax.compression.response_of import CLOSE_TOLERANCE, close_response
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, is_sparse, remembered
from tlmor_jax.responses.hidden import usable_model
from tlmor_jax.responses.interface import warn_if_uncertain
from tlmor_jax.runtime.settings import is_traced


def traceable_time(system: LTI, horizon: Matrix, criterion: Criterion) -> TimeBase:
    """The time base of this response. A traced horizon past that of a compressed model becomes NaN."""
    if isinstance(system, Compressed) and is_traced(horizon):
        horizon = jnp.where(horizon > system.horizon, jnp.nan, horizon)
    return criterion.time_base(TimeBase.of(system, horizon))


def traceable_model(system: LTI, horizon: Matrix, criterion: Criterion, name: str) -> Dense:
    """The dense model whose impulse response is the response of `system` that `criterion` names.

    If nothing is traced, it is compressed and checked. That is kept with `system`, as users call `cost` in
    loops. Otherwise it is the model in its own states.
    """

    def realise() -> Dense:
        response = close_response(system, horizon, criterion, name).realisation(tol=CLOSE_TOLERANCE)
        warn_if_uncertain(response)
        return response.model

    if not is_traced(system, horizon):
        return remembered(system, "traceable model", realise, key=(horizon, criterion))
    model = own_states(system, name, SMALL_ORDER, "a traced horizon needs")
    model = criterion.response_model(model, polynomial_part(system)[0])
    return usable_model(model, system.D, traceable_time(system, horizon, criterion))


def own_states(system: LTI, name: str, limit: int, need: str) -> Dense:
    """The `dense_form` of `system`, unless it is sparse with more than `limit` states. `need` says why."""
    if system.order > limit and is_sparse(system):
        raise ValueError(
            f"{name} is sparse with {system.order} states, and {need} dense matrices of that order. "
            f"Pass compress({name}, horizon) for the longest horizon instead."
        )
    return dense_form(system)

"""From any model to its response: the one place that chooses between the dense, Krylov and modal ways."""

from tlmor_jax.compression.modal.counting import has_many_modes
from tlmor_jax.compression.modal.modal_form import modal_form
from tlmor_jax.compression.refinable import (
    SMALL_ORDER,
    TOLERATED_COMPRESSION,
    Compression,
    inherited_uncertainty,
    needs_projection,
    reference_for,
)
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, remembered
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import ModelResponse, refine
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.responses.modal.terms import NoModalForm
from tlmor_jax.responses.uncertainty import SHARE
from tlmor_jax.runtime.settings import is_traced

FIRST_TOLERANCE = 1e-6
"""Compression starts at this relative error, which serves reduced models whose errors are down to 0.2 %."""

CLOSE_TOLERANCE = 1e-10
"""How closely a large model is compressed where there is no error to aim at, as for a norm."""

NO_DIGIT = 0.05
"""With a compression that is further off than this, no error has even one correct digit."""


def response_of(
    system: LTI,
    horizon: float,
    criterion: Criterion,
    name: str,
    tol: float = FIRST_TOLERANCE,
    reach: float = 2.0,
) -> ModelResponse:
    """The response of `system` on [0, horizon] that `criterion` names, checked against its matrices.

    A small model is used as it is. A large one is compressed to a small dense one, unless it has too many
    lightly damped modes for that, and then the response is the sum of all of them.

    Args:
        system: The model, which must not be traced.
        horizon: T, or `math.inf` for a stable model.
        criterion: Which response.
        name: What messages call the model.
        tol: The relative error of a first compression. `refine` lowers it on demand.
        reach: A compression holds for so many horizons. TL-BT and TL-IRKA see the response up to 2T.
    """
    if is_traced(system):
        raise ValueError(
            f"{name} is being traced by jit, grad or vmap, and this function needs its values. "
            "Call it outside the transformation."
        )
    if isinstance(system, Compressed) and horizon > system.horizon:
        raise ValueError(
            f"horizon is {horizon:g}, but {name} was compressed for horizons up to {system.horizon:g}. "
            "Compress the original model again for the longer one."
        )
    if system.order <= SMALL_ORDER:
        return direct_response(system, horizon, criterion, name)
    time, no_modes = criterion.time_base(TimeBase.of(system, horizon)), None
    try:
        if needs_projection(system) and (modes := many_modes(system, horizon, name)):
            return modes.integrated(time, polynomial_part(system)[0]) if criterion.integrations else modes
    except NoModalForm as cause:
        no_modes = cause
    response = Compression(system, horizon, criterion, name, reach).response(tol)
    if no_modes and response.uncertainty.size > NO_DIGIT:
        raise no_modes
    return response


def close_response(
    system: LTI, horizon: float, criterion: Criterion, name: str, reach: float = 2.0
) -> ModelResponse:
    """The response, about as exact as compression can make it, for where there is no error to aim at."""
    response = response_of(system, horizon, criterion, name, CLOSE_TOLERANCE, reach)
    return refine(lambda _: TOLERATED_COMPRESSION / SHARE, response)[0]


def direct_response(system: LTI, horizon: float, criterion: Criterion, name: str) -> DenseResponse:
    """The response of `system` with all of its states, as `response_of` gives it for a small model."""
    time = criterion.time_base(TimeBase.of(system, horizon))
    model = criterion.response_model(dense_form(system), polynomial_part(system)[0])
    response = DenseResponse.checked(model, time, name, reference_for(system, criterion))
    response.uncertainty = response.uncertainty.plus(inherited_uncertainty(system, criterion, response))
    return response


def many_modes(system: LTI, horizon: float, name: str) -> ModalResponse | None:
    """The impulse response in modal form, if it has too many modes to compress. It is kept with the model.

    Raises:
        NoModalForm: If it has that many modes, and they cannot all be found.
    """
    time = TimeBase.of(system, horizon)

    def find() -> ModalResponse | None:
        return modal_form(system, time, name) if has_many_modes(system, time) else None

    return remembered(system, "modes", find, key=time.horizon)

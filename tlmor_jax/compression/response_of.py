"""From any model to its response: the one place that chooses the dense form, a projection or the modes."""

import contextlib
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from tlmor_jax.compression.krylov.basis import MAX_DIMENSION
from tlmor_jax.compression.lanczos.quadratic import Unsuited
from tlmor_jax.compression.mechanical.recognition import as_structure
from tlmor_jax.compression.modal.counting import (
    MAX_RESONANT_STATES,
    Resonances,
    resonant_states,
)
from tlmor_jax.compression.modal.modal_form import modal_form
from tlmor_jax.compression.refinable import (
    TOLERATED_COMPRESSION,
    FirstOrderCompression,
    SecondOrderCompression,
    inherited_uncertainty,
    needs_projection,
    reference_for,
)
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, SMALL_ORDER, remembered
from tlmor_jax.models.transfer import sparse_pencil
from tlmor_jax.responses.base import error_uncertainty
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import ModelResponse, refined_for
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.responses.modal.terms import NoModalForm
from tlmor_jax.responses.uncertainty import MAX_UNCERTAINTY_RATIO
from tlmor_jax.runtime.settings import is_traced

FIRST_COMPRESSION_TOLERANCE = 1e-6
"""The relative error of a first compression. It is enough for reduced models with errors down to 0.2 %."""

SEARCH_COMPRESSION_TOLERANCE = 1e-5
"""The relative error of the first compression for a search.

It can be coarse, because balanced truncation shows what accuracy is needed before the search has begun.
"""

CLOSE_TOLERANCE = 1e-10
"""The relative error of a compression where no reduction error sets the accuracy, as for a norm."""

MAX_COMPRESSION_ERROR = 0.05
"""If the relative error of a compression is above this, no reduction error has even one correct digit."""

MAX_QUICK_MODAL_ORDER = 2000
"""Up to this order, all the modes take a few seconds to find.

A search on a dense model with half of `MAX_RESONANT_STATES` states takes longer.
"""


def response_of(
    system: LTI,
    horizon: float,
    criterion: Criterion,
    name: str,
    tol: float = FIRST_COMPRESSION_TOLERANCE,
    reach: float = 2.0,
) -> ModelResponse:
    """The response of `system` on [0, horizon] that `criterion` names, checked against its matrices.

    A small model is used as it is. A large one is compressed to a small dense one, unless it has too many
    lightly damped modes for that. The response is then the sum of all the modes.

    Args:
        system: The model, which must not be traced.
        horizon: T, or `math.inf` for a stable model.
        criterion: The kind of response: impulse or step.
        name: What messages call the model.
        tol: The relative error of a first compression. `refined` lowers it on demand.
        reach: A compression is accurate up to `reach` · T. TL-BT and TL-IRKA use the response up to 2T.

    Raises:
        NoModalForm: If the model has too many modes to compress, and they cannot all be found.
    """
    return Route(system, horizon, criterion, name, reach).response(tol)


class Route:
    """The choice among the ways to one response, with what has been tried. `response_of` has the arguments.

    The first of these ways that applies is taken:

    1. A small model is used as it is.
    2. A structure is compressed in second-order form, if a small projection shows few modes and then settles.
    3. A model that is counted to have too many resonances to compress gives the sum of all its modes.
    4. A structure is compressed in second-order form after all, if its projection settles.
    5. Any other model is compressed in first-order form.
    """

    def __init__(
        self, system: LTI, horizon: float, criterion: Criterion, name: str, reach: float = 2.0
    ) -> None:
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
        criterion.time_base(TimeBase.of(system, horizon))  # refuse a bad horizon before any work
        self._system, self._horizon, self._criterion, self._name = system, horizon, criterion, name
        self._reach = reach
        self._modal_failure: NoModalForm | None = None

    def response(self, tol: float) -> ModelResponse:
        """The response, with a compression to the relative error `tol`."""
        if self._system.order <= SMALL_ORDER:
            return direct_response(self._system, self._horizon, self._criterion, self._name)
        settled = self._settled(tol) if self._shows_few_modes(tol) else None
        if settled is None:
            modes = self._modes_if_many()
            if modes is not None:
                return modes
            settled = self._settled(tol)
        if settled is None:
            return self._in_first_order_form(tol)
        return self._if_usable(settled.response(tol, finer=self.response))

    def response_to_search(self) -> ModelResponse:
        """Like `response`, but in modal form also where compression would work and only be slower.

        That suits a search, which needs no realisation of the whole response. If the modes turn out too
        uncertain for the error that the search reaches, `refined` switches to compression.
        """
        if self.is_searched_in_modes() and not has_many_modes(self._system, self._horizon):
            with contextlib.suppress(NoModalForm):
                return _RefinableModes(self._modes(), partial(self.response, FIRST_COMPRESSION_TOLERANCE))
        return self.response(SEARCH_COMPRESSION_TOLERANCE)

    def is_searched_in_modes(self) -> bool:
        """Whether `response_to_search` looks for all the modes."""
        system = self._system
        if not needs_projection(system) or isinstance(system, Compressed):
            return False
        if self._shows_few_modes(SEARCH_COMPRESSION_TOLERANCE):
            return False
        limit = MAX_RESONANT_STATES / 2 if system.order <= MAX_QUICK_MODAL_ORDER else MAX_RESONANT_STATES
        return _resonant_states(system, self._horizon) > limit

    @cached_property
    def _second_order(self) -> SecondOrderCompression | None:
        """The compression in second-order form, if the model is a large structure that it suits."""
        system = self._system
        if system.dt is not None or not needs_projection(system):
            return None
        A, E = sparse_pencil(system)
        structure = as_structure(A, np.asarray(system.B), np.asarray(system.C), E)
        if structure is None:
            return None
        try:
            return SecondOrderCompression(
                system, structure, self._horizon, self._criterion, self._name, self._reach
            )
        except Unsuited:
            return None

    def _shows_few_modes(self, tol: float) -> bool:
        """Whether the model is a structure whose projection, aimed at `tol`, `shows_few_modes`."""
        return self._second_order is not None and self._second_order.space.shows_few_modes(tol)

    def _settled(self, tol: float) -> SecondOrderCompression | None:
        """The compression in second-order form, if there is one and its projection `settles`."""
        compression = self._second_order
        return compression if compression and compression.space.settles(tol) else None

    def _modes_if_many(self) -> ModalResponse | None:
        """The response as a sum of modes, if they are too many to compress and can all be found."""
        if self._modal_failure or not needs_projection(self._system):
            return None
        try:
            return self._modes() if has_many_modes(self._system, self._horizon) else None
        except NoModalForm as cause:
            self._modal_failure = cause
            return None

    def _modes(self) -> ModalResponse:
        """The response that the criterion names, as a sum of all the modes."""
        system, criterion = self._system, self._criterion
        vars(self).pop("_second_order", None)  # it makes room, and starts again if the modes will not do
        modes = _all_modes(system, self._horizon, self._name)
        time = criterion.time_base(TimeBase.of(system, self._horizon))
        return modes.integrated(time, polynomial_part(system)[0]) if criterion.is_integral else modes

    def _in_first_order_form(self, tol: float) -> ModelResponse:
        """The response from a compression in first-order form, which is the last resort."""
        system, horizon, criterion = self._system, self._horizon, self._criterion
        self._second_order = None  # its basis and its factors make room
        compression = FirstOrderCompression(system, horizon, criterion, self._name, self._reach)
        if self._modal_failure:  # a trial in a space of limited size can show early that it will fail
            trial = compression.response(MAX_COMPRESSION_ERROR, MAX_RESONANT_STATES)
            is_useless = trial.uncertainty.size > MAX_COMPRESSION_ERROR
            if is_useless and _needs_too_many_states(system, horizon, criterion):
                raise _refusal(system, criterion, self._name, self._modal_failure)
        return self._if_usable(compression.response(tol))

    def _if_usable(self, compressed: ModelResponse) -> ModelResponse:
        """`compressed`, which is refused if it has no correct digit and the modes could not be found."""
        if self._modal_failure and compressed.uncertainty.size > MAX_COMPRESSION_ERROR:
            raise _refusal(self._system, self._criterion, self._name, self._modal_failure)
        return compressed


class _RefinableModes(ModalResponse):
    """A `ModalResponse` that `refined` replaces by the result of `compress()` if it is too uncertain."""

    is_final = False

    def __init__(self, modes: ModalResponse, compress: Callable[[], ModelResponse]) -> None:
        vars(self).update(vars(modes))  # share the values that `modes` has cached
        self._compress = compress

    def refined(self, sought: float) -> ModelResponse:
        return self if error_uncertainty(self) <= MAX_UNCERTAINTY_RATIO * sought else self._compress()


def _needs_too_many_states(system: LTI, horizon: float, criterion: Criterion) -> bool:
    """Whether even the largest Krylov space is too small for the resonances of this response."""
    bands = Resonances.of(system, TimeBase.of(system, horizon)).integrated(criterion.integrations)
    return bands.states() > MAX_DIMENSION


def _refusal(system: LTI, criterion: Criterion, name: str, cause: NoModalForm) -> NoModalForm:
    """The exception for a model on which every method has failed, with the remedies that apply to it."""
    remedies = [] if criterion.is_integral else ['use match="step"']
    remedies.append("choose a shorter horizon")
    if min(system.inputs, system.outputs) > 1:
        remedies.append("keep fewer inputs or outputs")
    return NoModalForm(
        f"{name} has too many lightly damped modes to compress, and they cannot all be found: {cause}. "
        f"It would help to {', '.join(remedies)}, add the damping or losses that the real system has, use a "
        "coarser mesh or fewer sections, or pass the modes of the band that matters as a block-diagonal "
        "model."
    )


def close_response(
    system: LTI, horizon: float, criterion: Criterion, name: str, reach: float = 2.0
) -> ModelResponse:
    """The response, about as accurate as compression can make it, where no reduction error sets a target."""
    response = response_of(system, horizon, criterion, name, CLOSE_TOLERANCE, reach)
    return refined_for(response, TOLERATED_COMPRESSION / MAX_UNCERTAINTY_RATIO)


def direct_response(system: LTI, horizon: float, criterion: Criterion, name: str) -> DenseResponse:
    """The response of `system` with all of its states, as `response_of` gives it for a small model."""
    time = criterion.time_base(TimeBase.of(system, horizon))
    model = criterion.response_model(dense_form(system), polynomial_part(system)[0])
    response = DenseResponse.checked(model, time, name, reference_for(system, criterion))
    response.uncertainty = response.uncertainty.plus(inherited_uncertainty(system, criterion, response))
    return response


def many_modes(system: LTI, horizon: float, name: str) -> ModalResponse | None:
    """The impulse response in modal form if it has too many modes to compress, and otherwise None.

    The modes are cached on the model.

    Raises:
        NoModalForm: If the model has too many modes to compress, and they cannot all be found.
    """
    return _all_modes(system, horizon, name) if has_many_modes(system, horizon) else None


def has_many_modes(system: LTI, horizon: float) -> bool:
    """Whether the count of resonances finds too many to compress."""
    return _resonant_states(system, horizon) > MAX_RESONANT_STATES


def _resonant_states(system: LTI, horizon: float) -> float:
    """The `resonant_states` of the model on this horizon, cached on the model."""
    time = TimeBase.of(system, horizon)
    return remembered(system, "resonant states", lambda: resonant_states(system, time), key=time.horizon)


def _all_modes(system: LTI, horizon: float, name: str) -> ModalResponse:
    """The `modal_form` of the model on this horizon, cached on the model."""
    time = TimeBase.of(system, horizon)
    return remembered(system, "modes", lambda: modal_form(system, time, name), key=time.horizon)

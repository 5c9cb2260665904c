"""The response of a large model as that of a small dense one, which can be made more accurate on demand.

Balanced truncation shrinks a projection of the model, or its own dense form if that is cheap. Fast modes
matter far less in a step response than in an impulse response. So for a step response the model is compressed
behind a low-pass filter, which is removed afterwards.
"""

import abc
import math
from collections.abc import Callable

import numpy as np

from tlmor_jax.compression.growing_space import Projection
from tlmor_jax.compression.krylov.space import KrylovSpace
from tlmor_jax.compression.lanczos.quadratic import QuadraticPencil
from tlmor_jax.compression.lanczos.space import LanczosSpace
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.kernel.balancing import truncate
from tlmor_jax.kernel.criterion import FILTER_CORNER, IMPULSE, Criterion, unfiltered
from tlmor_jax.kernel.dense import Dense, behind_integrators
from tlmor_jax.kernel.rounding import BEST_TOLERANCE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.compressed import inherited_error
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import has_small_finite_part
from tlmor_jax.models.lti import LTI, SMALL_ORDER, is_descriptor, is_sparse
from tlmor_jax.models.transfer import corner_states, low_pass_filtered, proper_value
from tlmor_jax.responses.base import ResponseOverflow
from tlmor_jax.responses.dense import DenseResponse, state_factor
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.responses.references import Reference, given_reference
from tlmor_jax.responses.uncertainty import CERTAIN, MAX_UNCERTAINTY_RATIO, Uncertainty

DIRECT_ORDER = 1500
"""Up to this order, a dense model's propagators are cheap enough to compress it with no Krylov space."""

TOLERATED_COMPRESSION = 1e-9
"""A compressed response that is itself returned to the user draws a warning above this relative error."""

TRUNCATION_CUTS = 3e-2, 1e-3, 1e-5
"""`shrink` truncates at each of these multiples of `tol` · σ₁ in turn, until its error is within `tol`."""


Finer = Callable[[float], ModelResponse]
"""A function from a lower tolerance to the same response, compressed to that tolerance."""


def needs_projection(system: LTI) -> bool:
    """Whether `system` is too large for dense propagators of its own order, and so needs a Krylov space."""
    return system.order > (SMALL_ORDER if is_sparse(system) else DIRECT_ORDER)


def projected_horizon(system: LTI, horizon: float, reach: float) -> float:
    """The horizon of a projection that must hold up to `reach` · T. It is accurate for twice its own."""
    half = reach * horizon / 2
    if system.dt is not None and reach < 2:
        return system.dt * math.ceil(half / system.dt + 1)
    return half


def reference_for(system: LTI, criterion: Criterion) -> Reference | None:
    """What to check the `dense_form` of `system` against, or None if that form is just the given matrices."""
    return None if system.E is None else given_reference(system, criterion)


def inherited_uncertainty(system: LTI, criterion: Criterion, response: DenseResponse) -> Uncertainty:
    """The uncertainty that a response has because the user passed the result of `compress`."""
    error = inherited_error(system)
    if not error:
        return CERTAIN
    error = criterion.error_bound(error, response.time.horizon)
    return Uncertainty(error / max(response.norm, error), "was compressed too coarsely for this")


def _compression_uncertainty(error: float) -> Uncertainty:
    """A compression's relative `error` as an uncertainty. If it is inf, the response may be all wrong."""
    cause = "could not be compressed closely enough: the compression did not converge"
    return Uncertainty(error if math.isfinite(error) else 1.0, cause, TOLERATED_COMPRESSION)


def shrink(
    model: Dense, time: TimeBase, tol: float, name: str, reference: Reference | None = None
) -> tuple[Dense, Uncertainty]:
    """A balanced truncation of `model`, and the uncertainty of its response.

    The relative error is at most `tol`, on `time` and on the first half of it. If no truncation achieves
    that, the model keeps all of its states. `reference` is that of `DenseResponse.checked`.
    """
    try:
        response = DenseResponse.checked(model, time, name, reference, tol / 10)
        with np.errstate(over="raise"):
            sigma = response.balanced.sigma
    except (ResponseOverflow, FloatingPointError):
        return model, CERTAIN
    orders = {int((sigma > cut * tol * sigma[0]).sum()) for cut in TRUNCATION_CUTS}
    for order in sorted(orders - {0}):
        candidate = truncate(response.balanced, order)
        error = max(error / size if size else math.inf for error, size in response.compare(candidate))
        if error <= tol:
            return candidate, response.uncertainty.plus(_compression_uncertainty(error))
    return response.model, response.uncertainty


class Compression(abc.ABC):
    """The state that is kept between compressions of one model, so that each continues from the last.

    A subclass brings the projection that is shrunk. The arguments are those of `response_of`.
    """

    _value_at_corner: np.ndarray  # for a step response, the `proper_value` at the filter's corner
    _reference: Reference | None = None  # what to check a projection against, if it has not been checked

    def __init__(self, system: LTI, horizon: float, criterion: Criterion, name: str, reach: float) -> None:
        self._system, self._criterion, self._name = system, criterion, name
        self._time = criterion.time_base(TimeBase.of(system, horizon))
        self._corner = FILTER_CORNER / self._time.horizon
        self._half = projected_horizon(system, horizon, reach)
        self._span = TimeBase.of(system, self._half).doubled()

    @abc.abstractmethod
    def _projection(self, tol: float, dimension: float) -> Projection:
        """The model to shrink, which for a step response is behind the filter. See `GrowingSpace.refine`."""

    def response(
        self, tol: float, dimension: float = math.inf, finer: Finer | None = None
    ) -> "CompressedResponse":
        """The response, compressed to the relative error `tol`.

        The projection stops growing at about `dimension` vectors, even if `tol` is not met by then. The
        response is refined by `finer`, and by default by this method.
        """
        model, error, converged = self._projection(tol, dimension)
        projected = _compression_uncertainty(error)
        model, shrunk = shrink(model, self._span, max(tol, projected.size) / 2, self._name, self._reference)
        if self._criterion.is_integral:
            response, gain = self._step_response(model)
        else:
            response, gain = DenseResponse.of(model, self._time, self._name), 1.0
        inherited = inherited_uncertainty(self._system, self._criterion, response)
        uncertainty = projected.plus(shrunk).times(gain).plus(inherited)
        met = tol if converged else BEST_TOLERANCE
        return CompressedResponse(response, uncertainty, finer or self.response, met, gain)

    def _step_response(self, filtered: Dense) -> tuple[DenseResponse, float]:
        """The step response, and the largest factor by which it magnifies a relative error of `filtered`.

        `filtered` is the model behind the low-pass filter with the corner σ. An error δ in its response is
        σ ∫δ − δ in the step response. The feedthrough absorbs the modes that were too fast to be kept.
        """
        D = self._value_at_corner - filtered.C @ filtered.B
        step_model = behind_integrators(unfiltered(filtered, self._corner), D)
        step = DenseResponse.of(step_model, self._time, self._name)
        inner = DenseResponse.of(filtered, self._time, self._name)
        gain = (1 + FILTER_CORNER) * inner.norm / (step.norm if step.norm else 1.0)
        return step, gain if gain else 1.0


class FirstOrderCompression(Compression):
    """The compression of any model: of its Krylov projection, or of its dense form if that is cheap."""

    def __init__(self, system: LTI, horizon: float, criterion: Criterion, name: str, reach: float) -> None:
        super().__init__(system, horizon, criterion, name, reach)
        source = system  # the model whose impulse response is compressed
        if criterion.is_integral:
            self._states_at_corner = corner_states(system, self._corner)
            source = low_pass_filtered(system, self._states_at_corner)
            self._value_at_corner = proper_value(system, system.C @ self._states_at_corner, self._corner)
        self._space: KrylovSpace | None = None
        if needs_projection(source) and not (is_descriptor(source) and has_small_finite_part(source)):
            self._space = KrylovSpace(source, self._half, name)
        else:
            self._whole, self._reference = dense_form(source), reference_for(source, IMPULSE)

    def _projection(self, tol: float, dimension: float) -> Projection:
        if self._space is None:
            return Projection(self._whole, 0.0, True)
        return self._space.refine(tol, dimension)

    def snapshots(self) -> np.ndarray:
        """Columns that span the states of the system in the last `response`, with lengths that weigh them.

        E must be regular, and there must be no more inputs than outputs.
        """
        if self._space is not None:
            Z = self._space.state_factor(self._time)
        else:
            Z = state_factor(self._whole._replace(C=np.eye(self._whole.order)), self._time)
        parts = [Z, self._states_at_corner] if self._criterion.is_integral else [Z]
        return np.hstack([part / (norm(part) or 1) for part in parts])


class SecondOrderCompression(Compression):
    """The compression of a model that is a first-order form of `structure`, by its Lanczos projection.

    Raises:
        Unsuited: If the structure cannot be projected in second-order form.
    """

    def __init__(
        self,
        system: LTI,
        structure: MassDamperSpring,
        horizon: float,
        criterion: Criterion,
        name: str,
        reach: float,
    ) -> None:
        super().__init__(system, horizon, criterion, name, reach)
        pencil = QuadraticPencil(structure, self._corner)  # so that one factorisation serves the filter too
        self.space = LanczosSpace(system, pencil, self._half, criterion, name)
        if criterion.is_integral:
            value = pencil.transfer(self._corner, np.eye(system.inputs))
            self._value_at_corner = proper_value(system, value, self._corner)

    def _projection(self, tol: float, dimension: float) -> Projection:
        return self.space.refine(tol, dimension)


class CompressedResponse(DenseResponse):
    """A `DenseResponse` that its `Compression` can refine.

    Args:
        response: The response of the small model.
        uncertainty: How far `response` is from the response of the large model.
        finer: What refines `response`.
        tol: The tolerance that the compression has met, or `BEST_TOLERANCE` if it can get no further.
        gain: The factor by which the response magnifies the error of the compression.
    """

    def __init__(
        self,
        response: DenseResponse,
        uncertainty: Uncertainty,
        finer: Finer,
        tol: float,
        gain: float,
    ) -> None:
        super().__init__(response.propagators, response.name, uncertainty)
        self._finer, self._tol, self._gain = finer, tol, gain
        self.is_final = tol <= BEST_TOLERANCE

    def refined(self, sought: float) -> ModelResponse:  # type: ignore[override]  # it may be a sum of modes
        if self.is_final or self.uncertainty.size <= MAX_UNCERTAINTY_RATIO * sought:
            return self
        tol = min(MAX_UNCERTAINTY_RATIO * sought / self._gain, self._tol) / 2
        return self._finer(max(tol, BEST_TOLERANCE))

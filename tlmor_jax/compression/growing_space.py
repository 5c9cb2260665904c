"""A projection that grows in rounds until its response has settled, whatever chooses its basis.

After each round the error is estimated as the distance, on [0, T] and [0, 2T], from an earlier projection.
Projections can agree with each other while modes are still missing. The residual does not fall in that case,
so the earlier projection must have a much larger residual or a much smaller dimension. The distance is close
to the error of the earlier projection, and so overstates the error of the latest.

Rounding errors are common to both projections, and are measured separately by projecting a second time. The
last projection is also compared with solves of the unprojected equations (`responses.mismatch`).
"""

import abc
import contextlib
import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.responses.base import ResponseOverflow
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.infinite_horizon import finite
from tlmor_jax.responses.sketch import sketches
from tlmor_jax.runtime.threads import in_parallel

MAX_PROJECTION_NOISE = 1e5 * EPSILON
"""A projection's rounding noise is measured only if the error is below this times the stiffness."""

MIN_RESIDUAL_DECREASE = 4.0
"""A projection is compared with an earlier one whose residual was larger by at least this factor."""

EARLIER_SIZE_RATIO = 0.6
"""If the residual does not fall, the earlier projection has at most this fraction of the dimension."""

NOISE_SPREAD = 30.0
"""A change that has stopped falling is noise if it is within this factor of the measured rounding noise."""

DISTANCE_SKETCH_COLUMNS = 128
"""The random columns that give a distance to about a fifth. An exact Gramian factor may need thousands."""


class Projection(NamedTuple):
    """A dense model with nearly the impulse response of a large one.

    Attributes:
        model: (A, B, C) of the strictly proper part, with no E. In discrete time, the delta form.
        error: The estimated relative H2 error: the larger of those on [0, T] and on [0, 2T].
        converged: Whether `error` is within the tolerance asked for.
    """

    model: Dense
    error: float
    converged: bool


class Round(NamedTuple):
    """The projection after one round, and what was measured of it.

    Attributes:
        model: The projection.
        size: The number of vectors in the basis.
        residual: The largest sampled residual, or 0 if that is only rounding.
        change: The relative distance from an earlier projection.
    """

    model: Dense
    size: int
    residual: float
    change: float


class GrowingSpace(abc.ABC):
    """The rounds of a projection and the estimate of its error. A subclass brings the basis.

    Args:
        time: The time base of the horizon T, which may be infinite.
        name: What error messages call the model.
    """

    _min_residual_decrease = MIN_RESIDUAL_DECREASE
    _model: Dense  # the latest projection
    _max_noise: float  # an upper bound on the relative error that rounding causes in a projection

    def __init__(self, time: TimeBase, name: str) -> None:
        self._time, self._name = time, name
        self._norm = 0.0  # of the latest projection's response
        self._error = math.inf
        self._finished = False  # whether the error can fall no further
        self._rounds: list[Round] = []
        self._noise = 0.0  # the relative error that rounding causes in a projection
        self._noise_size = 0  # the dimension at which `_noise` was measured

    def refine(self, tol: float, dimension: float = math.inf) -> Projection:
        """Grow the space until the estimated error is at most `tol`, or can fall no further.

        The space also stops growing once it has `dimension` vectors. A later call can continue from there.
        """
        while not self._finished and self.size < dimension and not self._meets(tol):
            self._advance()
        model, mismatch = self._checked_model()
        return Projection(model, max(self._error, mismatch), self._error <= tol)

    def enlarge(self, size: float) -> None:
        """Grow the space to at least `size` vectors, if it can grow, even though its response has settled."""
        before = -1
        while before < self.size < size:
            before = self.size
            self._advance()

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of vectors in the basis."""

    @property
    @abc.abstractmethod
    def is_out_of_room(self) -> bool:
        """Whether the basis can take no more vectors, although it does not hold every state."""

    @abc.abstractmethod
    def _advance(self) -> None:
        """One round: grow the basis, set `_model`, and pass it to `_judge` or end with `_end_at_rounding`."""

    @abc.abstractmethod
    def _reprojected(self) -> Dense:
        """The latest projection, computed again with other rounding errors."""

    @abc.abstractmethod
    def _is_confirmed(self, tol: float) -> bool:
        """Whether a missing part of the response would have been seen, even if no round has changed it."""

    @abc.abstractmethod
    def _checked_model(self) -> tuple[Dense, float]:
        """The latest projection as a model of the system, and its relative error against direct solves."""

    def _meets(self, tol: float) -> bool:
        """Whether the latest projection is within `tol`, with its rounding noise counted."""
        is_slight = NOISE_SPREAD * self._noise <= tol  # then an older measurement of the noise will do
        is_outdated = self._noise_size < (EARLIER_SIZE_RATIO if is_slight else 1) * self.size
        if self._error <= tol < self._max_noise and is_outdated:
            self._measure_noise()
        return self._error <= tol and self._is_confirmed(tol)

    def _judge(self, residual: float) -> bool:
        """Record the latest projection, whose `residual` is given, as a round, and estimate its error.

        Returns:
            Whether its change is no more than rounding, so that further rounds would gain nothing.
        """
        last_change = self._rounds[-1].change if self._rounds else math.inf
        change = self._change(residual)
        self._rounds.append(Round(self._model, self.size, residual, change))
        self._error = max(change, self._noise)
        has_stalled = change > last_change / 2
        if has_stalled and change < self._max_noise and self._noise_size < EARLIER_SIZE_RATIO * self.size:
            self._measure_noise()
        return change <= max(self._noise, EPSILON) * (NOISE_SPREAD if has_stalled else 1)

    def _end_at_rounding(self) -> None:
        """Finish with a space that holds the whole response, so that rounding is the only error."""
        self._measure_noise()
        self._error, self._finished = self._noise, True

    def _change(self, residual: float) -> float:
        """The distance from the last of the earlier projections that was clearly worse, or inf if none was.

        `residual` is that of the latest projection.
        """
        for earlier in reversed(self._rounds):
            had_larger_residual = earlier.residual >= self._min_residual_decrease * residual
            if had_larger_residual or earlier.size <= EARLIER_SIZE_RATIO * self.size:
                return self._distance(earlier.model)
        return math.inf

    def _measure_noise(self) -> None:
        """Measure the rounding noise, as the distance from a second projection on the same basis."""
        self._noise = self._distance(self._reprojected())
        self._noise_size = self.size
        self._error = max(self._error, self._noise)

    def _span(self, *others: Dense) -> TimeBase:
        """[0, 2T]. An infinite T stands for the time by which the projection and `others` have died out."""
        end = max(finite(self._time, model.A, self._name).horizon for model in (self._model, *others))
        return self._time.until(2 * end)

    def _distance(self, other: Dense) -> float:
        """The estimated distance of `other` from the latest projection, relative to the norm of the latter.

        It is the larger of the distances on [0, T] and on [0, 2T], or inf if `other` overflows. The norm of
        the latest projection is stored in `_norm`.
        """
        span = self._span(other)

        def propagators(model: Dense) -> Propagators | None:
            with contextlib.suppress(ResponseOverflow):
                return DenseResponse.of(model, span, self._name).propagators
            return None

        latest, earlier = in_parallel(propagators, [self._model, other])
        if latest is None:
            raise ResponseOverflow.of(self._name)
        models = [latest] if earlier is None else [latest, earlier]
        whole_states, half_states = sketches(models, DISTANCE_SKETCH_COLUMNS)
        whole = [model.C @ Z for model, Z in zip(models, whole_states, strict=True)]
        half = [model.C @ Z for model, Z in zip(models, half_states, strict=True)]
        self._norm = norm(whole[0])
        if not math.isfinite(self._norm):
            raise ResponseOverflow.of(self._name)
        if earlier is None or not (np.isfinite(whole[1]).all() and half[0].any()):
            return math.inf
        return max(EPSILON, norm(whole[0] - whole[1]) / self._norm, norm(half[0] - half[1]) / norm(half[0]))

"""The `ModelResponse` of a dense model, measured by square-root factors of its Gramians."""

import contextlib
import dataclasses
import math
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tlmor_jax.kernel.balancing import Balanced, balance, truncate
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense, differentiated, largest, padded
from tlmor_jax.kernel.exponential import growth_rate
from tlmor_jax.kernel.moments import moments
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import CANCELLATION_TOLERANCE, TINY
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm, row_norms
from tlmor_jax.linalg.scaling import eigenvalues
from tlmor_jax.responses.base import Response, ResponseOverflow, relative_error
from tlmor_jax.responses.conditioning import checked_basis, quick_propagators
from tlmor_jax.responses.doubling import store_propagators, with_store
from tlmor_jax.responses.gramian_factor import MAX_UNNARROWED_COLUMNS, GramianFactor, narrow
from tlmor_jax.responses.hidden import cancelled_growth, grows, growth_uncertainty, without_hidden_growth
from tlmor_jax.responses.horizons import checked_drift, has_underflowed, require_few_levels
from tlmor_jax.responses.infinite_horizon import finite, long_enough
from tlmor_jax.responses.mismatch import (
    MAX_FULLY_CHECKED_ORDER,
    TOLERATED_MISMATCH,
    TOLERATED_SENSITIVITY,
    mismatch_uncertainty,
)
from tlmor_jax.responses.orthonormal import DoublingBasis
from tlmor_jax.responses.output_errors import OutputErrors
from tlmor_jax.responses.references import Reference
from tlmor_jax.responses.sampling import forced_values, impulse_values
from tlmor_jax.responses.uncertainty import CERTAIN, Uncertainty
from tlmor_jax.runtime.threads import in_parallel

SIZE_CLASS = 32
"""A compiled program takes a model padded to a multiple of this order, so that few programs are compiled."""

STACK_LENGTH_CLASS = 32
"""A stack of propagators is padded to a multiple of this length, so one program serves ‖A‖T up to 4e9."""

MAX_USEFUL_ORDER_RATIO = 0.7
"""A smaller model that keeps more than this fraction of the states saves less time than it costs."""


ResponseType = TypeVar("ResponseType", bound=Response, covariant=True)


class Coarse(NamedTuple, Generic[ResponseType]):
    """An approximation of a response that is cheaper to search on.

    Attributes:
        response: The approximation.
        realisation: The approximation as a dense model.
        left_out: The part of the approximation's relative error that a smaller tolerance would remove.
    """

    response: ResponseType
    realisation: "DenseResponse"
    left_out: float = 0.0


class DenseResponse:
    """The impulse response of a dense model. `ModelResponse` documents the members of the interface.

    The propagators over T/2, T/4, … are computed once, and every method reuses them. Use `checked` for a
    model that comes from the user, and `of` for a model that the package has made.

    Attributes:
        model: The model, in the basis that was chosen for the doubling.
    """

    rings = False
    resolution = 0.0
    is_final = True

    def __init__(self, propagators: Propagators, name: str, uncertainty: Uncertainty = CERTAIN) -> None:
        self.propagators, self.name, self.uncertainty = propagators, name, uncertainty
        self.model, self.time, self.levels = propagators.model, propagators.time, propagators.levels
        self.inputs, self.outputs = self.model.inputs, self.model.outputs
        self._cached_factor: GramianFactor | None = None
        if not np.isfinite(propagators.stored[0]).all():
            raise ResponseOverflow.of(name)

    @staticmethod
    def of(
        model: Dense, time: TimeBase, name: str = "the model", uncertainty: Uncertainty = CERTAIN
    ) -> "DenseResponse":
        """The response of `model`. An infinite time base is cut where the response has died out."""
        return DenseResponse(quick_propagators(model, finite(time, model.A, name)), name, uncertainty)

    @staticmethod
    def checked(
        model: Dense, time: TimeBase, name: str, reference: Reference | None = None, tol: float = 0.0
    ) -> "DenseResponse":
        """The response of `model` in its `checked_basis`, with the mismatch as its uncertainty.

        `reference` and `tol` are the arguments of `checked_basis`.

        Raises:
            ValueError: If the response overflows, or float64 cannot resolve it on so long a horizon.
        """
        model = without_hidden_growth(model, time)
        basis = checked_basis(model, finite(time, model.A, name), reference, tol)
        drift = checked_drift(basis.propagators.A, basis.propagators.time, name)
        if basis.mismatch == math.inf:
            raise ResponseOverflow.of(name)
        mismatch = basis.mismatch
        if model.order > MAX_FULLY_CHECKED_ORDER:  # the check has missed most poles, and so their drift
            mismatch = max(mismatch, drift)
        is_rounded = reference is not None or time.discrete  # forming E⁻¹A or A − I rounds the entries
        tolerated = TOLERATED_MISMATCH if is_rounded else TOLERATED_SENSITIVITY
        response = DenseResponse(basis.propagators, name, mismatch_uncertainty(mismatch, tolerated))
        half = response.propagator(1)
        if grows(half):
            rms = response.norm / response.time.horizon**0.5
            growth_error = cancelled_growth(model, basis.V @ half @ basis.V_inverse, rms)
            response.uncertainty = max(response.uncertainty, growth_uncertainty(float(growth_error)))
        return response

    def require_measurable(self) -> None:
        """Raise ValueError unless the response can be scaled to a horizon of 1 and a norm of 1.

        The methods and the lower bounds work in those units.
        """
        require_few_levels("‖A‖", float(growth_rate(self.model.A)), self.time)
        self.factor_both_sides()  # first, as `norm` would compute only one of the two factors
        is_small = self.norm < TINY * max(self.time.horizon, 1) ** 0.5
        if is_small and (self.norm != 0 or has_underflowed(self.model, self.factor, self.time)):
            raise ValueError(
                f"The response of {self.name} is too small for float64 on this horizon. Choose a longer one, "
                "or other units."
            )

    def propagator(self, level: int) -> np.ndarray:
        """exp(At) − I at t = T / 2^`level`, for any level ≥ 1."""
        return self.propagators.stored[level - 1]

    # Gramians

    def _gramian_factor(self, levels: int = 0) -> GramianFactor:
        """The Gramian's factor from at least `levels` doublings. It is cached, as every error needs it."""
        if self._cached_factor is None or self._cached_factor.levels < levels:
            try:
                self._cached_factor = GramianFactor.of(self.propagators, max(levels, int(self.levels)))
            except FloatingPointError:
                raise ResponseOverflow.of(self.name) from None
        return self._cached_factor

    @cached_property
    def factor(self) -> np.ndarray:
        """Z with P = Z Zᵀ, the reachability Gramian on [0, T]. For observability, take `dual.factor`."""
        Z = self._gramian_factor().whole
        return Z if MAX_UNNARROWED_COLUMNS < Z.shape[1] <= len(Z) else narrow(Z)[0]

    def factor_both_sides(self) -> None:
        """Compute the doublings for `factor` and `dual.factor` in parallel, if the model is large enough."""
        is_large = self.model.order > 4 * MAX_UNNARROWED_COLUMNS
        if is_large and self._cached_factor is None and self.dual._cached_factor is None:
            in_parallel(DenseResponse._gramian_factor, [self, self.dual])

    def joint_factors(self, other: "DenseResponse") -> list[tuple[np.ndarray, np.ndarray]]:
        """Factors, on [0, T/2] and on [0, T], of the joint Gramian of this model's states and `other`'s.

        Each factor is a pair: the rows for this model, and the rows for `other`.
        """
        try:
            return self._gramian_factor(int(other.levels)).joined(other.propagators)
        except FloatingPointError:
            raise ResponseOverflow.of(self.name) from None

    @cached_property
    def balanced(self) -> Balanced:
        """The time-limited balanced realisation."""
        self.factor_both_sides()
        return balance(self.model, self.factor, self.dual.factor)

    @cached_property
    def tails(self) -> np.ndarray:
        """The estimated relative error of balanced truncation to each order r = 0, 1, ….

        The estimate is (Σ σₖ ‖bₖ‖²)^½ / ‖h‖ over the truncated states k, where σₖ are the singular values and
        bₖ the rows of the balanced B.
        """
        by_state = self.balanced.sigma**0.5 * row_norms(self.balanced.B) / self.norm
        return np.hypot.accumulate(np.r_[0, by_state[::-1]])[::-1]

    def compare(self, other: Dense) -> list[tuple[float, float]]:
        """(‖h − h_other‖, ‖h‖) on [0, T/2] and on [0, T]. The error is inf if `other` overflows."""
        if self.model.is_wide:
            return self.dual.compare(other.transposed())
        C = self.model.C
        try:
            second = DenseResponse.of(other, self.time)
            factors = self.joint_factors(second)
        except ResponseOverflow:
            own = self._gramian_factor()
            return [(math.inf, norm(C @ Z)) for Z in (own.half, own.whole)]
        return [(norm(C @ Z - second.model.C @ Z_other), norm(C @ Z)) for Z, Z_other in factors]

    # The interface

    @cached_property
    def norm(self) -> float:
        return self.dual.norm if self.model.is_wide else norm(self.model.C @ self.factor)

    @property
    def is_zero(self) -> bool:
        if self.model.is_wide:
            return self.dual.is_zero
        return self.norm <= CANCELLATION_TOLERANCE * norm(abs(self.model.C) @ abs(self.factor))

    @cached_property
    def dual(self) -> "DenseResponse":
        return DenseResponse(self.propagators.transposed(), self.name, self.uncertainty)

    def error(self, other: Dense) -> float:
        return self.until(long_enough(self.time, other).horizon).compare(other)[-1][0]

    def output_errors(self, other: Dense) -> OutputErrors:
        full = self.until(long_enough(self.time, other).horizon)
        reduced = DenseResponse.of(other, full.time)
        Z, Z_other = full.joint_factors(reduced)[-1]
        C = self.model.C
        rows = C @ Z
        return OutputErrors(
            errors=row_norms(rows - reduced.model.C @ Z_other),
            norms=row_norms(rows),
            rounding=CANCELLATION_TOLERANCE * row_norms(abs(C) @ abs(Z)),
            blur=np.full(self.outputs, self.uncertainty.size * norm(rows)),
        )

    def sample(self, times: np.ndarray) -> np.ndarray:
        return impulse_values(self.propagators, times)

    def forced(self, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
        model, D = differentiated(self.model)
        return forced_values(model, gaps, u, self.time.discrete) + u[1:] @ D.T

    def moments(self, poles: np.ndarray, slopes: bool = False) -> np.ndarray:
        if self.model.is_wide:
            return self.dual.moments(poles, slopes).swapaxes(2, 3)
        return moments(self.propagators, poles, slopes)

    def coordinates(self, basis: DoublingBasis) -> np.ndarray:
        return basis.of_model(self.propagators)

    def spectrum(self) -> np.ndarray:
        return eigenvalues(self.model.A)

    def parts(self, size_class: int, spare: int) -> tuple[Propagators, ...]:
        n = self.model.order
        depth = self.levels if self.time.discrete else self.levels + spare
        size = _rounded_up(n, size_class)
        stack = np.zeros((_rounded_up(depth, STACK_LENGTH_CLASS), size, size))
        for level in range(depth, 0, -1):
            stack[level - 1, :n, :n] = self.propagator(level)
        model, time = padded(self.model, size), self.time.as_arrays()
        return (Propagators(*model, time, np.int64(self.levels), np.int64(depth), stack),)

    def realisation(self, states: int | None = None, tol: float | None = None) -> "DenseResponse":
        """A dense response is its own realisation, whatever `states` and `tol` are."""
        return self

    def coarse(self, realisation: "DenseResponse", tol: float) -> Coarse["DenseResponse"]:
        """A balanced truncation with a relative error of at most `tol`, if that has clearly fewer states."""
        order = max(int((realisation.tails > tol / 2).sum()), 1)
        while order < min(MAX_USEFUL_ORDER_RATIO * self.model.order, len(realisation.tails)):
            model = truncate(realisation.balanced, order)
            error = relative_error(self, model)
            if error <= tol:
                uncertainty = self.uncertainty._replace(size=self.uncertainty.size + error)
                response = DenseResponse.of(model, self.time, self.name, uncertainty)
                return Coarse(response, response, error)
            order += 1 + order // 2
        return Coarse(self, realisation)

    def refined(self, sought: float) -> "DenseResponse":
        return self

    def until(self, horizon: float) -> "DenseResponse":
        if horizon == self.time.horizon:
            return self
        time = dataclasses.replace(self.time, horizon=horizon)
        if horizon == 2 * self.time.horizon:
            return self._doubled(time)
        return DenseResponse(store_propagators(self.model, time), self.name, self.uncertainty)

    def _doubled(self, time: TimeBase) -> "DenseResponse":
        """The response on `time`, which is twice as long. That takes just one more doubling."""
        with np.errstate(all="ignore"):
            whole = self.time.next_propagator(self.model.A, self.propagator(1), 1)
        known = {0: whole} | {index + 1: F for index, F in self.propagators.stored.items()}
        propagators = with_store(self.model, time, self.levels + 1, known)
        longer = DenseResponse(propagators, self.name, self.uncertainty)
        if self._cached_factor is not None:
            with contextlib.suppress(FloatingPointError):  # it overflows again, and raises, when it is used
                longer._cached_factor = self._cached_factor.extended(whole)
        return longer

    def scaled(self, criterion: Criterion) -> "DenseResponse":
        """The scaled response. A change of units keeps the propagators, and only multiplies the factors."""
        model, time = criterion.scaled_response(self.model), self.time.in_horizons()
        propagators = with_store(model, time, self.levels, self.propagators.stored)
        scaled = DenseResponse(propagators, self.name, self.uncertainty)
        for old, new in (self, scaled), (self.dual, scaled.dual):
            if old._cached_factor is not None:
                gain = largest(new.model.B) / largest(old.model.B) / self.time.horizon**0.5
                new._cached_factor = old._cached_factor.times(gain)
        return scaled


def _rounded_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def state_factor(model: Dense, time: TimeBase) -> np.ndarray:
    """C Z, for a factor Z of the reachability Gramian. With C = I, that is Z in the model's own states."""
    response = DenseResponse.of(model, time)
    return response.model.C @ response.factor

"""Rational Krylov compression: a large model to a small dense one with the same impulse response.

The model is projected on the span of solves (σE − A)⁻¹B, (σE − A)⁻¹E (σE − A)⁻¹B, … at a few shifts σ, and
so interpolates the transfer function there (Ruhe, 1984). The space grows in rounds:

1. Solve at the planned shifts and orthonormalise (`basis`), in the coordinates that `pencil` chooses.
2. Find the poles of the projection, and drop the unstable ones that are not the model's own (`ritz`).
3. Sample the residual along a vertical line to the right of the poles, and plan the next shifts where it is
   largest: real where the model is damped, complex among resonances (`shifts`).
4. Estimate the error from the change since an earlier round (`growing_space`).

For a model that may be unstable the residual must fall too, because a growing mode shows first in the
residual. A growing mode that starts below rounding cannot be found. The comparison with direct solves shows
what rounding in the basis, a dropped pole or the split of a singular E has cost.

A discrete model is projected in delta form. A model with a singular E is projected without its polynomial
part.

The space stops growing at the level of rounding, at `basis.MAX_DIMENSION` vectors, or at
`basis.BASIS_MEMORY` bytes. Only poles that the response shows can be found: an unstable part that no input
reaches or no output sees is left out, on an infinite horizon too.
"""

import math

import numpy as np

from tlmor_jax.compression.growing_space import (
    EARLIER_SIZE_RATIO,
    MAX_PROJECTION_NOISE,
    NOISE_SPREAD,
    GrowingSpace,
)
from tlmor_jax.compression.krylov.basis import KrylovBasis
from tlmor_jax.compression.krylov.pencil import Pencil
from tlmor_jax.compression.krylov.ritz import Ritz
from tlmor_jax.compression.krylov.shifts import Extension, next_extensions, sample_residuals
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import SOLVE_NOISE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import polynomial_at
from tlmor_jax.responses.dense import DenseResponse, state_factor
from tlmor_jax.responses.mismatch import relative_mismatch
from tlmor_jax.responses.references import combined, one_port, transfer_values

CHECKED_SHIFTS = 4
"""The number of shifts, spread over those in use, at which the projection is compared with direct solves."""


class KrylovSpace(GrowingSpace):
    """A rational Krylov space of `system` that grows on demand.

    Args:
        system: The large model, sparse or dense.
        horizon: T, which may be `math.inf` for a stable model.
        name: What error messages call the model.
        pencil: The pencil of `system` on this horizon, if it is not to be the usual one.

    Raises:
        ValueError: Here or in `refine`, if the horizon is infinite and the model is not stable. Here, if
            E is singular and the polynomial part cannot be split off.
        ResponseOverflow: Here or in `refine`, if the response overflows on [0, 2T].
    """

    def __init__(self, system: LTI, horizon: float, name: str = "fom", pencil: Pencil | None = None) -> None:
        super().__init__(TimeBase.of(system, horizon), name)
        self._system = system
        self._pencil = pencil = pencil or Pencil(system, self._time, name)
        rate = 1 / self._time.horizon if self._time.horizon < math.inf else 1.0
        self._model = self._zero = pencil.zero_model(rate)
        self._solved: dict[complex, complex] = {}  # the transfer function at the shifts of the check
        self._dropped_pole: list[bool] = []  # for each round, whether it dropped a pole as spurious
        if pencil.zero:
            self._end_at_zero()
            return
        self._basis = KrylovBasis(pencil)
        self._extensions = [Extension(pencil.slow, 2, pencil.slow)]
        self._max_noise = 1.0 if pencil.is_sensitive else MAX_PROJECTION_NOISE * pencil.fast / pencil.slow

    @property
    def size(self) -> int:
        return self._basis.size

    @property
    def is_out_of_room(self) -> bool:
        return self.size == self._basis.capacity < self._pencil.order

    def state_factor(self, time: TimeBase) -> np.ndarray:
        """Z such that Z Zᵀ is a multiple of the system's reachability Gramian, within the Krylov space.

        With fewer outputs than inputs, Z is a factor of the observability Gramian instead.
        """
        if self._pencil.zero:
            return np.zeros((self._system.order, 0))
        return self.states(state_factor(self.coordinate_model(), time))

    def states(self, coordinates: np.ndarray) -> np.ndarray:
        """The states of the system, or of its transpose, for real columns of `coordinates` in the basis."""
        return self._basis.states(coordinates)

    def coordinate_model(self) -> Dense:
        """The latest projection of the pencil, with the coordinates in the basis as its outputs."""
        small = self._basis.galerkin()._replace(C=np.eye(self._basis.size))
        return Ritz(small, self._pencil, self._name).model

    def _advance(self) -> None:
        basis, pencil = self._basis, self._pencil
        last_size = basis.size
        pencil.resolvent.plan(extension.shift for extension in self._extensions)
        for extension in self._extensions:
            basis.extend(*extension)
        ritz = Ritz(basis.galerkin(), pencil, self._name)
        self._model = ritz.model
        is_invariant = basis.size in (last_size, pencil.order)  # no vector was new, or the space is complete
        samples = sample_residuals(ritz, pencil)
        if (is_invariant or samples.at_rounding) and self._is_zero():
            self._end_at_zero()
            return
        if is_invariant:
            self._end_at_rounding()
            return
        self._dropped_pole.append(ritz.doubtful_pole is not None)
        self._extensions = next_extensions(ritz, samples, pencil.resolvent, basis.size, basis.width)
        at_floor = self._judge(0.0 if samples.at_rounding else float(samples.sizes.max()))
        has_converged = at_floor and self._dropped_poles_are_spurious(NOISE_SPREAD * self._rounds[-1].change)
        self._finished = has_converged or basis.size == basis.capacity

    def _reprojected(self) -> Dense:
        return Ritz(self._basis.reproject(), self._pencil, self._name).model

    def _checked_model(self) -> tuple[Dense, float]:
        model = self._pencil.restored(self._model)
        return model, self._mismatch(model)

    def _mismatch(self, model: Dense) -> float:
        """The relative error of the restored `model` against direct solves at a few shifts.

        The first call chooses the shifts, among those whose LU factors are still in memory.
        """
        if self._model is self._zero:
            return 0.0
        pencil = self._pencil
        if not self._solved:
            ports = one_port(Dense(None, np.eye(model.inputs), np.eye(model.outputs)))  # their weights
            kept = sorted(pencil.resolvent.kept, key=abs)
            for shift in kept[:: math.ceil(len(kept) / CHECKED_SHIFTS)]:
                polynomial = combined(polynomial_at(self._system, shift))
                self._solved[shift] = pencil.transfer(shift, ports.B, ports.C) - polynomial
        shifts, expected = np.array(list(self._solved.items()), complex).T
        found = transfer_values(model, shifts)
        rates = self._time.growth(shifts)
        return float(relative_mismatch(found, expected, np.maximum(rates, 0), self._norm * pencil.gain))

    def _is_confirmed(self, tol: float) -> bool:
        """Whether a mode that starts too weak to change the response, but grows, would have been seen.

        The residual shows such a mode long before the response does. So the residual must meet `tol` too, or
        the response must have met it at a much smaller dimension.
        """
        if not self._dropped_poles_are_spurious(tol):
            return False
        latest = self._rounds[-1]
        much_smaller = [past for past in self._rounds if past.size <= EARLIER_SIZE_RATIO * latest.size]
        was_met_earlier = any(past.change <= tol for past in much_smaller)
        return latest.residual <= tol or was_met_earlier or not self._pencil.may_grow

    def _dropped_poles_are_spurious(self, tol: float) -> bool:
        """Whether the poles that the latest round dropped, if any, are confirmed to be spurious.

        They are if the round before also dropped a pole, and had a change within `tol`. The latest round has
        then had a shift beside the pole that was most likely to be the model's own.
        """
        *earlier, latest = self._dropped_pole
        if not latest:
            return True
        return bool(earlier) and earlier[-1] and self._rounds[-2].change <= tol

    def _is_zero(self) -> bool:
        """Whether the response is only the rounding of the states. The states must have converged."""
        if not self._pencil.cancels:
            return False
        response = DenseResponse.of(self._model, self._span(), self._name)
        state_model = self._model._replace(C=np.eye(self._model.order))
        states = DenseResponse.of(state_model, response.time, self._name)
        return response.norm <= SOLVE_NOISE * norm(self._pencil.C) * states.norm

    def _end_at_zero(self) -> None:
        """Finish with a response that is exactly zero."""
        self._model, self._error, self._finished = self._zero, 0.0, True

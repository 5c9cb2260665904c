"""The `ModelResponse` of a model from all of its modes, on which every measure is a closed form."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense, behind_integrators, constant_model
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import TINY
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.responses.base import ResponseOverflow, error_uncertainty
from tlmor_jax.responses.dense import Coarse, DenseResponse
from tlmor_jax.responses.infinite_horizon import long_enough
from tlmor_jax.responses.interface import REALISATION_ORDER, REALISATION_TOLERANCE, ModelResponse
from tlmor_jax.responses.modal.exponential_sum import ExponentialSum
from tlmor_jax.responses.modal.integrals import by_chunks, integrals
from tlmor_jax.responses.modal.strongest import strongest
from tlmor_jax.responses.modal.terms import Terms, diagonalise, parallel
from tlmor_jax.responses.orthonormal import DoublingBasis
from tlmor_jax.responses.output_errors import OutputErrors
from tlmor_jax.responses.uncertainty import Uncertainty

TOLERATED_INACCURACY = 1e-6
"""A sum of modes draws a warning above this error. It cannot be refined, and rounding shifts every phase."""


class ModalResponse(ExponentialSum):
    """The impulse response h of `terms`. `ModelResponse` documents the members of the interface.

    Attributes:
        accuracy: The estimated relative error of h, against the model whose modes these are.
        gain_error: The estimated absolute error of the transfer function near s = 1/T. The accuracy of a step
            response depends on it.
    """

    rings = True
    is_final = True
    gain_error = 0.0

    def __init__(self, terms: Terms, time: TimeBase, name: str = "the model", accuracy: float = 0.0) -> None:
        super().__init__(terms, time, name)
        self.accuracy = accuracy

    @property
    def uncertainty(self) -> Uncertainty:
        cause = "has too many lightly damped modes to be compressed, and their sum is inexact"
        return Uncertainty(self.accuracy, cause, TOLERATED_INACCURACY)

    @property
    def is_zero(self) -> bool:
        """Whether no mode is both reached and seen. Terms that cancel, perhaps inexactly, do not count."""
        return not self.energies.any() and (self._rest is None or self._rest.is_zero)

    def error(self, other: Dense) -> float:
        try:
            return self._norm_with(self._rest_minus(other))
        except ResponseOverflow:
            return math.inf

    def output_errors(self, other: Dense) -> OutputErrors:
        """No mode has been dropped, so each output is uncertain only in proportion to its own terms."""
        durations = integrals(self.poles, self.poles.conj(), self.time).real
        terms = abs(self.C) @ (np.linalg.norm(self.B, axis=1) * np.sqrt(durations))
        rounding = error_uncertainty(self) * self.norm * terms / max(norm(terms), TINY)
        errors, norms = self._output_norms_with(self._rest_minus(other)), self._output_norms_with(self._rest)
        return OutputErrors(errors, norms, rounding, blur=np.zeros(self.outputs))

    def _rest_minus(self, other: Dense) -> DenseResponse:
        """The response of `terms.rest` minus that of `other`. With the modes it makes the error."""
        return DenseResponse.of(parallel([self.terms.rest, other.times(-1)]), long_enough(self.time, other))

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the poles' residues for each row of `weights`: row × output × input."""
        if self.outputs > self.inputs:
            return ((weights[:, None] * self.B.T) @ self.C.T).swapaxes(1, 2) * self.unit
        return (weights[:, None] * self.C) @ self.B * self.unit

    @property
    def _width(self) -> int:
        """The entries of memory that `_weighted` needs for each row of weights."""
        return min(self.B.size, self.C.size)

    def moments(self, poles: np.ndarray, slopes: bool = False) -> np.ndarray:
        poles = poles + 0j
        peaks = np.maximum(self.time.growth(poles), 0)[:, None] * self.time.horizon

        def rows(part: slice) -> np.ndarray:
            derivatives = (False, True) if slopes else (False,)
            sums = [
                self._weighted(integrals(self.poles, poles[part, None], self.time, is_slope, peaks[part]))
                for is_slope in derivatives
            ]
            return np.stack(sums, axis=1)

        values = by_chunks(rows, len(poles), self._width).swapaxes(0, 1)
        return values if self._rest is None else values + self._rest.moments(poles, slopes)

    def coordinates(self, basis: DoublingBasis) -> np.ndarray:
        half = basis.of_exponentials(self.terms.poles)
        values = self._weighted(np.hstack([half, half.conj()])).real
        return values if self._rest is None else values + self._rest.coordinates(basis)

    def sample(self, times: np.ndarray) -> np.ndarray:
        rates = self.time.exponents(self.poles)
        values = by_chunks(
            lambda part: self._weighted(np.exp(times[part, None] * rates)).real, len(times), self._width
        )
        return values if self._rest is None else values + self._rest.sample(times)

    def forced(self, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Each term b exp(λt) of the step response is a state with x' = λx + b u' and x(0) = b u(0)."""
        poles, B, C, _ = self.terms
        rates = self.time.exponents(poles)
        x = B @ u[0]
        y = np.empty((len(u) - 1, self.outputs))
        for k in range(len(y)):
            if k < len(gaps):  # a single gap serves all the intervals
                F = np.expm1(rates * gaps[k])
                per_change = F / (poles * gaps[k])
            x += F * x + per_change * (B @ (u[k + 1] - u[k]))
            y[k] = (C @ x).real
        return y if self._rest is None else y + self._rest.forced(gaps, u)

    def spectrum(self) -> np.ndarray:
        return np.r_[self.poles, self._rest.spectrum() if self._rest else []]

    def until(self, horizon: float) -> "ModalResponse":
        if horizon == self.time.horizon:
            return self
        time = dataclasses.replace(self.time, horizon=horizon)
        return ModalResponse(self.terms, time, self.name, self.accuracy)

    def transfer(self, point: complex) -> np.ndarray:
        """The transfer function at a point that is not a pole."""
        A, B, C = self.terms.rest
        of_modes = self._weighted(1 / (point - self.poles[None]))[0]
        return of_modes + C @ np.linalg.solve(point * np.eye(len(A)) - A, B)

    def integrated(self, time: TimeBase, D: np.ndarray) -> "ModalResponse":
        """The step response of the model with this impulse response and the feedthrough D, on `time`."""
        poles, B, C, rest = self.terms
        B = B / poles[:, None]
        constant = D - (C @ B).real
        rest = behind_integrators(rest, constant) if rest.order else constant_model(constant)
        step = ModalResponse(Terms(poles, B, C, rest), time, self.name)
        step.accuracy = max(self.accuracy, self.gain_error * math.sqrt(time.horizon) / max(step.norm, TINY))
        return step

    @cached_property
    def dual(self) -> "ModalResponse":
        dual = ModalResponse(self.terms.transposed(), self.time, self.name, self.accuracy)
        dual.norm = self.norm
        return dual

    @cached_property
    def levels(self) -> int:
        for_modes = int(self.time.levels_for(abs(self.poles).max(initial=0)))
        return max(for_modes, self._rest.levels if self._rest else 0)

    def scaled(self, criterion: Criterion) -> "ModalResponse":
        poles, B, C, rest = self.terms
        rest = criterion.scaled_response(rest) if rest.order else rest
        terms = Terms(poles * criterion.time_unit, B, C / criterion.gain, rest)
        scaled = ModalResponse(terms, self.time.in_horizons(), self.name, self.accuracy)
        scaled.squares = self.squares / criterion.time_unit
        return scaled

    def realisation(
        self, states: int = REALISATION_ORDER, tol: float = REALISATION_TOLERANCE
    ) -> DenseResponse:
        model, left_out = strongest(self, states, tol)
        cause = "has too many lightly damped modes to be compressed closely enough for this"
        uncertainty = self.uncertainty.plus(Uncertainty(left_out, cause, TOLERATED_INACCURACY))
        return DenseResponse.of(model, self.time, self.name, uncertainty)

    def coarse(self, realisation: DenseResponse, tol: float) -> Coarse["ModalResponse"]:
        """All of `realisation` in modal form, in which a step of the descent is cheaper."""
        terms = diagonalise(realisation.model, self.time.horizon)
        return Coarse(ModalResponse(terms, self.time, self.name), realisation)

    def refined(self, sought: float) -> ModelResponse:
        return self

    def parts(self, size_class: int, spare: int) -> tuple[Propagators, ...]:
        """The modes as one part, a stack of complex models with one state each, and any `rest` as another."""
        poles, B, C, _ = self.terms
        extra = -len(poles) % size_class
        terms = Propagators(
            np.pad(poles, (0, extra))[:, None, None],
            np.pad(B, ((0, extra), (0, 0))),
            np.pad(C, ((0, 0), (0, extra))),
            self.time.as_arrays(),
            np.int64(self.levels),
        )
        if self._rest is None:
            return (terms,)
        return terms, *self._rest.parts(1, spare + self.levels - self._rest.levels)

"""The response of a whole model from its modes, on which every measure is a closed form."""

import math
from functools import cached_property

import numpy as np

from tlmor_jax.kernel.arrays import EPSILON, TINY, Dense
from tlmor_jax.kernel.dense import behind_integrators, transposed
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.time_base import DECAYED, TimeBase
from tlmor_jax.models.dense_form import finite, not_stable
from tlmor_jax.responses.dense import Response, ResponseOverflow
from tlmor_jax.responses.modal.integrals import by_chunks, integrals, overlaps
from tlmor_jax.responses.modal.terms import Terms, parallel
from tlmor_jax.responses.sampling import sample

MAX_LOG_GROWTH = 300.0
"""The square of a response that grows by more than exp of this is close to the range of float64."""


class ModalResponse:
    """The impulse response h of `terms` on a time base, with the measures of a `Response`.

    Attributes:
        time: The time base. An infinite one is cut where the response has died out.
        accuracy: The estimated relative error of h as the response of the model that it was found for.
        gain_error: The estimated error of its transfer function near s = 1/T, which a step response rests on.
    """

    gain_error = 0.0

    def __init__(self, terms: Terms, time: TimeBase, name: str = "the model", accuracy: float = 0.0) -> None:
        growth = float(time.growth(terms.poles).max(initial=-math.inf))
        if time.horizon == math.inf:
            if len(terms.poles) and not time.is_stable(terms.poles):
                raise not_stable(name, growth, time.dt)
            end = math.log(DECAYED) / growth
            end = max(end, finite(time, **{name: terms.rest[0]}).horizon if len(terms.rest[0]) else 0)
            time = TimeBase(math.ceil(end / time.dt) * time.dt if time.dt else end, time.dt, True)
        if growth * time.horizon > MAX_LOG_GROWTH:
            raise ResponseOverflow(
                f"The response of {name} grows past the range of float64 within the horizon. "
                "Choose a shorter horizon."
            )
        self.terms, self.name, self.accuracy = terms, name, accuracy
        self.time, self.horizon = time, time.horizon
        sizes = np.maximum(abs(terms.B).max(axis=1, initial=0), TINY)
        B, C = terms.B / sizes[:, None], terms.C * sizes
        self.unit = float(abs(C).max(initial=0)) or 1.0
        # The plain sum over poles and their conjugates, in that unit, so that its square is within range
        self.poles, self.B = np.r_[terms.poles, terms.poles.conj()], np.vstack([B, B.conj()])
        self.C = np.hstack([C, C.conj()]) / (2 * self.unit)
        self._rest = Response(terms.rest, time, name) if len(terms.rest[0]) else None

    def correlations(self, poles: np.ndarray, B: np.ndarray) -> np.ndarray:
        """∫ h(t) b exp(λt) dt / `unit`, without the rest, for each λ in `poles` and row b of B."""

        def rows(part: slice) -> np.ndarray:
            return (B[part] @ self.B.T * integrals(poles[part, None], self.poles, self.time)) @ self.C.T

        return by_chunks(rows, len(poles), len(self.poles))

    @cached_property
    def square(self) -> float:
        """‖h / `unit`‖², without the rest."""
        half = slice(len(self.terms.poles))
        return 2 * float((self.correlations(self.poles[half], self.B[half]) * self.C.T[half]).sum().real)

    @cached_property
    def energies(self) -> np.ndarray:
        """The same for each of `poles` alone."""
        sizes = np.linalg.norm(self.B, axis=1) * np.linalg.norm(self.C, axis=0)
        return sizes**2 * integrals(self.poles, self.poles.conj(), self.time).real

    def _norm_with(self, dense: Response | None) -> float:
        """The norm of the sum of the terms and a dense model."""
        if dense is None:
            return self.unit * math.sqrt(max(self.square, 0))
        unit = max(self.unit * math.sqrt(abs(self.square)), dense.norm, TINY)
        poles, B, C, _ = self.terms
        overlap = overlaps(dense, poles, B, C.T / unit).sum().real / unit
        square = self.square * (self.unit / unit) ** 2 + 2 * overlap + (dense.norm / unit) ** 2
        return unit * math.sqrt(max(square, 0))

    @cached_property
    def norm(self) -> float:
        """The time-limited H2 norm."""
        return self._norm_with(self._rest)

    @property
    def is_zero(self) -> bool:
        """Whether no mode is both reached and seen. Terms that cancel are not certain to do so exactly."""
        return not self.energies.any() and (self._rest is None or self._rest.is_zero)

    @cached_property
    def resolution(self) -> float:
        """The relative error below which `error` is rounding, as it is a root of a difference of squares.

        A relative error e above it is right to `accuracy` + resolution² / e.
        """
        rates = self.time.exponents(self.poles)
        turns = abs(rates) / np.maximum(-rates.real, 1 / self.horizon)  # each rounds the phase once more
        rounding = EPSILON * (np.sqrt(self.energies).sum() ** 2 + self.energies @ turns)
        A, B, C = self.terms.rest  # if it is stiff, its difference from itself is not quite zero
        of_rest = Response(parallel([(A, B, C), (A, B, -C)]), self.time, self.name).norm if len(A) else 0
        return min((self.unit * math.sqrt(rounding) + of_rest) / max(self.norm, TINY), 1.0)

    def error(self, other: Dense) -> float:
        """The time-limited H2 norm of the difference from `other`, or inf if that overflows."""
        difference, time = parallel([self.terms.rest, (other[0], other[1], -other[2])]), self.time
        if time.cut:
            end = finite(time.until(math.inf), **{"the other model": other[0]}).horizon
            time = TimeBase(max(end, time.horizon), time.dt, True)
        try:
            return self._norm_with(Response(difference, time))
        except ResponseOverflow:
            return math.inf

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the residues with each row of `weights`."""
        if len(self.C) > self.B.shape[1]:
            return ((weights[:, None] * self.B.T) @ self.C.T).swapaxes(1, 2) * self.unit
        return (weights[:, None] * self.C) @ self.B * self.unit

    @property
    def _width(self) -> int:
        return min(self.B.size, self.C.size)

    def moments(self, poles: np.ndarray, slopes: bool = False) -> np.ndarray:
        """As for a `Response`: (1 or 2) × pole × output × input."""
        poles = poles + 0j
        peaks = np.maximum(self.time.growth(poles), 0)[:, None] * self.horizon

        def rows(part: slice) -> np.ndarray:
            tables = (
                integrals(self.poles, poles[part, None], self.time, s, peaks[part])
                for s in (False, True)[: 1 + slopes]
            )
            return np.stack([self._weighted(table) for table in tables], axis=1)

        values = by_chunks(rows, len(poles), self._width).swapaxes(0, 1)
        return values if self._rest is None else values + self._rest.moments(poles, slopes)

    def sample(self, times: np.ndarray) -> np.ndarray:
        """As `sampling.sample`: time × output × input."""
        rates = self.time.exponents(self.poles)
        values = by_chunks(
            lambda part: self._weighted(np.exp(times[part, None] * rates)).real, len(times), self._width
        )
        return values if self._rest is None else values + sample(self._rest, times)

    def forced(self, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The output without the rest, after each gap between values of a piecewise linear u."""
        poles, B, C, _ = self.terms
        rates, x, y = (
            self.time.exponents(poles),
            np.zeros(len(poles), complex),
            np.empty((len(u) - 1, len(C))),
        )
        for k in range(len(y)):
            if k < len(gaps):  # one gap stands for all
                F = np.expm1(rates * gaps[k])
                held, ramp = F / poles, (F / (poles * gaps[k]) - 1) / poles
            x += F * x + held * (B @ u[k]) + ramp * (B @ (u[k + 1] - u[k]))
            y[k] = (C @ x).real
        return y

    def until(self, horizon: float) -> "ModalResponse":
        """The same terms on another horizon."""
        return ModalResponse(self.terms, self.time.until(horizon), self.name, self.accuracy)

    def transfer(self, point: complex) -> np.ndarray:
        """The transfer function at a point that is no pole."""
        A, B, C = self.terms.rest
        return self._weighted(1 / (point - self.poles[None]))[0] + C @ np.linalg.solve(
            point * np.eye(len(A)) - A, B
        )

    def integrated(self, D: np.ndarray | None = None) -> "ModalResponse":
        """The step response, with the feedthrough D: as `behind_integrators`, on a finite horizon."""
        poles, B, C, (A_rest, B_rest, C_rest) = self.terms
        B = B / poles[:, None]
        constant = (0 if D is None else D) - (C @ B).real
        if len(A_rest):
            rest = behind_integrators((A_rest, B_rest, C_rest), constant)
        else:
            rest = np.zeros((B.shape[1],) * 2), np.eye(B.shape[1]), constant
        step = ModalResponse(Terms(poles, B, C, rest), self.time, self.name)
        step.accuracy = max(self.accuracy, self.gain_error * math.sqrt(self.horizon) / max(step.norm, TINY))
        return step

    @cached_property
    def dual(self) -> "ModalResponse":
        """The transposed response."""
        poles, B, C, rest = self.terms
        dual = ModalResponse(Terms(poles, C.T, B.T, transposed(rest)), self.time, self.name, self.accuracy)
        dual.norm = self.norm
        return dual

    @property
    def is_wide(self) -> bool:
        """Whether there are more inputs than outputs."""
        return self.B.shape[1] > len(self.C)

    @cached_property
    def levels(self) -> int:
        """The doublings that lead to the horizon."""
        own = int(self.time.levels_for(abs(self.poles).max(initial=0)))
        return max(own, self._rest.levels if self._rest else 0)

    def scaled(self, time_unit: float, gain: float, time: TimeBase) -> "ModalResponse":
        """This response times `gain`, on a time base in this unit."""
        poles, B, C, (A_rest, B_rest, C_rest) = self.terms
        terms = Terms(poles * time_unit, B, C * gain, (A_rest * time_unit, B_rest, C_rest * gain))
        return ModalResponse(terms, time, self.name, self.accuracy)

    def parts(self, size_class: int, spare: int) -> tuple[Propagators, ...]:
        """As for a `Response`. The terms are a stack of complex models with one state each."""
        poles, B, C, _ = self.terms
        extra, time = -len(poles) % size_class, self.time.as_arrays()
        terms = (
            np.pad(poles, (0, extra))[:, None, None],
            np.pad(B, ((0, extra), (0, 0))),
            np.pad(C, ((0, 0), (0, extra))),
        )
        parts = [Propagators(terms[0], terms[1], terms[2] / self.norm, time, np.int64(self.levels))]
        if self._rest:
            (rest,) = self._rest.parts(1, spare + self.levels - self._rest.levels)
            parts.append(rest._replace(C=rest.C * self._rest.norm / self.norm))
        return tuple(parts)

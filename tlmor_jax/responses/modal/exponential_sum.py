"""A sum of exponentials on a finite time base, with its norm and its inner products in closed form."""

import math
from functools import cached_property

import numpy as np

from tlmor_jax.kernel.rounding import DECAY_TOLERANCE, EPSILON, TINY
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import row_norms
from tlmor_jax.responses.base import ResponseOverflow
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.infinite_horizon import decay_time, not_stable
from tlmor_jax.responses.modal.integrals import by_chunks, integrals, overlaps
from tlmor_jax.responses.modal.terms import Terms, parallel

MAX_LOG_GROWTH = 300.0
"""The largest growth rate times T. With more growth, the squared response nears the range of float64."""


class ExponentialSum:
    """The impulse response h of `terms` on `time`. An infinite time base is cut where h has died out.

    Attributes:
        poles, B, C: The terms as a plain sum over the poles and their conjugates. C is divided by `unit`.
        unit: The size of the largest term, so that the square of h / `unit` is within the range of float64.
    """

    def __init__(self, terms: Terms, time: TimeBase, name: str) -> None:
        growth = float(time.growth(terms.poles).max(initial=-math.inf))
        if time.horizon == math.inf:
            if len(terms.poles) and not time.is_stable(terms.poles):
                raise not_stable(name, growth, time.dt)
            end = math.log(DECAY_TOLERANCE) / growth
            end = max(end, decay_time(terms.rest.A, name, time.dt) if terms.rest.order else 0)
            if time.dt:
                end = math.ceil(end / time.dt) * time.dt
            time = TimeBase(end, time.dt, cut=True)
        if growth * time.horizon > MAX_LOG_GROWTH:
            raise ResponseOverflow.of(name)
        self.terms, self.time, self.name = terms, time, name
        self.inputs, self.outputs = terms.B.shape[1], len(terms.C)
        sizes = np.maximum(abs(terms.B).max(axis=1, initial=0), TINY)
        B, C = terms.B / sizes[:, None], terms.C * sizes
        self.unit = float(abs(C).max(initial=0)) or 1.0
        self.poles = np.r_[terms.poles, terms.poles.conj()]
        self.B = np.vstack([B, B.conj()])
        self.C = np.hstack([C, C.conj()]) / (2 * self.unit)
        self._rest = DenseResponse.of(terms.rest, time, name) if terms.rest.order else None

    def correlations(self, poles: np.ndarray, B: np.ndarray) -> np.ndarray:
        """∫ h(t) b exp(λt) dt / `unit`, without `terms.rest`, for each λ in `poles` and row b of B."""

        def rows(part: slice) -> np.ndarray:
            return (B[part] @ self.B.T * integrals(poles[part, None], self.poles, self.time)) @ self.C.T

        return by_chunks(rows, len(poles), len(self.poles))

    @cached_property
    def squares(self) -> np.ndarray:
        """The squared norm of each output of h / `unit`, without `terms.rest`."""
        half = slice(len(self.terms.poles))
        return 2 * (self.correlations(self.poles[half], self.B[half]) * self.C.T[half]).sum(axis=0).real

    @cached_property
    def energies(self) -> np.ndarray:
        """‖h / `unit`‖² for the term of each of `poles` alone."""
        sizes = np.linalg.norm(self.B, axis=1) * np.linalg.norm(self.C, axis=0)
        return sizes**2 * integrals(self.poles, self.poles.conj(), self.time).real

    def _norm_with(self, dense: DenseResponse | None) -> float:
        """The norm of h with the response `dense` in place of that of `terms.rest`."""
        unit, squares = self._squares_beside(dense)
        own = 0.0 if dense is None else dense.norm
        return unit * math.sqrt(max(squares.sum() + (own / unit) ** 2, 0))

    def _output_norms_with(self, dense: DenseResponse | None) -> np.ndarray:
        """`_norm_with` for each output."""
        unit, squares = self._squares_beside(dense)
        own = 0.0 if dense is None else row_norms(dense.model.C @ dense.factor)
        return unit * np.sqrt(np.maximum(squares + (own / unit) ** 2, 0))

    def _squares_beside(self, dense: DenseResponse | None) -> tuple[float, np.ndarray]:
        """A unit, and in its square what the modes add to the squared norm of each output of `dense`."""
        if dense is None:
            return self.unit, self.squares
        unit = max(self.unit * math.sqrt(abs(self.squares.sum())), dense.norm, TINY)
        poles, B, C, _ = self.terms
        overlap = (overlaps(dense, poles, B) * (C.T / unit)).sum(axis=0).real / unit
        return unit, self.squares * (self.unit / unit) ** 2 + 2 * overlap

    @cached_property
    def norm(self) -> float:
        """The time-limited H2 norm of h."""
        return self._norm_with(self._rest)

    @cached_property
    def resolution(self) -> float:
        """The relative error below which a distance from h is only rounding.

        A distance is the root of a difference of squares. So rounding changes a relative error e above the
        resolution by about resolution² / e.
        """
        rates = self.time.exponents(self.poles)
        # The radians that each mode turns while it lasts. Each radian adds a rounding error to the phase.
        radians = abs(rates) / np.maximum(-rates.real, 1 / self.time.horizon)
        rounding = EPSILON * (np.sqrt(self.energies).sum() ** 2 + self.energies @ radians)
        rest = self.terms.rest
        rest_rounding = 0.0
        if rest.order:  # the computed difference of a stiff model from itself is not quite zero
            rest_rounding = DenseResponse.of(parallel([rest, rest.times(-1)]), self.time, self.name).norm
        return min((self.unit * math.sqrt(rounding) + rest_rounding) / max(self.norm, TINY), 1.0)

    @cached_property
    def dual(self) -> "ExponentialSum":
        """The sum h(t)ᵀ."""
        dual = ExponentialSum(self.terms.transposed(), self.time, self.name)
        dual.norm = self.norm
        return dual

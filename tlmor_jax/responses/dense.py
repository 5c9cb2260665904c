"""The impulse response of a dense model on [0, T]: the square-root form, with ranks found on the way."""

import copy
import math
from functools import cached_property

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.arrays import TINY, Dense
from tlmor_jax.kernel.dense import padded, transposed
from tlmor_jax.kernel.factors import doubled
from tlmor_jax.kernel.moments import moments
from tlmor_jax.kernel.propagators import SPARE_LEVELS, Propagators, common_levels
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.dense_form import balanced, triangular
from tlmor_jax.runtime.settings import side_by_side

RANK_TOLERANCE = 2e-15
"""With each state scaled to norm one, directions of a factor below this are rounding."""

CANCELLED = 1e-14
"""A response this far below the terms that it is summed from is zero."""

NARROW_ENOUGH = 24
"""A factor with no more columns than this is cheaper to carry on than to narrow."""

MAX_CANCELLATION = 2e3
"""A propagator whose square is this far below the square of its size loses digits in being squared."""

SIZE_CLASS = 32
"""For a compiled program, a model is padded to a multiple of this many states, so that few programs serve."""

STACK_CLASS = 32
"""A stack of propagators has a multiple of this length, so that one program serves ‖A‖T up to 4e9."""


class ResponseOverflow(ValueError):
    """The response grows past the range of float64 within the horizon."""


class _Stored(dict[int, np.ndarray]):
    """The propagator of level j at [j − 1]. Those of deeper levels than A needs are made on demand."""

    def __init__(self, A: np.ndarray, time: TimeBase) -> None:
        self.A, self.time, self.levels = A, time, int(time.levels(A))
        with np.errstate(all="ignore"):
            for level in range(self.levels, 0, -1):
                self.__missing__(level - 1)

    def __missing__(self, index: int) -> np.ndarray:
        if index + 1 in self:
            self[index] = self.time.next_propagator(self.A, self[index + 1], index + 2)
        else:
            self[index] = self.time.deepest_propagator(self.A, index + 1)
        return self[index]

    def lose_digits(self) -> bool:
        """Whether the squarings cost more digits than a Schur form, which blurs the slow poles."""
        sizes = np.array([max(F.max(), -F.min(), 1) for F in self.values()])
        with np.errstate(all="ignore"):
            cancellation = sizes[:-1] / sizes[1:] * sizes[:-1]
        return bool((cancellation > max(MAX_CANCELLATION, 2 ** (self.levels / 2))).any())

    @property
    def mT(self) -> "_Stored":
        """The transposed propagators, named as for an array."""
        dual = copy.copy(self)
        dual.A = self.A.T
        dual.update({index: F.T for index, F in list(self.items())})
        return dual


def narrow(Z: np.ndarray) -> np.ndarray:
    """A factor of Z Zᵀ with as few columns as rounding allows, accurate state by state."""
    scale = np.maximum(abs(Z).max(axis=1, keepdims=True), TINY)
    R, order, *_ = scipy.linalg.lapack.dgeqp3((Z / scale).T, lwork=34 * (len(Z) + 1), overwrite_a=True)
    pivots = abs(R.diagonal())
    rank = max(1, int((pivots > RANK_TOLERANCE * pivots[0]).sum()))
    narrowed = np.empty((len(Z), rank))
    narrowed[order - 1] = np.triu(R[:rank]).T
    return narrowed * scale


class Response:
    """The impulse response h of `model` on a finite time base, or on [0, `time`] in continuous time.

    The propagators over T/2, T/4, … are computed once and serve every later question.
    """

    def __init__(self, model: Dense, time: TimeBase | float, name: str = "the model") -> None:
        self.time = time if isinstance(time, TimeBase) else TimeBase(time)
        model = balanced(model)
        stored = _Stored(model[0], self.time)
        if stored.lose_digits():
            model = triangular(model)
            stored = _Stored(model[0], self.time)
        self.horizon, self.name, self.levels = self.time.horizon, name, stored.levels
        self._hold(Propagators(*model, self.time, self.levels, self.levels + SPARE_LEVELS, stored))
        self._require_finite(stored[0])

    def _hold(self, propagators: Propagators) -> None:
        self.propagators = propagators
        self.A, self.B, self.C = self.model = propagators.model

    def _require_finite(self, M: np.ndarray) -> None:
        if not np.isfinite(M).all():
            raise ResponseOverflow(
                f"The response of {self.name} grows past the range of float64 within the horizon. "
                "Choose a shorter horizon."
            )

    def step(self, level: int) -> np.ndarray:
        """exp(At) − I at the time of any level ≥ 1."""
        return self.propagators.stored[level - 1]

    def parts(self, size_class: int, spare: int) -> tuple[Propagators, ...]:
        """Models for a compiled program, whose responses sum to this one over its norm. Here there is one.

        Its states are padded to a multiple of `size_class`, and it has `spare` more levels than it needs.
        """
        n, depth = len(self.A), self.levels + spare * (not self.time.discrete)
        size = n + -n % size_class
        stack = np.zeros((depth + -depth % STACK_CLASS, size, size))
        for level in range(depth, 0, -1):
            stack[level - 1, :n, :n] = self.step(level)
        model = padded((self.A, self.B, self.C / (self.norm or 1)), size)
        return (Propagators(*model, self.time.as_arrays(), np.int64(self.levels), np.int64(depth), stack),)

    def moments(self, poles: np.ndarray, slopes: bool = False) -> np.ndarray:
        """`kernel.moments.moments`, from the side with fewer ports."""
        if self.is_wide:
            return self.dual.moments(poles, slopes).swapaxes(2, 3)
        return moments(self.propagators, poles, slopes)

    @cached_property
    def dual(self) -> "Response":
        """The transposed response, on the same propagators."""
        dual = object.__new__(Response)
        dual.time, dual.horizon, dual.name, dual.levels = self.time, self.horizon, self.name, self.levels
        dual._hold(self.propagators.transposed())
        return dual

    @property
    def is_wide(self) -> bool:
        """Whether there are more inputs than outputs, so that the dual is cheaper to work on."""
        return self.B.shape[1] > len(self.C)

    @cached_property
    def factor(self) -> np.ndarray:
        """Z with P = Z Zᵀ, the reachability Gramian at the horizon. The dual's is the observability one."""
        return self._factor()

    def factor_both_sides(self) -> None:
        """Compute `factor` and `dual.factor` now, on a thread each if that pays."""
        if len(self.A) > 4 * NARROW_ENOUGH:
            self.factor, self.dual.factor = side_by_side(self._factor, self.dual._factor)

    def _factor(self) -> np.ndarray:
        (Z,), _ = self.joint_factors()
        return Z if Z.shape[1] > NARROW_ENOUGH and Z.shape[1] <= len(Z) else narrow(Z)

    @cached_property
    def norm(self) -> float:
        """The time-limited H2 norm."""
        return self.dual.norm if self.is_wide else norm(self.C @ self.factor)

    @property
    def is_zero(self) -> bool:
        """Whether no input reaches an output, or only through rounding."""
        if self.is_wide:
            return self.dual.is_zero
        return self.norm <= CANCELLED * norm(abs(self.C) @ abs(self.factor))

    def joint_factors(self, *others: "Response") -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Factors, at T and T/2, of the Gramian of these states and those of `others`, in blocks of rows."""
        models = [response.propagators for response in (self, *others)]
        levels, ends = common_levels(*models), np.cumsum([len(model.A) for model in models[:-1]])

        def narrowed(blocks: list[np.ndarray]) -> list[np.ndarray]:
            if blocks[0].shape[1] <= NARROW_ENOUGH:
                return blocks
            self._require_finite(Z := np.vstack(blocks))
            return np.split(narrow(Z), ends)

        with np.errstate(all="ignore"):
            first = [self.time.first_factor(model.A, model.B, levels) for model in models]
            whole, half = doubled(models, levels, first, narrowed)
        self._require_finite(np.vstack(whole))
        return whole, half

    def compare(self, other: Dense | None) -> list[tuple[float, float]]:
        """(‖h − h_other‖, ‖h‖) on [0, T/2] and on [0, T]. The error is inf if `other` overflows."""
        if other is None:
            return [(norm(self.C @ Z),) * 2 for (Z,) in self.joint_factors()[::-1]]
        if self.is_wide:
            return self.dual.compare(transposed(other))
        try:
            second = Response(other, self.time)
            factors = self.joint_factors(second)[::-1]
        except ResponseOverflow:
            return [(math.inf, size) for _, size in self.compare(None)]
        return [(norm(self.C @ Z - second.C @ Z_other), norm(self.C @ Z)) for Z, Z_other in factors]

    def error(self, other: Dense) -> float:
        """The time-limited H2 norm of the difference from `other`."""
        return self.compare(other)[-1][0]

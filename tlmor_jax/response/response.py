"""The impulse response of a dense model on [0, T], in low-rank square-root form.

This is the kernel's doubling rule with the rank found as it goes, which a compiled program cannot do.
Errors come from a joint factor of both models, so nothing of the size of the response is ever squared.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from tlmor_jax.kernel.doubling import (
    advance,
    double,
    first_factor,
    first_step,
    growth_rate,
    levels_for,
)
from tlmor_jax.response.dense import Dense, balanced, norm, transposed, triangular

RANK_TOLERANCE = 2e-15
"""With each state scaled to norm one, directions of a factor below this are rounding."""

CANCELLED = 1e-14
"""A response this far below the terms that it is summed from is zero."""

NARROW_ENOUGH = 24
"""A factor with no more columns than this is cheaper to carry on than to narrow."""

MAX_CANCELLATION = 2e3
"""A propagator whose square is this far below the square of its size loses digits in being squared."""


class ResponseOverflow(ValueError):
    """The response grows past the range of float64 within the horizon."""


def _propagators(A: np.ndarray, horizon: float) -> list[np.ndarray]:
    """exp(At) − I, for t from the first step to T/2."""
    levels = int(levels_for(growth_rate(A), horizon))
    steps = [first_step(A * math.ldexp(horizon, -levels))]
    with np.errstate(all="ignore"):
        while len(steps) < levels:
            steps.append(double(steps[-1]))
    return steps


def _lose_digits(steps: list[np.ndarray]) -> bool:
    """Whether these squarings cost more digits than a Schur form, which blurs a stiff model's slow poles."""
    sizes = np.array([max(F.max(), -F.min(), 1) for F in steps])
    with np.errstate(all="ignore"):
        cancellation = sizes[:-1] / sizes[1:] * sizes[:-1]
    return bool((cancellation > max(MAX_CANCELLATION, 2 ** (len(steps) / 2))).any())


def narrow(Z: np.ndarray) -> np.ndarray:
    """A factor of Z Zᵀ with as few columns as rounding allows, accurate state by state."""
    scale = np.maximum(abs(Z).max(axis=1, keepdims=True), np.finfo(float).tiny)
    R, order, *_ = scipy.linalg.lapack.dgeqp3((Z / scale).T, lwork=34 * (len(Z) + 1), overwrite_a=True)
    pivots = abs(R.diagonal())
    rank = max(1, int((pivots > RANK_TOLERANCE * pivots[0]).sum()))
    narrowed = np.empty((len(Z), rank))
    narrowed[order - 1] = np.triu(R[:rank]).T
    return narrowed * scale


class Response:
    """The impulse response h of `model` on [0, horizon], for a finite horizon.

    The propagators over T/2, T/4, … are computed once and serve every later question.
    """

    def __init__(self, model: Dense, horizon: float, name: str = "the model") -> None:
        model = balanced(model)
        steps = _propagators(model[0], horizon)
        if _lose_digits(steps):
            model = triangular(model)
            steps = _propagators(model[0], horizon)
        self.A, self.B, self.C = self.model = model
        self.horizon = horizon
        self.name = name
        self.levels = len(steps)
        self._require_finite(steps[-1])
        self._steps = dict(enumerate(reversed(steps), 1))

    def _require_finite(self, M: np.ndarray) -> None:
        if not np.isfinite(M).all():
            raise ResponseOverflow(
                f"The response of {self.name} grows past the range of float64 within the horizon. "
                "Choose a shorter horizon."
            )

    def step(self, level: int) -> np.ndarray:
        """exp(A T / 2^level) − I, for any level ≥ 1. From the deepest up, each costs one product."""
        if level not in self._steps:
            deeper = self._steps.get(level + 1)
            self._steps[level] = (
                first_step(self.A * math.ldexp(self.horizon, -level)) if deeper is None else double(deeper)
            )
        return self._steps[level]

    @cached_property
    def dual(self) -> "Response":
        """The transposed response, on the same propagators."""
        dual = object.__new__(Response)
        dual.A, dual.B, dual.C = dual.model = transposed(self.model)
        dual.horizon, dual.name, dual.levels = self.horizon, self.name, self.levels
        dual._steps = {level: F.T for level, F in self._steps.items()}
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
        """Compute `factor` and `dual.factor` now, on a thread each."""
        dual = self.dual
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(dual._factor)
            self.factor, dual.factor = self._factor(), other.result()

    def _factor(self) -> np.ndarray:
        return narrow(self._joint_factors([self])[-1])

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

    def _joint_factors(self, parts: list["Response"]) -> list[np.ndarray]:
        """Factors, at T/2 and T, of the Gramian of all the states of `parts`."""
        levels = max(part.levels for part in parts)
        ends = np.cumsum([len(part.A) for part in parts[:-1]])
        Z = np.vstack([first_factor(part.A, part.B, math.ldexp(self.horizon, -levels)) for part in parts])
        for level in range(levels, 0, -1):
            with np.errstate(all="ignore"):
                blocks = zip(parts, np.split(Z, ends), strict=True)
                later = np.vstack([advance(part.step(level), block) for part, block in blocks])
            self._require_finite(later)
            halfway, Z = Z, np.hstack([Z, later])
            Z = narrow(Z) if level > 1 and Z.shape[1] > NARROW_ENOUGH else Z
        return [halfway, Z]

    def compare(self, other: Dense | None) -> list[tuple[float, float]]:
        """(‖h − h_other‖, ‖h‖) on [0, T/2] and on [0, T]. The error is inf if `other` overflows."""
        if other is None:
            return [(norm(self.C @ Z),) * 2 for Z in self._joint_factors([self])]
        if self.is_wide:
            return self.dual.compare(transposed(other))
        try:
            second = Response(other, self.horizon)
            factors = [np.split(Z, [len(self.A)]) for Z in self._joint_factors([self, second])]
        except ResponseOverflow:
            return [(math.inf, size) for _, size in self.compare(None)]
        return [(norm(self.C @ Z - second.C @ Z_other), norm(self.C @ Z)) for Z, Z_other in factors]

    def error(self, other: Dense) -> float:
        """The time-limited H2 norm of the difference from `other`."""
        return self.compare(other)[-1][0]

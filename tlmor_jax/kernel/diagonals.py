"""What the diagonal of exp(At) tells over a whole horizon: how much a model grows, and what rounding costs.

No choice of units for the states changes that diagonal, and it sums to Σ exp(λt), so every pole shows in it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, frozen, namespace, while_loop
from tlmor_jax.kernel.exponential import FIRST_STEP, double, expm1, growth_rate

GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples have evenly spread fractions, none of which is a short binary number."""


def _doubling(stack: Matrix, end: Matrix, dt: Matrix, measure: Callable[[Matrix, Matrix], Matrix]) -> Matrix:
    """Fold `measure(so_far, diagonals)` over exp(At) for a stack of A, as t doubles up to `end`."""
    xp, (stack, end, dt) = namespace(stack, end, dt), frozen((stack, end, dt))
    tau = xp.asarray(xp.minimum(FIRST_STEP / growth_rate(stack[0]), end) if dt is None else dt)

    def doubled(state: Any) -> Any:
        F, time, so_far = state
        return double(F), 2 * time, measure(so_far, 1 + F.diagonal(axis1=1, axis2=2))

    start = expm1(tau * stack) if dt is None else tau * stack, tau, xp.zeros(())
    with np.errstate(all="ignore"):
        return while_loop(lambda state: (state[1] > 0) & (state[1] <= end) & (end < np.inf), doubled, start)[
            2
        ]


def late_size(A: Matrix, end: Matrix, dt: Matrix) -> Matrix:
    """The sum of the sizes of the diagonal of exp(At) at a time between `end`/2 and `end`, or NaN or inf."""
    return _doubling(A[None], end, dt, lambda _, diagonals: abs(diagonals).sum())


def drift(A: Matrix, end: Matrix, dt: Matrix) -> Matrix:
    """An estimate of the relative error that rounding leaves in exp(At), at its largest up to t = `end`.

    An undamped mode loses about 1e-16 in phase and size for each radian that it turns, and a slow mode as
    much for each time constant of the fast ones that it is coupled to. The doubling is run in two sets of
    units, which round differently and change nothing else.
    """
    units = 1 + GOLDEN_RATIO * np.arange(len(A)) % 1
    xp = namespace(A, end, dt)

    def largest_gap(so_far: Matrix, diagonals: Matrix) -> Matrix:
        first, second = diagonals
        return xp.fmax(so_far, abs(first - second).sum() / xp.maximum(abs(diagonals).sum() / 2, 1))

    return _doubling(xp.stack([A, A * (units / units[:, None])]), end, dt, largest_gap)

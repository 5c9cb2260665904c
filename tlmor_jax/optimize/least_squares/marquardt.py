"""The Levenberg–Marquardt method, for NumPy and JAX arrays alike.

Each parameter is measured by the largest effect that it has had (Moré, 1978), so their units do not matter.
Geodesic acceleration (Transtrum and Sethna, 2012) bends each step along the narrow, curved valleys that sums
of exponentials have.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace, select, update_if, while_loop
from tlmor_jax.kernel.rounding import EPSILON, EXACT_ERROR, TINY
from tlmor_jax.kernel.status import RUNNING, Status, first_status
from tlmor_jax.optimize.least_squares.damped import Damped
from tlmor_jax.optimize.least_squares.jacobian import Derivatives

FIRST_DAMPING = 1e-2
"""The damping is added to the squared singular values of a Jacobian whose columns have norms of at most 1."""

MEMORY = 100.0
"""An earlier effect counts for at most this many times the present one, or a poor start would freeze it."""

PROBE = 0.1
"""The residual at this share of a step gives its second derivative along the step."""

MAX_BEND = 0.75
"""A step whose acceleration is more than this share of it reaches too far, and is not tried."""

RESIDUAL_NOISE = 16 * EPSILON
"""The rounding error of a residual, for a response of norm one."""

WINDOW = 20
"""Progress is judged over so many steps, as single ones gain erratically."""

STATIONARY, STIFF_NOISE = 1e-4, 1e-8
"""Where no step gains, it is a minimum if the residual along each parameter's effect is below this share of
the whole, or below the rounding error of a stiff model's response."""


class Linearised(NamedTuple):
    """A sum of squares near some parameters.

    Attributes:
        residual, jacobian: The residual, or its part that the parameters can change, and its derivatives.
        cost: The whole sum of squares.
        residual_at: From parameters nearby to their residual, in the same coordinates.
        gain_at: From any parameters to how much less they cost, free of cancellation, or NaN.
    """

    residual: Matrix
    jacobian: Derivatives
    cost: Matrix
    residual_at: Callable[[Matrix], Matrix]
    gain_at: Callable[[Matrix], Matrix]


SumOfSquares = Callable[[Matrix], Linearised]
"""A squared relative error, as a function of a flat vector of parameters."""


class Iterate(NamedTuple):
    """Where a descent stands.

    Attributes:
        x: The parameters.
        cost: Their sum of squares.
        effects: For each parameter, the largest norm that its column of the Jacobian has had.
        recent: The gain in cost since the last multiple of WINDOW steps.
        status: A `Status.code`, or RUNNING.
    """

    x: Matrix
    effects: Matrix
    cost: Matrix = np.float64(np.nan)
    damping: Matrix = np.float64(FIRST_DAMPING)
    recent: Matrix = np.float64(0)
    steps: Matrix = np.int64(0)
    status: Matrix = np.int64(RUNNING)

    @classmethod
    def at(cls, x: Matrix) -> "Iterate":
        """The start of a descent."""
        return cls(x, namespace(x).zeros_like(x))


class _Trial(NamedTuple):
    """The last attempt at a step. `promised` is its gain if the residual were linear."""

    x: Matrix
    gain: Matrix
    promised: Matrix
    damping: Matrix
    attempts: Matrix


def step(before: Iterate, here: Linearised, tolerance: float, max_steps: int) -> Iterate:
    """One step that lowers the cost, or else the same parameters with the status that ends the descent.

    Args:
        before: Where the descent stands.
        here: The sum of squares there.
        tolerance: The descent has converged if a WINDOW of steps lowers the cost by less than this share. It
            also ends when no step gains more than rounding.
        max_steps: The most steps.
    """
    xp = namespace(before.x)
    columns = here.jacobian.columns()
    effects = xp.maximum(before.effects, columns)
    # Without this floor, a parameter with hardly any effect would take steps of many times its own size.
    floor = (xp.sqrt(here.cost) + RESIDUAL_NOISE) / xp.maximum(abs(before.x), 1)
    units = xp.maximum(xp.minimum(effects, MEMORY * columns), floor)
    is_finite = xp.isfinite(units.sum())
    linear = here.jacobian.damped(units)
    trial = _damped_step(before, here, linear, units)

    quality = xp.clip(trial.gain / xp.maximum(trial.promised, TINY), 0, 1)
    damping = trial.damping * xp.maximum(1 - (2 * quality - 1) ** 3, 1 / 3)  # Nielsen, 1999
    cost, steps, recent = xp.maximum(here.cost - trial.gain, 0), before.steps + 1, before.recent + trial.gain
    is_due = steps % WINDOW == 0
    endings = {
        Status.CONVERGED: is_due & (recent <= tolerance * cost + EXACT_ERROR**2),
        Status.MAX_STEPS: steps >= max_steps,
    }
    status = first_status(endings, before.status)
    damping = xp.maximum(damping, linear.least_damping)
    moved = Iterate(trial.x, effects, cost, damping, recent * ~is_due, steps, status)

    slope = abs(here.jacobian.slope(here.residual) / units).max()
    is_stationary = slope <= STATIONARY * xp.sqrt(here.cost) + STIFF_NOISE
    endings = {Status.FAILED: ~is_finite & (before.steps == 0), Status.CONVERGED: is_stationary}
    status = first_status(endings, Status.STALLED.code)
    return select(trial.gain > 0, moved, before._replace(effects=effects, cost=here.cost, status=status))


def _damped_step(before: Iterate, here: Linearised, linear: Damped, units: Matrix) -> _Trial:
    """Raise the damping until a step gains, or promises no more than rounding.

    The unknowns of the `linear` problem are the parameters' changes times their `units`.
    """
    x, xp = before.x, namespace(before.x)
    noise = RESIDUAL_NOISE * (xp.sqrt(here.cost) + RESIDUAL_NOISE)

    def promised(damping: Matrix) -> Matrix:
        return linear.solve(here.residual, damping)[1]

    def attempt(last: _Trial) -> _Trial:
        damping = last.damping * 2.0**last.attempts
        velocity, promise = linear.solve(here.residual, damping)
        probe = PROBE * velocity / units
        bend = here.residual_at(x + probe) - here.residual - here.jacobian.matrix @ probe
        is_bent = xp.linalg.norm(bend) > 16 * RESIDUAL_NOISE
        acceleration = linear.solve(bend, damping)[0] * (2 / PROBE**2) * is_bent
        trial = x + (velocity + acceleration / 2) / units
        is_near = xp.linalg.norm(acceleration) <= MAX_BEND * xp.linalg.norm(velocity)
        gain = update_if(is_near, lambda _: here.gain_at(trial), 0 * here.cost)
        return _Trial(trial, gain, promise, damping, last.attempts + 1)

    damping = while_loop(  # a step that promises less than rounding would say nothing
        lambda damping: (promised(damping) <= noise) & (damping > linear.least_damping + TINY),
        lambda damping: damping / 10,
        before.damping + 0 * here.cost,
    )
    first = _Trial(x, 0 * here.cost, promised(damping), damping, np.int64(0))
    return while_loop(lambda trial: ~(trial.gain > 0) & (trial.promised > noise), attempt, first)


def descent(squares: SumOfSquares, state: Iterate, tolerance: float, max_steps: int) -> Iterator[Iterate]:
    """The iterates of a descent on the host, each better than the last. The last one has a status.

    A step knows its new cost only as the old one less the gain, which cancels near an exact fit. So each
    iterate but the last carries the cost that is measured there for the next step.
    """
    first = state.steps
    while state.status == RUNNING:
        with np.errstate(all="ignore"):
            here = squares(state.x)
        if state.steps > first:
            yield state._replace(cost=here.cost)
        with np.errstate(all="ignore"):  # a trial that overflows is rejected
            state = step(state, here, tolerance, max_steps)
        del here  # or two Jacobians would be held at once
    yield state

"""Leaving a saddle. The gradient is zero there, so a descent must be nudged along the negative curvature."""

import jax
import numpy as np
import scipy.linalg

from tlmor_jax.kernel.rounding import EPSILON, POLISH, TIE
from tlmor_jax.kernel.status import Status
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.optimize.newton.blocks import Blocks, move, normalise
from tlmor_jax.optimize.newton.descent import Descent, Fit
from tlmor_jax.optimize.newton.modes import of_blocks
from tlmor_jax.runtime.programs import compiled

NUDGE = 0.03
"""The angle of the nudge: far above rounding, and small enough for the Hessian to hold."""

FLAT = 1e-6
"""A curvature that is negative by less than this share of the cost promises no gain that anyone would see."""


def _downhill(fit: Fit) -> np.ndarray | None:
    """The unit direction of the most negative curvature that no bound forbids, or None if there is none."""
    hessian, held = fit.found.hessian, fit.found.held
    free = scipy.linalg.null_space(scipy.linalg.block_diag(*held)) if held.any() else np.eye(len(hessian))
    if not free.size or not np.isfinite(hessian).all():
        return None
    (curvature,), direction = scipy.linalg.eigh(free.T @ hessian @ free, subset_by_index=(0, 0))
    rounding = len(hessian) * EPSILON * hessian.max()
    return free @ direction[:, 0] if curvature < -FLAT * fit.cost - rounding else None


def _moved(blocks: Blocks, theta: jax.Array, time: TimeBase) -> Blocks:
    """The blocks at the coordinates θ."""
    blocks, metric = jax.vmap(normalise, (0, None))(blocks, time)
    return jax.vmap(move, (0, 0, 0, None))(blocks, metric, theta.reshape(len(metric), -1), time)


_compiled_moved = compiled(_moved, optimised=False)


def past_saddles(descent: Descent, fit: Fit, last_step: int, history: list[float]) -> Fit:
    """`fit`, or if it is a saddle the better of the minima on its two sides.

    Args:
        descent: The descent that found `fit`.
        fit: Where that has stopped.
        last_step: The count of the descent's steps at which to give up.
        history: The least cost after each step, which is continued.
    """
    while fit.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and (theta := _downhill(fit)) is not None:
        saddle = fit
        for angle in NUDGE, -NUDGE:
            if descent.steps >= last_step:
                return fit if fit is not saddle else fit._replace(status=Status.MAX_STEPS)
            blocks = _compiled_moved(saddle.found.blocks, angle * theta, descent.time.as_arrays())
            costs: list[float] = []
            side = descent.descend(
                descent.start(of_blocks(blocks)), POLISH, last_step - descent.steps, history=costs
            )
            if side and side.cost < fit.cost * (1 - TIE) - fit.found.noise:
                history.extend(np.minimum(costs, fit.found.cost))
                fit = side
        if fit is saddle:
            break
    return fit

"""States that no input reaches or no output sees. They add nothing to a response, but they can overflow.

Where zeros in the matrices hide them, they can be taken out exactly. Where only a cancellation hides a
growing mode, the last bit of each entry decides whether it shows, and the response is uncertain.
"""

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, frozen, namespace, update_if
from tlmor_jax.kernel.dense import Dense, padded
from tlmor_jax.kernel.diagonals import late_size
from tlmor_jax.kernel.exponential import growth_rate
from tlmor_jax.kernel.rounding import DECAYED, EPSILON, HARMFUL_GROWTH, USUAL_MISMATCH
from tlmor_jax.kernel.time_base import MAX_LEVELS, TimeBase
from tlmor_jax.linalg.paths import connected_states
from tlmor_jax.responses.mismatch import TOLERATED_SENSITIVITY
from tlmor_jax.responses.uncertainty import CERTAIN, Uncertainty

NOTABLE_GROWTH = 100.0
"""A mode that grows by less than this in half the horizon magnifies rounding too little to matter."""


def _kept_states(model: Dense, time: TimeBase) -> Matrix:
    """All the states, or if the hidden ones do harm only the others."""
    A, xp = model.A, namespace(*model, time.horizon)
    connected = connected_states(model)

    def are_harmless(_: Matrix) -> Matrix:
        hidden = padded(model, model.order, time.poles(-growth_rate(A)), ~connected).A
        endless = time.horizon == np.inf
        end = xp.where(endless, 2.0**MAX_LEVELS / xp.maximum(growth_rate(A), 1e-280), time.horizon)
        return late_size(hidden, end, time.dt) < xp.where(endless, DECAYED, HARMFUL_GROWTH)

    return connected | update_if(~connected.all(), are_harmless, xp.asarray(True))


def without_hidden_growth(model: Dense, time: TimeBase) -> Dense:
    """`model` with its hidden states made idle, if they grow steeply or on an infinite horizon do not decay.

    The response stays exactly as it is. Hidden states that do no harm are left alone, as the derivatives in
    the zeros that hide them, and the optimality conditions at their poles, are not zero. It can be traced.
    """
    xp, A = namespace(*model, time.horizon), frozen(model.A)
    sums = abs(A).sum(axis=1) - abs(A.diagonal())  # Gershgorin's discs hold the poles
    bound = (abs(1 + A.diagonal()) - 1 if time.discrete else A.diagonal()) + sums
    may_harm = ~(bound.max() < np.log(HARMFUL_GROWTH) / time.horizon)
    kept = update_if(may_harm, lambda _: _kept_states(frozen(model), frozen(time)), xp.ones(len(A), bool))
    if xp is np and kept.all():
        return model
    rate = xp.where(kept.any(), growth_rate(padded(model, model.order, live=kept).A), 1.0)
    return padded(model, model.order, time.poles(-rate), kept)


def grows(half: Matrix) -> Matrix:
    """Whether a model grows notably, given its propagator exp(AT/2) − I."""
    return abs(1 + half.diagonal()).sum() > NOTABLE_GROWTH + len(half)


def cancelled_growth(model: Dense, half: Matrix, size: Matrix) -> Matrix:
    """How much a growing mode magnifies the rounding of B and C, relative to the `size` of the response.

    `half` is the propagator exp(AT/2) − I. The result is at most 1, and can be traced.
    """
    xp = namespace(*model, half, size)
    with np.errstate(all="ignore"):
        flow = abs(half + xp.eye(len(half)))
        return xp.fmin(EPSILON * ((abs(model.C) @ flow) @ (flow @ abs(model.B))).max() / size, 1)


def growth_uncertainty(share: float) -> Uncertainty:
    """A `cancelled_growth` as an uncertainty."""
    cause = (
        "has a growing mode that its inputs hardly reach or its outputs hardly see, so that rounding decides "
        "how much of it shows. Remove that mode, or choose a shorter horizon"
    )
    return Uncertainty(share, cause, TOLERATED_SENSITIVITY) if share > USUAL_MISMATCH else CERTAIN

"""The moments of a response, M(λ) = ∫₀ᵀ h(t) exp(λt) dt, which are the paper's C P̃₂."""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.exponential import NODES, ROOTS, advance_complex
from tlmor_jax.kernel.propagators import Propagators, common_levels, integrate, propagators


def moments(model: Propagators, poles: Matrix, slopes: bool = False) -> Matrix:
    """M(λ) for each λ in `poles`, and with `slopes` also M′(λ). Shape: (1 or 2) × pole × output × input.

    Each is divided by the peak of |exp(λt)| on [0, T], so that it does not overflow.
    """
    xp, time, (n, m) = namespace(model.A, poles), model.time, model.B.shape
    model = model._replace(levels=xp.maximum(model.levels, time.levels_for(abs(poles).max())))
    levels, s = common_levels(model), time.exponents(poles + 0j)
    tau = time.dt if time.discrete else time.at(levels)
    t, roots = (np.zeros(1), np.ones(1)) if time.discrete else (tau * NODES, ROOTS)
    weights = tau**0.5 * roots * xp.exp(s[:, None] * t - xp.maximum(s.real, 0)[:, None] * time.horizon)
    weights = xp.stack([weights, weights * t][: 1 + slopes])
    first = weights @ time.first_factor(model.A, model.B, levels).reshape(n, 1, -1, m)

    def join(early: Matrix, late: Matrix, F: Sequence[Matrix], t: Matrix) -> Matrix:
        later = advance_complex(F[0], late)
        joined = early + later * xp.exp(s * t)[:, None]
        if not slopes:
            return joined
        slope = t * xp.exp(s * xp.maximum(t - (tau if time.discrete else 0), 0))  # of exp(λt), in λ
        return joined + np.array([0.0, 1])[:, None, None] * later[:, :1] * slope[:, None]

    return xp.tensordot(model.C, integrate([model], levels, first, join)[0], 1).transpose(1, 2, 0, 3)


def mean(model: Propagators) -> Matrix:
    """M(0): on a horizon of 1, the mean of the response."""
    return moments(model, np.zeros(1))[0, 0].real


def mean_error(full: Propagators, model: Dense) -> Matrix:
    """The mean, on a horizon of 1, of the response of `full` less that of `model`."""
    return mean(full) - mean(propagators(model, full.time))

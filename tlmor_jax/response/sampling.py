"""Values and moments of an impulse response, from its stored propagators."""

import math

import numpy as np

from tlmor_jax.kernel.doubling import NODES, ROOTS, advance, first_states, levels_for
from tlmor_jax.response.response import Response


def sample(response: Response, times: np.ndarray) -> np.ndarray:
    """h(t) for times in [0, T], with shape time × output × input.

    The binary digits of t / T say which propagators lead to t, and a Taylor series covers what is left.
    """
    if response.is_wide:
        return sample(response.dual, times).swapaxes(1, 2)
    left, digits = times / response.horizon, []
    for _ in range(response.levels):
        digits.append(2 * left >= 1)
        left = 2 * left - digits[-1]
    tau = math.ldexp(response.horizon, -response.levels)
    states = first_states(response.A, response.B, tau, left).transpose(1, 2, 0).copy()
    for level, chosen in enumerate(digits, 1):
        rows = states[chosen].reshape(-1, len(response.A))
        states[chosen] = (rows + rows @ response.step(level).T).reshape(-1, *states.shape[1:])
    return (states @ response.C.T).swapaxes(1, 2)


def moments(response: Response, poles: np.ndarray, slopes: bool = False) -> np.ndarray:
    """∫₀ᵀ h(t) exp(λt) dt for each λ in `poles`, and with `slopes` also ∫₀ᵀ t h(t) exp(λt) dt.

    The shape is (1 or 2) × pole × output × input. These are the paper's C P̃₂ and its derivative in λ.
    Each is divided by the peak of |exp(λt)| on [0, T], so that it does not overflow.
    """
    if response.is_wide:
        return moments(response.dual, poles, slopes).swapaxes(2, 3)
    levels = max(response.levels, int(levels_for(abs(poles).max(), response.horizon)))
    t = math.ldexp(response.horizon, -levels)
    peaks = np.maximum(poles.real, 0)[:, None] * response.horizon
    weights = t * ROOTS**2 * np.exp(np.outer(poles.astype(complex), t * NODES) - peaks)
    weights = np.stack([weights, weights * t * NODES][: 1 + slopes])
    X = np.ascontiguousarray(weights @ first_states(response.A, response.B, t, NODES)[:, None])
    for level in range(levels, 0, -1):
        later = advance(response.step(level), X.view(float).reshape(len(X), -1)).view(complex)
        later = later.reshape(X.shape) * np.exp(poles * t)[:, None]
        later[:, 1:] += t * later[:, :1]
        X, t = X + later, 2 * t
    return np.einsum("pn,nskm->skpm", response.C, X, optimize=True)

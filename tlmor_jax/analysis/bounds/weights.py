"""The search for weights that make the bound of `hankel` large. No proof rests on this file."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which imports its parts on first use

from tlmor_jax.analysis.bounds.hankel import gram_factor, hankel_product
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.rounding import EPSILON

SPARE = 8
"""The weights have this many directions more than the order. More cost time, and gain nothing."""

SUBSPACE_STEPS = 2
"""Steps of subspace iteration. The singular vectors are only a start, so they need not be exact."""

COARSE_REMAINDER = 2e-4
"""The search sees a factor of Φ Φᵀ that leaves out this much for each of its k² directions."""

SMOOTHING_POWERS = 4, 16, 64
"""Neither ‖Φ‖² nor the tail is smooth. The search rounds their corners with these powers, in turn."""

MAX_EVALUATIONS, MIN_EVALUATIONS, WORK = 40, 4, 3e9
"""Of the loss, for each power: as many as WORK multiplications pay for, some tenths of a second."""


class Weights(NamedTuple):
    """u and v, for which Φ(g) is the diagonal matrix of `sigma`."""

    u: np.ndarray
    v: np.ndarray
    sigma: np.ndarray


def first_weights(g: np.ndarray, order: int, criterion: Criterion) -> Weights:
    """The leading singular vectors of the Hankel matrix of g, with its rows and columns scaled.

    If the `criterion` leaves a constant free, u sums to zero over time, so that Φ is blind to one in g.
    """
    rows, columns = _scales(len(g) // 2 + 1), _scales((len(g) + 1) // 2)
    rows /= math.sqrt(np.convolve(rows.ravel() ** 2, columns.ravel() ** 2).max())
    shape = len(columns), g.shape[2], order + 2 * SPARE
    right = np.random.default_rng(0).standard_normal(shape)
    for _ in range(SUBSPACE_STEPS):
        image = criterion.residual(rows * hankel_product(g, columns * right), rows)
        u = criterion.residual(rows * _orthonormal(image)[0], np.ones_like(rows))
        right, R = _orthonormal(columns * hankel_product(g.mT, u))
    Y, sigma, Xt = np.linalg.svd(R, full_matrices=False)
    k = order + SPARE
    return Weights(u @ Xt[:k].T, columns * right @ Y[:, :k], sigma[:k])


def tuned(weights: Weights, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of these weights that give about the largest bound, by L-BFGS.

    The leading directions start out scaled down, which lowers ‖Φ‖ and leaves the tail of the singular
    values as it is.
    """
    u, v, sigma = weights
    scale = np.sqrt(sigma[order] / np.maximum(sigma, sigma[order]))
    u, v, sigma = u * scale, v * scale, np.minimum(sigma / sigma[order], 1)
    k = len(sigma)
    F = gram_factor(u, v, COARSE_REMAINDER * k**2)[0]
    work = len(F) * (4 * k**3 + 2 * len(F) * k**2 + 5 * len(F) ** 2)
    steps = int(np.clip(WORK / work, MIN_EVALUATIONS, MAX_EVALUATIONS))
    x = np.stack([np.eye(k)] * 2).ravel()
    for power in SMOOTHING_POWERS:
        options = {"maxfun": steps, "maxiter": steps}
        arguments = F, sigma, order, power
        x = scipy.optimize.minimize(_loss, x, arguments, "L-BFGS-B", jac=True, options=options).x
    L, R = x.reshape(2, k, k)
    return u @ L.T, v @ R.T


def _scales(count: int) -> np.ndarray:
    """The roots of a weight that grows like t^(−½) towards both ends, so that convolutions reach them."""
    distance = np.arange(count) + 0.3
    return (distance * distance[::-1])[:, None, None] ** -0.25


def _orthonormal(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Q, R = np.linalg.qr(w.reshape(-1, w.shape[2]))
    return Q.reshape(*w.shape[:2], -1), R


def _smooth_tail(squares: np.ndarray, order: int, power: int) -> tuple[float, np.ndarray]:
    """The sum of all but the `order` largest, with a logistic step between the two; and its gradient."""
    if not order:
        return squares.sum(), np.ones_like(squares)
    logs = power * np.log(squares)
    edge = scipy.optimize.brentq(
        lambda edge: scipy.special.expit(logs - edge).sum() - order, logs[-1] - 50, logs[0] + 50
    )
    counted = scipy.special.expit(edge - logs)
    shifts = counted * (1 - counted) + EPSILON**2
    mean = shifts @ squares / shifts.sum()
    return counted @ squares, counted + power * shifts * (mean / squares - 1)


def _loss(
    x: np.ndarray, F: np.ndarray, sigma: np.ndarray, order: int, power: int
) -> tuple[float, np.ndarray]:
    """−log of the squared bound for the weights u Lᵀ and v Rᵀ, and its gradient in x = (L, R)."""
    k = len(sigma)
    L, R = x.reshape(2, k, k)
    X, values, Yt = np.linalg.svd(L * sigma @ R.T)
    tail, slopes = _smooth_tail(values**2 + EPSILON, order, power)
    d_image = X * (values * slopes / tail) @ Yt
    FR = F @ R.T
    mixed = (L @ FR).reshape(len(F), -1)
    eigenvalues, W = np.linalg.eigh(mixed @ mixed.T)
    shares = (np.maximum(eigenvalues, 0) / eigenvalues[-1]) ** (power - 1)
    total = shares @ eigenvalues
    used = shares > EPSILON**0.5
    d_mixed = (W[:, used] * shares[used] / total @ (W[:, used].T @ mixed)).reshape(F.shape)
    d_L = (d_mixed @ FR.mT).sum(axis=0) - d_image @ R * sigma
    d_R = d_mixed.reshape(-1, k).T @ (L @ F).reshape(-1, k) - d_image.T @ L * sigma
    loss = math.log(eigenvalues[-1] / tail) + math.log(total / eigenvalues[-1]) / power
    return loss, 2 * np.stack([d_L, d_R]).ravel()

"""A reduced pair (Â, B̂) as 2 × 2 blocks, and coordinates around it with no redundant direction.

Time is in units of the horizon. A *coupled* block holds a complex pair or two nearby real poles, and can
turn from one into the other. A *split* block holds two unrelated real poles on its diagonal.

A block moves along (A − K Bᵀ, B + K), with K of size 2 × m. In the basis where A − ρI has the identity for
its Gramian, these 2m directions are orthogonal to every change of basis. K is then scaled so that its
coordinates θ measure the angle by which the block's responses turn, whatever the pole's time scale.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.checks import Matrix

WINDOW_RATE = 1.75
"""The decay rate whose response is as spread out in time as a constant is on [0, 1]."""

_SERIES = np.array([1 / math.factorial(2 * k + 1) for k in range(12)])[::-1]  # sinh(√w) / √w
_I = np.eye(2)


class Blocks(NamedTuple):
    """One block, or a stack of them along a leading axis."""

    A: Matrix  # 2 × 2
    B: Matrix  # 2 × m
    split: Matrix  # bool
    live: Matrix  # 2 bools: a split block may hold one state, or none


def _product(M: jax.Array, X: jax.Array) -> jax.Array:
    """M X, written so that XLA fuses it: a matrix product of this size costs more to call than to do."""
    return (M[:, :, None] * X[None]).sum(1)


def _diagonal(M: jax.Array) -> jax.Array:
    return (M * _I).sum(0)


def _pattern(block: Blocks) -> jax.Array:
    return jnp.where(block.split, _I, 1.0)


def _traceless(A: jax.Array) -> tuple[jax.Array, jax.Array]:
    """σ and N with A = σI + N and tr N = 0. Then N² = δI."""
    sigma = (A * (_I / 2)).sum()
    return sigma, A - sigma * _I


def centre(A: jax.Array) -> tuple[jax.Array, jax.Array]:
    """σ and δ such that the poles are σ ± √δ."""
    sigma, N = _traceless(A)
    return sigma, (N * N.T).sum() / 2


def growth(block: Blocks) -> jax.Array:
    """For each state, the largest real part of a pole that acts on it, or 0 if that is negative."""
    sigma, delta = centre(block.A)
    return jnp.maximum(jnp.where(block.split, _diagonal(block.A), sigma + jnp.sqrt(jnp.maximum(delta, 0))), 0)


def _shifted(block: Blocks) -> jax.Array:
    """A − ρI: stable, with poles that decay as fast as those of A vary on [0, 1]."""
    return block.A - _I * (2 * growth(block) + WINDOW_RATE)


def _whitening(A: jax.Array, X: Matrix) -> tuple[jax.Array, jax.Array]:
    """L and L⁻¹, where P = L Lᵀ solves A P + P Aᵀ + X = 0."""
    trace, determinant = A[0, 0] + A[1, 1], A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
    adjugate = trace * _I - A
    P = (X + _product(_product(adjugate, X), adjugate.T) / determinant) / (-2 * trace)
    a = jnp.sqrt(P[0, 0])
    b = P[1, 0] / a
    c = jnp.sqrt(P[1, 1] - b * b)
    return jnp.array([[a, 0], [b, c]]), jnp.array([[1 / a, 0], [-b / (a * c), 1 / c]])


def normalise(block: Blocks) -> tuple[Blocks, jax.Array]:
    """The block in the basis of its chart, and the 2 × 2 matrix that takes θ to K."""
    L, inverse = _whitening(_shifted(block), _product(block.B, block.B.T) * _pattern(block))
    A = jnp.where(block.split, block.A, _product(_product(inverse, block.A), L))
    block = block._replace(A=A, B=_product(inverse, block.B))
    return block, _whitening(_shifted(block).T, _I)[1].T * block.live


def move(block: Blocks, metric: jax.Array, theta: jax.Array) -> Blocks:
    """The block at the coordinates θ, of length 2m."""
    K = _product(metric, theta.reshape(2, -1))
    return block._replace(A=block.A - _product(K, block.B.T) * _pattern(block), B=block.B + K)


def modes(block: Blocks, t: jax.Array) -> jax.Array:
    """Six scalar functions, at the times t, that span exp(At)B and its first two derivatives in θ.

    With z = s − σ and q = z² − δ, a coupled block's have the transforms z/q, 1/q, z/q², 1/q², z/q³, 1/q³.
    A split block's are tᵏ exp(λt) / k! for both poles. All are scaled by exp(−growth), so none overflows.
    """
    sigma, delta = centre(block.A)
    root = jnp.sqrt(abs(delta))
    poles = jnp.where(block.split, _diagonal(block.A), sigma + jnp.array([1, -1]) * root * (delta > 0))
    e = jnp.exp(poles[:, None] * t - growth(block)[:, None]) * block.live[:, None]
    w, angle = delta * t * t, root * t
    cosine = jnp.where(delta > 0, (e[0] + e[1]) / 2, e[0] * jnp.cos(angle))
    s0 = jnp.where(delta > 0, (e[0] - e[1]) / 2, e[0] * jnp.sin(angle)) / angle
    s1 = (cosine - s0) / (2 * w)
    s2 = (s0 / 2 - 3 * s1) / (2 * w)
    envelope = jnp.sqrt(e[0]) * jnp.sqrt(e[1])
    s0, s1, s2 = (
        jnp.where(abs(w) < 1, envelope * _horner(np.polyder(_SERIES, k), w), closed)
        for k, closed in enumerate((s0, s1, s2))
    )
    coupled = jnp.stack([cosine, t * s0, t**2 * s0 / 2, t**3 * s1, t**4 * s1 / 4, t**5 * s2 / 2])
    return jnp.where(block.split, jnp.concatenate([e, t * e, t * t / 2 * e]), coupled)


def _horner(coefficients: np.ndarray, w: jax.Array) -> jax.Array:
    total = jnp.zeros_like(w)
    for coefficient in coefficients:
        total = total * w + coefficient
    return total


def generator(block: Blocks) -> tuple[jax.Array, jax.Array]:
    """G and f such that `modes(block, t)` is exp(Gt) f."""
    sigma, delta = centre(block.A)
    core = jnp.where(block.split, block.A, jnp.array([[sigma, delta], [1, sigma]]))
    link = jnp.where(block.split, _I, jnp.array([[0.0, 1], [0, 0]]))
    start = jnp.where(block.split, block.live, jnp.array([1.0, 0])) * jnp.exp(-growth(block))
    return jnp.kron(jnp.eye(3), core) + jnp.kron(jnp.eye(3, k=-1), link), jnp.pad(start, (0, 4))


def expansion(block: Blocks, moved: Blocks) -> jax.Array:
    """exp(At)B of `moved` in the six `modes` of `block`, right to second order. Shape 6 × 2 × m."""
    change = moved.A - block.A
    (_, N), (x, dN) = _traceless(block.A), _traceless(change)
    y = ((N + dN / 2) * dN.T).sum()  # the change in δ, with no cancellation
    delta = centre(block.A)[1]
    square = 4 * x * x * delta + y * y
    cosine = jnp.array([1, x, y + x * x, 2 * x * delta + 3 * x * y, square, 4 * x * y * delta])
    sine = jnp.array([0, 1, 2 * x, y + 3 * x * x, 4 * x * y, square])
    coupled = cosine[:, None, None] * _I + sine[:, None, None] * (N + dN)
    split = jnp.concatenate([_I, change, change * change])[:, :, None] * _I
    return (jnp.where(block.split, split, coupled)[..., None] * moved.B).sum(2)

"""A block's response exp(At)B to second order in its coordinates θ, in the six functions of `functions`.

Write A = σI + N and ΔA = xI + ΔN, with N and ΔN of trace zero. Then N² = δI, and δ changes by y = tr(N ΔN)
to first order. The Laplace transform of exp((A + ΔA)t) is

    ((z − x) I + N + ΔN) / ((z − x)² − δ − y − tr(ΔN²) / 2),   with z = s − σ.

Its Taylor series in ΔA has a 2 × 2 matrix for each function. These are written out, as autodiff would take
as long to trace as all the rest of a Newton step. `tests/newton/test_expansion.py` checks them against it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.optimize.newton.blocks import Blocks, Velocity, centre, product, traceless

_I = np.eye(2)
_ENTRIES = np.eye(4).reshape(4, 2, 2)  # a change of each entry of A


def _parts(N: jax.Array, change: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """x, y and ΔN for changes of A along any leading axes. The first two have the shape … × 1 × 1."""
    x = (change * (_I / 2)).sum((-2, -1), keepdims=True)
    return x, (N.T * (change - x * _I)).sum((-2, -1), keepdims=True), change - x * _I


def _either(block: Blocks, coupled: list[Matrix], split: Matrix) -> jax.Array:
    """The matrices of a coupled block, or those of a split one, whose last two have the entries `split`."""
    own = [0 * _I] * (len(coupled) - 2) + [split * np.diag(unit) for unit in _I]
    return jnp.stack([jnp.where(block.split, *pair) for pair in zip(own, coupled, strict=True)], axis=-3)


def _constant(block: Blocks) -> jax.Array:
    """The matrices of the first two functions in exp(At)."""
    return _either(block, [_I, traceless(block.A)[1]], 1.0)


def _linear(block: Blocks, change: Matrix) -> jax.Array:
    """The matrices of the first four functions in the term that is linear in a `change` of A."""
    N, delta = traceless(block.A)[1], centre(block.A)[1]
    x, y, _ = _parts(N, change)
    return _either(block, [0 * change, change, y * _I + 2 * x * N, 2 * x * delta * _I + y * N], change)


def _bilinear(block: Blocks, first: Matrix, second: Matrix) -> jax.Array:
    """The six functions' matrices in a bilinear form, which for equal changes is the next term."""
    N, delta = traceless(block.A)[1], centre(block.A)[1]
    (x, y, dN), (x2, y2, dN2) = _parts(N, first), _parts(N, second)
    xx, xy, spread = x * x2, x * y2, (dN * dN2.mT).sum((-2, -1), keepdims=True) / 2
    square, both = 4 * xx * delta + y * y2, first * second
    coupled = [
        0 * both,
        0 * both,
        (spread + xx) * _I + 2 * x * dN2,
        3 * xy * _I + (spread + 3 * xx) * N + y * dN2,
        square * _I + 4 * xy * N,
        4 * xy * delta * _I + square * N,
    ]
    return _either(block, coupled, both)


def value(block: Blocks) -> jax.Array:
    """exp(At)B in the first two functions, with the shape 2 × 2 × m."""
    return product(_constant(block), block.B)


def slope(block: Blocks, dA: jax.Array, dB: jax.Array) -> jax.Array:
    """The change of exp(At)B to first order in those of A and B, with the shape … × 4 × 2 × m."""
    constant = jnp.pad(_constant(block), ((0, 2), (0, 0), (0, 0)))
    return product(_linear(block, dA), block.B) + product(constant, dB[..., None, :, :])


def acceleration(block: Blocks, velocity: Velocity) -> jax.Array:
    """The second derivative of exp(At)B along one direction θ, with the shape 6 × 2 × m."""
    dA, dB, S = velocity
    lower = product(_linear(block, dA), dB)
    if S is not None:
        lower += slope(block, product(S, dA), product(S, dB))
    return 2 * (product(_bilinear(block, dA, dA), block.B) + jnp.pad(lower, ((0, 2), (0, 0), (0, 0))))


def hessian(block: Blocks, velocities: Velocity, weights: jax.Array) -> jax.Array:
    """The Hessian in θ of the sum of `weights` times exp(At)B, given the velocity along each coordinate."""
    dA, dB, S = velocities
    entries, on_matrices = dA.reshape(-1, 4), product(weights, block.B.T)
    linear, bilinear = _linear(block, _ENTRIES), _bilinear(block, _ENTRIES[:, None], _ENTRIES)
    on_A = entries @ (on_matrices * bilinear).sum((2, 3, 4))
    on_B = entries @ product(linear.mT, weights[:4]).sum(1).reshape(4, -1)
    if S is not None:
        on_A += product(S.mT, (on_matrices[:4] * linear).sum((1, 2, 3)).reshape(2, 2)).reshape(on_A.shape)
        on_B += product(S.mT, product(_constant(block).mT, weights[:2]).sum(0)).reshape(on_B.shape)
    half = jnp.hstack([on_A, on_B]) @ jnp.hstack([entries, dB.reshape(on_B.shape)]).T
    return half + half.T

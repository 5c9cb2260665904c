"""The full response h in an orthonormal basis of the reduced model's modes.

These are the Gramians P̂ and C P₂ in square-root form, which keeps the digits that the trace formula loses.
There are two ways to the same numbers. Quadrature is the faster while a few thousand nodes resolve h.
Doubling does not care how often h oscillates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tlmor_jax.checks import Matrix
from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.doubling import (
    EPSILON,
    advance,
    double,
    first_factor,
    first_step,
)
from tlmor_jax.kernel.ladder import Ladder
from tlmor_jax.newton.blocks import Blocks, generator, modes


class Samples(NamedTuple):
    """A response of norm one at quadrature nodes, in chunks. Only the first `chunks` of them are read."""

    times: Matrix  # capacity × chunk
    roots: Matrix  # square roots of the weights, likewise
    values: Matrix  # h times `roots`: capacity × chunk × (outputs · inputs)
    chunks: Matrix


class Projected(NamedTuple):
    """Coordinates in a basis of the first four modes of every block."""

    modes: jax.Array  # basis × (blocks · 4)
    others: jax.Array  # basis × (blocks · 2 + outputs · inputs): the last two modes of each block, then h
    overlap: jax.Array  # (blocks · 2) × (outputs · inputs): those modes against h, outside the basis
    rest: jax.Array  # the squared norm of h outside the basis
    noise: jax.Array  # the absolute rounding error of `rest`


def project(target: Samples | Ladder, blocks: Blocks) -> Projected:
    """Project the target's response on the modes of `blocks`."""
    count = len(blocks.A)
    channels = target.values.shape[-1] if isinstance(target, Samples) else len(target.C) * target.B.shape[1]
    shapes = (4 * count, 4 * count), (4 * count, 2 * count + channels), (2 * count, channels), (), ()
    empty = Projected(*(jnp.zeros(shape) for shape in shapes))
    if isinstance(target, Ladder):
        functions, h = _by_doubling(target, blocks)
        outside = empty._replace(rest=jnp.maximum(1 - (h * h).sum(), 0), noise=jnp.asarray(64 * EPSILON))
        return _absorb(outside, functions, h)

    def add_chunk(k: jax.Array, so_far: Projected) -> Projected:
        functions = jax.vmap(modes, (0, None))(blocks, target.times[k]) * target.roots[k]
        return _absorb(so_far, functions, target.values[k])

    return jax.lax.fori_loop(0, target.chunks, add_chunk, empty)


def _absorb(so_far: Projected, functions: jax.Array, h: jax.Array) -> Projected:
    """One step of a streaming QR factorisation. `functions` is blocks × 6 × rows, `h` rows × channels."""
    first, last = (part.reshape(-1, len(h)).T for part in (functions[:, :4], functions[:, 4:]))
    Q, R = linalg.qr(jnp.vstack([so_far.modes, first]))
    others = jnp.vstack([so_far.others, jnp.hstack([last, h])])
    inside = Q.T @ others
    last, h = jnp.split(others - Q @ inside, [last.shape[1]], axis=1)
    return Projected(R, inside, so_far.overlap + last.T @ h, so_far.rest + (h * h).sum(), so_far.noise)


def _by_doubling(ladder: Ladder, blocks: Blocks) -> tuple[jax.Array, jax.Array]:
    """Coordinates of the modes and of h, in a basis that is rotated at each doubling to follow the modes."""
    G, f = jax.vmap(generator)(blocks)
    count, (n, m), levels = len(G), ladder.B.shape, ladder.levels
    tau = 2.0**-levels
    functions = jax.vmap(first_factor, (0, 0, None))(G, f[:, :, None], tau)
    nodes = functions.shape[-1]
    width = max(6 * count, nodes)
    states = ladder.reached.reshape(n, nodes, m).transpose(0, 2, 1)
    padding = (0, 0), (0, 0), (0, width - nodes)

    def level(k: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        F, functions, states = carry
        both = jnp.concatenate([functions, advance(F, functions)], axis=2).reshape(6 * count, -1)
        Q, R = linalg.qr(jnp.pad(both, ((0, width - 6 * count), (0, 0))).T)
        later = advance(ladder.rungs[levels - 1 - k], states.reshape(n, -1)).reshape(states.shape)
        return double(F), R.T[: 6 * count].reshape(functions.shape), states @ Q[:width] + later @ Q[width:]

    start = first_step(G * tau), jnp.pad(functions, padding), jnp.pad(states, padding)
    _, functions, states = jax.lax.fori_loop(0, levels, level, start)
    h = jnp.einsum("pn,nmk->kpm", ladder.C, states).reshape(width, -1)
    return functions, jnp.where(jax.vmap(ladder.reaches)(blocks.A).all(), h, jnp.nan)

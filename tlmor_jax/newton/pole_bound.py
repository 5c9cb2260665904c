"""The bound on the poles' real parts, as constraints on a step in the blocks' coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tlmor_jax.newton.blocks import Blocks, centre, move

TOUCHING = 1e-8
"""A pole within this angle of the ceiling is on it."""


class Limits(NamedTuple):
    """Two constraints for each block, to first order: `normals` · θ ≤ `room`."""

    normals: jax.Array  # blocks × 2 × coordinates, of norm one
    room: jax.Array  # blocks × 2

    @property
    def touching(self) -> jax.Array:
        return self.room < TOUCHING

    def dual_basis(self, active: jax.Array) -> jax.Array:
        """For each block, the transposed pseudo-inverse of its active normals."""
        normals = self.normals * active[:, :, None]
        cosine = (normals[:, 0] * normals[:, 1]).sum(1)[:, None, None]
        return (normals - cosine * normals[:, ::-1]) / jnp.maximum(1 - cosine**2, 1e-14)


def _excess(theta: jax.Array, block: Blocks, metric: jax.Array, ceiling: jax.Array) -> tuple[jax.Array, ...]:
    """Two smooth functions, both ≤ 0 exactly when no pole is above `ceiling`. Twice, for `has_aux`."""
    M = move(block, metric, theta).A - ceiling * jnp.eye(2)
    trace_and_determinant = jnp.stack([M[0, 0] + M[1, 1], M[0, 1] * M[1, 0] - M[0, 0] * M[1, 1]])
    return (jnp.where(block.split, (M * jnp.eye(2)).sum(0), trace_and_determinant),) * 2


def limits(blocks: Blocks, metric: jax.Array, ceiling: jax.Array) -> Limits:
    """The constraints at `blocks`."""
    slopes = jax.vmap(jax.jacfwd(_excess, has_aux=True), (None, 0, 0, None))
    normals, excess = slopes(jnp.zeros(2 * blocks.B.shape[-1]), blocks, metric, ceiling)
    length = jnp.maximum(jnp.sqrt((normals**2).sum(2)), 1e-300)
    return Limits(normals / length[:, :, None], jnp.where(blocks.live, -excess / length, 1e300))


def clip(block: Blocks, ceiling: jax.Array) -> Blocks:
    """The block with every pole moved down to `ceiling` if it was above."""
    sigma, delta = centre(block.A)
    gap = jnp.sqrt(jnp.maximum(delta, 0))
    lowered = jnp.minimum(sigma, ceiling)
    over = jnp.maximum(lowered + gap - ceiling, 0) / 2
    shrink = 1 - over / jnp.where(gap > 0, gap, 1)
    coupled = (lowered - over) * jnp.eye(2) + shrink * (block.A - sigma * jnp.eye(2))
    return block._replace(A=jnp.where(block.split, jnp.minimum(block.A, ceiling) * jnp.eye(2), coupled))

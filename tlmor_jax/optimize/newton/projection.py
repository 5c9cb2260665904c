"""The full response h in an orthonormal basis of the reduced model's modes.

These are the Gramians P̂ and C P₂ in square-root form, which keeps the digits that the trace formula loses.
There are two ways to the same numbers. Quadrature is the faster while a few thousand nodes resolve h.
Doubling does not care how often h oscillates.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import IMPULSE, Criterion
from tlmor_jax.kernel.factors import doubled, rotated
from tlmor_jax.kernel.propagators import Propagators, common_levels
from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.optimize.newton.blocks import Blocks, block_diagonal
from tlmor_jax.optimize.newton.functions import generator, sampled
from tlmor_jax.responses.sampled.limits import GridLimits

CHUNK_NODES, CHUNK_BLOCKS = 96, 6
"""So many nodes are projected at a time for each so many blocks: fewer would mostly redo the basis."""


def chunked(array: np.ndarray, capacity: int, fill: float = 0) -> np.ndarray:
    """`array`, which has a row for each node, padded and cut into so many chunks."""
    padded = np.full((capacity * CHUNK_NODES, *array.shape[1:]), fill, dtype=float)
    padded[: len(array)] = array
    return padded.reshape(capacity, CHUNK_NODES, *array.shape[1:])


class NodeValues(NamedTuple):
    """A response of norm one at the nodes of a rule, in chunks. Only the first `chunks` of them are read.

    A function's values at the nodes are weighed to give its coordinates in an orthonormal basis.

    Attributes:
        times: The nodes, of the shape capacity × chunk.
        roots: The coordinates of the constant 1. For a quadrature rule, the square roots of its weights.
        values: The coordinates of h, of the shape capacity × chunk × (outputs · inputs).
        mixing: If weighing takes more than a factor for each node, a matrix for each group of nodes.
        rest: The squared norm of h outside the basis.
    """

    times: Matrix
    roots: Matrix
    values: Matrix
    chunks: Matrix
    mixing: Matrix | None = None
    rest: Matrix = np.float64(0)

    @classmethod
    def of(cls, times: np.ndarray, roots: np.ndarray, values: np.ndarray, capacity: int) -> "NodeValues":
        """The chunks of arrays that have a row for each node."""
        chunks = np.asarray(-(-len(times) // CHUNK_NODES))
        return cls(
            chunked(times, capacity, times[-1]), chunked(roots, capacity), chunked(values, capacity), chunks
        )

    def for_blocks(self, count: int) -> "NodeValues":
        """These nodes in chunks that are long enough for a model of so many blocks."""
        if (joined := count // CHUNK_BLOCKS) < 2:
            return self

        def longer(array: np.ndarray) -> np.ndarray:
            idle = np.zeros((-len(array) % joined, *array.shape[1:]))
            return np.concatenate([array, idle]).reshape(-1, joined * array.shape[1], *array.shape[2:])

        times, roots, values, mixing = jax.tree.map(
            longer, (self.times, self.roots, self.values, self.mixing)
        )
        return NodeValues(times, roots, values, np.asarray(-(-self.chunks // joined)), mixing, self.rest)

    def weighed(self, chunk: jax.Array, functions: jax.Array) -> jax.Array:
        """The coordinates of functions whose last axis has their values at the nodes of this chunk."""
        if self.mixing is None:
            return functions * self.roots[chunk]
        groups = functions.reshape(-1, *self.mixing.shape[1:3])
        return jnp.einsum("gij,fgj->fgi", self.mixing[chunk], groups).reshape(functions.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """What a descent fits: a response of norm one on a horizon of 1, with poles below `max_growth`."""

    response: NodeValues | tuple[Propagators, ...]  # its samples, or the models that sum to it
    time: TimeBase
    max_growth: Matrix
    criterion: Criterion = dataclasses.field(default=IMPULSE, metadata={"static": True})
    limits: GridLimits | None = None  # further limits on the poles


class Projected(NamedTuple):
    """Coordinates in a basis of the first four modes of every block."""

    modes: jax.Array  # basis × (blocks · 4)
    others: jax.Array  # basis × (blocks · 2 + outputs · inputs): the last two modes of each block, then h
    overlap: jax.Array  # (blocks · 2) × (outputs · inputs): those modes against h, outside the basis
    rest: jax.Array  # the squared norm of h outside the basis
    noise: jax.Array  # the absolute rounding error of `rest`


def project(target: Target, blocks: Blocks) -> Projected:
    """Project the target's response on the modes of `blocks`. A step's constant is projected out."""
    response, count, criterion = target.response, len(blocks.A), target.criterion
    constants = criterion.integrations  # they lead the basis, and are dropped at the end
    if isinstance(response, NodeValues):
        channels = response.values.shape[-1]
    else:
        channels = response[0].C.shape[0] * response[0].B.shape[1]
    size = 4 * count + constants
    shapes = (size, size), (size, 2 * count + channels), (2 * count, channels), (), ()
    empty = Projected(*(jnp.zeros(shape) for shape in shapes))
    if isinstance(response, NodeValues):

        def add_chunk(k: jax.Array, so_far: Projected) -> Projected:
            functions = jax.vmap(lambda block: sampled(block, response.times[k], target.time, criterion))(
                blocks
            )
            constant = response.roots[k][None][:constants]
            return _absorb(so_far, constant, response.weighed(k, functions), response.values[k])

        total = jax.lax.fori_loop(
            0, response.chunks, add_chunk, empty._replace(rest=empty.rest + response.rest)
        )
    else:
        functions, h = _by_doubling(response, blocks, criterion)
        outside = empty._replace(rest=jnp.maximum(1 - (h * h).sum(), 0), noise=jnp.asarray(64 * EPSILON))
        total = _absorb(outside, functions[0, 6:], functions[:, :6], h)
    return total._replace(modes=total.modes[constants:, constants:], others=total.others[constants:])


def _absorb(so_far: Projected, constant: jax.Array, functions: jax.Array, h: jax.Array) -> Projected:
    """One step of a streaming QR factorisation. `functions` is blocks × 6 × rows, `h` rows × channels."""
    first, last = (part.reshape(-1, len(h)).T for part in (functions[:, :4], functions[:, 4:]))
    Q, R = linalg.qr(jnp.vstack([so_far.modes, jnp.hstack([constant.T, first])]))
    others = jnp.vstack([so_far.others, jnp.hstack([last, h])])
    inside = Q.T @ others
    last, h = jnp.split(others - Q @ inside, [last.shape[1]], axis=1)
    return Projected(R, inside, so_far.overlap + last.T @ h, so_far.rest + (h * h).sum(), so_far.noise)


def _by_doubling(
    parts: tuple[Propagators, ...], blocks: Blocks, criterion: Criterion
) -> tuple[Matrix, Matrix]:
    """Coordinates of the functions and of h, in a basis that is rotated at each doubling to follow those.

    A part is a dense model, or a stack of poles, each of which serves all the inputs.
    """
    time = parts[0].time
    G, f = jax.vmap(lambda block: generator(block, time, criterion))(blocks)
    own = Propagators(G, None, None, time, time.levels(block_diagonal(blocks.A)))
    levels, width = common_levels(own, *parts), f.size
    stacked_factor = jax.vmap(time.first_factor, (0, 0, None))

    def first_factor(A: jax.Array, B: jax.Array) -> jax.Array:
        if A.ndim == 3:
            return stacked_factor(A, jnp.ones_like(A), levels)
        return time.first_factor(A, B, levels).reshape(len(B), -1, B.shape[1]).transpose(0, 2, 1)

    def response(A: jax.Array, B: jax.Array, C: jax.Array, Z: jax.Array) -> jax.Array:
        if A.ndim == 3:  # the real part of the complex product, at half its cost
            C, Z = jnp.hstack([C.real, -C.imag]), jnp.vstack([(Z := Z * B[:, :, None]).real, Z.imag])
        return jnp.einsum("pn,nmk->kpm", C, Z).reshape(width, -1)

    def follow(rows: list[jax.Array]) -> list[jax.Array]:
        return rotated(rows, width, leading=1)

    first = [stacked_factor(G, f[:, :, None], levels), *(first_factor(part.A, part.B) for part in parts)]
    functions, *states = doubled([own, *parts], levels, follow(first), follow)[0]
    return functions, sum(response(*part.model, Z) for part, Z in zip(parts, states, strict=True))

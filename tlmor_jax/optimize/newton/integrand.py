"""The full response as a compiled descent takes it.

Nodes and exponentials come in chunks, whose number is an argument. So one program serves a search, its last
descent on a finer response, and other models with the same ports.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.propagators import Propagators

CHUNK_NODES, CHUNK_BLOCKS = 96, 6
"""So many nodes are projected at a time for each so many blocks: fewer would mostly redo the basis."""

CHUNK_TERMS, TERM_CAPACITY = 128, 32
"""So many exponentials are projected at a time, and their arrays have a multiple of so many chunks."""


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


class ChunkedTerms(NamedTuple):
    """A sum of exponentials, in chunks. Only the first `chunks` of them are read.

    Attributes:
        stacks: A stack of poles for each chunk, along the first axis of A, B and C.
    """

    stacks: Propagators
    chunks: Matrix

    @classmethod
    def of(cls, stack: Propagators) -> "ChunkedTerms":
        """The chunks of one stack of poles."""
        idle = -len(stack.A) % (CHUNK_TERMS * TERM_CAPACITY)
        A, B, C = (
            np.concatenate([M, np.zeros((idle, *M.shape[1:]))]).reshape(-1, CHUNK_TERMS, *M.shape[1:])
            for M in (stack.A, stack.B, stack.C.T)
        )
        return cls(stack._replace(A=A, B=B, C=C.swapaxes(1, 2)), np.asarray(-(-len(stack.A) // CHUNK_TERMS)))

    def stack(self, chunk: jax.Array) -> Propagators:
        """The poles of one chunk."""
        A, B, C = self.stacks.model
        return self.stacks._replace(A=A[chunk], B=B[chunk], C=C[chunk])


Integrand = NodeValues | ChunkedTerms | tuple[Propagators, ...]
"""The samples of a response, its exponentials, or the models that sum to it."""

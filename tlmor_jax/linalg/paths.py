"""Which states lie on a path from an input to an output, by the pattern of zeros in a model's matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from tlmor_jax.kernel.arrays import Matrix, frozen, namespace, while_loop
from tlmor_jax.kernel.dense import Dense


def path_lengths(links: Matrix, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """For each state, the links on the shortest path through it from an input to an output, or inf.

    `links` is sparse, and true at [i, j] if state j drives state i.
    """
    into, out = (
        scipy.sparse.csgraph.dijkstra(graph, indices=np.flatnonzero(ports.any(axis=1)), min_only=True)
        for graph, ports in ((links.T, B), (links, C.T))
    )
    return into + out


def connected_states(model: Dense) -> Matrix:
    """For each state, whether an input reaches it and an output sees it. The model may be traced."""
    A, B, C = frozen(model)
    if namespace(A, B, C) is np:
        return np.isfinite(path_lengths(scipy.sparse.csr_array(A != 0), B, C))
    links = jnp.asarray(A != 0, np.float32)

    def spread(state: Any) -> Any:
        (reached, seen), _ = state
        return jnp.stack([reached | (links @ reached > 0), seen | (seen @ links > 0)]), state[0]

    start = jnp.stack([(B != 0).any(axis=1), (C != 0).any(axis=0)])
    return while_loop(lambda state: (state[0] != state[1]).any(), spread, (start, ~start))[0].all(axis=0)

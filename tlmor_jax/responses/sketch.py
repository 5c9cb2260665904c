"""A random factor of a Gramian, whose few columns do not grow with its rank. It needs no QR factorisation."""

import numpy as np

from tlmor_jax.kernel.factors import doubled
from tlmor_jax.kernel.propagators import Propagators, common_levels


@np.errstate(all="ignore")
def sketches(flows: list[Propagators], columns: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Z on [0, T] and on [0, T/2], for which Z Zᵀ is on average the Gramian of all the models' states.

    It comes in a block of rows for each model. A doubling adds the later half to the earlier one, randomly
    rotated, and so changes the norm of any response by at most about 1 / (2 √`columns`) of itself.
    """
    rng, levels = np.random.default_rng(0), common_levels(*flows)
    first = [flow.time.first_factor(flow.A, flow.B, levels) for flow in flows]
    columns = max(columns, first[0].shape[1])
    Q = np.linalg.qr(rng.standard_normal((columns, columns)))[0]

    def added(blocks: list[np.ndarray]) -> list[np.ndarray]:
        rotation = rng.choice([-1, 1], (columns, 1)) * Q[rng.permutation(columns)]
        return [Z[:, :columns] + Z[:, columns:] @ rotation for Z in blocks]

    return doubled(flows, levels, [Z @ Q[: Z.shape[1]] for Z in first], added)

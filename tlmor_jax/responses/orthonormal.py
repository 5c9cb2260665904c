"""An orthonormal basis of functions of time, in which any response has a few coordinates.

The doubling of a Gramian's factor, Z ← [Z, exp(At) Z] Q, expresses the states' responses in orthonormal
functions that the rotations Q define. Keeping the rotations of one small model, and applying them in the
doubling of another, gives the inner products of that one's response with the same functions. No time is
sampled, so the cost does not grow with the number of oscillations.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.exponential import NODES, ROOTS
from tlmor_jax.kernel.factors import doubled
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import TINY
from tlmor_jax.kernel.time_base import TimeBase


def orthonormal_columns(functions: np.ndarray) -> np.ndarray:
    """Orthonormal columns whose span holds each column of `functions`, to rounding of that column's size."""
    scaled = functions / np.maximum(abs(functions).max(axis=0), TINY)
    return scipy.linalg.qr(scaled, mode="economic", check_finite=False)[0]


class DoublingBasis:
    """Orthonormal functions qₖ on [0, T], whose span holds the response of every state of `generator`.

    Args:
        generator: A model with one input. There are at most as many functions as it has states.
        time: A finite time base.
        levels: The doublings. They must serve the generator, and every model that is projected.
    """

    def __init__(self, generator: Dense, time: TimeBase, levels: int) -> None:
        self.time, self.levels = time, levels
        self._rotations: list[np.ndarray] = []

        def rotation(Z: np.ndarray) -> np.ndarray:
            self._rotations.append(orthonormal_columns(Z.T))
            return self._rotations[-1]

        self._doubled(Propagators(*generator, time, levels), self._first(generator), rotation)

    def _first(self, model: Dense) -> np.ndarray:
        """The states' responses on the first step, of the shape state × input × node."""
        return self.time.first_factor(model.A, model.B, self.levels).reshape(model.order, -1, model.inputs).mT

    def _doubled(
        self, flow: Propagators, first: np.ndarray, rotation: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        def narrow(blocks: list[np.ndarray]) -> list[np.ndarray]:
            rows = blocks[0].reshape(-1, blocks[0].shape[-1])
            return [(rows @ rotation(rows)).reshape(*first.shape[:2], -1)]

        return doubled([flow], self.levels, [first], narrow)[0][0]

    def _replayed(self, flow: Propagators, first: np.ndarray) -> np.ndarray:
        rotations = iter(self._rotations)
        return self._doubled(flow, first, lambda _: next(rotations))

    def of_model(self, flow: Propagators) -> np.ndarray:
        """∫ qₖ(t) C exp(At) B dt, of the shape function × output × input."""
        if flow.model.is_wide:
            return self.of_model(flow.transposed()).mT
        return np.tensordot(flow.C, self._replayed(flow, self._first(flow.model)), 1).transpose(2, 0, 1)

    def of_exponentials(self, poles: np.ndarray) -> np.ndarray:
        """∫ qₖ(t) exp(λt) dt, with a row for each function and a column for each λ in `poles`."""
        time, stack = self.time, poles[:, None, None]  # of models with one state each
        if time.discrete:
            first = np.full_like(stack, time.dt**0.5)
        else:
            first = np.exp(stack * time.at(self.levels) * NODES) * ROOTS * time.at(self.levels) ** 0.5
        return self._replayed(Propagators(stack, None, None, time, self.levels), first)[:, 0].T

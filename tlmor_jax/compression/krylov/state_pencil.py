"""The pencil for a derivative, which needs all of a model's states and not only its response."""

import numpy as np

from tlmor_jax.compression.krylov.pencil import Pencil
from tlmor_jax.kernel.arrays import Matrix

UNOBSERVED_WEIGHT = 1e-3
"""In a `StatePencil`, a large state that no output sees counts this much beside those that matter most."""


class StatePencil(Pencil):
    """A pencil whose basis holds the system's own states, even those that no output sees. E is regular."""

    def _prefers_transpose(self, B: np.ndarray, C: np.ndarray) -> bool:
        return False

    def _may_drop_states(self, A: Matrix) -> bool:
        return False

    def _balancing_scale(self, reached: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """A limit on the units keeps the states that are hardly observed from being lost in rounding."""
        largest_scaled_state = np.sqrt(reached * observed).max()
        return np.minimum(np.sqrt(reached / observed), 1 / (UNOBSERVED_WEIGHT * largest_scaled_state))

    @property
    def input_unit(self) -> float:
        """The factor by which the pencil's B, and so its states, have been divided."""
        return self._units[0]

    def solved_states(self, shift: complex, inputs: np.ndarray) -> np.ndarray:
        """(sE − A)⁻¹B · `inputs` of the system at s = `shift`, by a solve like that of `transfer`."""
        return self.resolvent.solve(shift, self._ports[0] @ inputs) * self._sizes * self.input_unit

"""A structure in the coordinates of its undamped modes."""

from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.dense import Dense


class Oscillators(NamedTuple):
    """Uncoupled oscillators: q'' + diag(damping) q' + diag(stiffness) q = B u, y = C q + Cv q'."""

    damping: np.ndarray
    stiffness: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Cv: np.ndarray

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """The two poles of each oscillator, with the upper or the faster pole first."""
        half = self.damping / 2
        first = -half + np.sqrt(half**2 - self.stiffness + 0j) * np.where(half**2 > self.stiffness, -1, 1)
        slower = np.divide(self.stiffness, first, out=np.zeros_like(first), where=first != 0)
        return first, np.where(first.imag, first.conj(), slower)

    def only(self, chosen: np.ndarray) -> "Oscillators":
        """The oscillators that `chosen` marks."""
        damping, stiffness, B, C, Cv = self
        return Oscillators(damping[chosen], stiffness[chosen], B[chosen], C[:, chosen], Cv[:, chosen])

    def first_order(self, horizon: float, more_damping: np.ndarray | float = 0.0) -> Dense:
        """(A, B, C) for the state (w q, q'), with the `weights` w. `more_damping` is added to the damping."""
        w = self.weights(horizon)
        A = np.block(
            [
                [np.diag(0 * w), np.diag(w)],
                [np.diag(-self.stiffness / w), -np.diag(self.damping) - more_damping],
            ]
        )
        return Dense(A, *self.ports(w))

    def weights(self, horizon: float) -> np.ndarray:
        """The scale of each position in the state: the natural frequency, but at least 1/T, and never 0."""
        weights = np.maximum(np.sqrt(abs(self.stiffness)), 1 / horizon)
        return np.where(weights, weights, 1.0)

    def ports(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and C for the state (weights · q, q')."""
        return np.vstack([0 * self.B, self.B]), np.hstack([self.C / weights, self.Cv])

"""A rough look for the frequencies at which a large model rings, from solves at real shifts."""

from collections.abc import Callable

import numpy as np

from tlmor_jax.kernel.arrays import EPSILON
from tlmor_jax.response.dense import norm

STEPS = 12
"""So many solves at a shift give a few Ritz values in each of the bands that are closest to it."""

RINGING = 0.3
"""A pole rings if its distance from the line of the shifts is below this share of its frequency."""

BANDS = 4
"""The most frequencies that are picked, as each needs complex factors of its own."""


def ritz_values(invert: Callable[[np.ndarray], np.ndarray], shift: float, x: np.ndarray) -> np.ndarray:
    """Rough poles that the column x excites, by Arnoldi's method on `invert` = (shift − F)⁻¹."""
    V, H = np.zeros((STEPS, len(x))), np.zeros((STEPS + 1, STEPS))
    size, length = 0, norm(x)
    while size < STEPS and EPSILON**0.5 * norm(H[:size, size - 1]) < length < np.inf:
        V[size] = x[:, 0] / length
        x = invert(V[size, :, None])
        for _ in range(2):
            H[:STEPS, size] += (overlap := V @ x)[:, 0]
            x = x - V.T @ overlap
        size += 1
        H[size, size - 1] = length = norm(x)
    inverses = np.linalg.eigvals(np.nan_to_num(H[:size, :size]))
    return shift - 1 / inverses[inverses != 0].astype(complex)


def bands(exponents: np.ndarray, line: float) -> np.ndarray:
    """A few frequencies, spread evenly among those of the `exponents` that ring."""
    frequencies = np.sort(exponents.imag[abs(exponents.real) + line < RINGING * exponents.imag])
    if not frequencies.size:
        return frequencies
    return np.unique(frequencies[((np.arange(BANDS) + 0.5) / BANDS * len(frequencies)).astype(int)])

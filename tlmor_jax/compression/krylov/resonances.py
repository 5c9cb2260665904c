"""A rough look for the frequencies at which a large model rings, from solves at real shifts."""

from collections.abc import Callable

import numpy as np

from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.linalg.properties import norm

REAL_SOLVES = 12
"""So many solves at a shift give a few Ritz values in each of the bands that are closest to it."""

RINGING = 0.3
"""A pole rings if its distance from the line of the shifts is below this share of its frequency."""

BANDS = 4
"""The most frequencies that are picked, as each needs complex factors of its own."""


def arnoldi(
    apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Orthonormal rows that span the column x, apply(x), …, and the Hessenberg matrix of `apply` on them.

    The third result is the length of the part of the last product that they do not span.
    """
    V, H = np.zeros((steps, len(x)), x.dtype), np.zeros((steps + 1, steps), x.dtype)
    size, length = 0, norm(x)
    while size < steps and EPSILON**0.5 * norm(H[:size, size - 1]) < length < np.inf:
        V[size] = x[:, 0] / length
        x = apply(V[size, :, None])
        for _ in range(2):
            H[: size + 1, size] += (overlap := (V[: size + 1] @ x.conj()).conj())[:, 0]
            x = x - V[: size + 1].T @ overlap
        size += 1
        H[size, size - 1] = length = norm(x)
    return V[:size], np.nan_to_num(H[:size, :size]), length


def ritz_values(invert: Callable[[np.ndarray], np.ndarray], shift: float, x: np.ndarray) -> np.ndarray:
    """Rough poles that the column x excites, from `invert` = (shift − F)⁻¹."""
    inverses = np.linalg.eigvals(arnoldi(invert, x, REAL_SOLVES)[1])
    return shift - 1 / inverses[inverses != 0].astype(complex)


def bands(exponents: np.ndarray, line: float) -> np.ndarray:
    """A few frequencies, spread evenly among those of the `exponents` that ring."""
    frequencies = np.sort(exponents.imag[abs(exponents.real) + line < RINGING * exponents.imag])
    if not frequencies.size:
        return frequencies
    return np.unique(frequencies[((np.arange(BANDS) + 0.5) / BANDS * len(frequencies)).astype(int)])

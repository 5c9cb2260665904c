"""The term D₁ s of a passive model, such as a series inductance or a shunt capacitance.

Such a term only stores energy, uᵀD₁u / 2. A model is passive exactly if its proper part is, D₁ is symmetric
and positive semi-definite, and there is no term in s².
"""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.kernel.rounding import ELIMINATION_TOLERANCE, POLYNOMIAL_TOLERANCE


def storage_factor(D1: np.ndarray) -> np.ndarray | None:
    """F with the fewest columns such that F Fᵀ = D₁ to rounding, or None if there is no such F."""
    if D1.shape != D1.T.shape:
        return None
    units = _port_units(D1)
    scaled = D1 / units / units[:, None]
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    kept = values > ELIMINATION_TOLERANCE
    F = vectors[:, kept] * values[kept] ** 0.5
    F[~D1.any(axis=1)] = 0  # a port without the term gets none from rounding
    return units[:, None] * F if abs(F @ F.T - scaled).max() <= POLYNOMIAL_TOLERANCE else None


def _port_units(D1: np.ndarray) -> np.ndarray:
    """Units that give a square D₁ a diagonal of ±1, so that picofarads count beside henries."""
    diagonal = abs(D1.diagonal())
    return np.where(diagonal > 0, diagonal, abs(D1).max() or 1.0) ** 0.5


def why_not_storage(polynomial: Sequence[np.ndarray]) -> str | None:
    """A clause that says why no passive model has the terms in s of [D₀, D₁, …], or None if one does."""
    if len(polynomial) > 2:
        return "its transfer function has a term in s² or a higher power"
    if len(polynomial) == 1 or storage_factor(D1 := polynomial[1]) is not None:
        return None
    if storage_factor(-D1) is not None:
        return "its term in s is negative, as when a current is counted out of its port and not into it"
    if D1.shape == D1.T.shape and storage_factor((D1 + D1.T) / 2) is None:
        return "its term in s has a negative eigenvalue"
    return "its term in s is not symmetric"

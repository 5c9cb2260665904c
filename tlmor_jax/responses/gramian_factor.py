"""A square-root factor Z of a Gramian, computed with NumPy in as few columns as its numerical rank.

The rows of Z are the states' responses, expanded in orthonormal functions of time. Each doubling,
Z ← [Z, exp(At) Z] Q, defines those functions by its rotation Q. The rotations are kept, so that a second
model can be expanded in the same functions at the cost of its own states alone. That makes an error cheap
once the norm is known.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.factors import doubled, side_by_side
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import RANK_TOLERANCE, TINY

MAX_UNNARROWED_COLUMNS = 24
"""Up to this number of columns, it is cheaper to double a factor as it is than to `narrow` it."""

_WORKSPACE_PER_ROW = 34
"""The entries of workspace that LAPACK gets for each row of a factor."""


class Rotation(NamedTuple):
    """An orthogonal matrix Q as LAPACK's Householder reflectors, one for each column that is kept."""

    reflectors: np.ndarray
    scales: np.ndarray

    def split(self, Z: np.ndarray) -> list[np.ndarray]:
        """Z Q in two blocks: the columns that `narrow` kept, and the other columns."""
        workspace = _WORKSPACE_PER_ROW * (len(Z) + 130)
        rotated = scipy.linalg.lapack.dormqr("L", "T", self.reflectors, self.scales, Z.T, workspace)[0].T
        return np.hsplit(rotated, [len(self.scales)])


def narrow(Z: np.ndarray) -> tuple[np.ndarray, Rotation]:
    """Z Q with as few columns as rounding allows, and the rotation Q.

    Q comes from a QR factorisation with pivoting, after each row of Z has been scaled to size one.

    Raises:
        FloatingPointError: If Z is not finite.
    """
    scale = np.maximum(abs(Z).max(axis=1, keepdims=True), TINY)
    if not np.isfinite(scale).all():
        raise FloatingPointError
    workspace = _WORKSPACE_PER_ROW * (len(Z) + 1)
    R, order, scales, *_ = scipy.linalg.lapack.dgeqp3((Z / scale).T, workspace, overwrite_a=True)
    pivots = abs(R.diagonal())
    rank = max(1, int((pivots > RANK_TOLERANCE * pivots[0]).sum()))
    narrowed = np.empty((len(Z), rank))
    narrowed[order - 1] = np.triu(R[:rank]).T
    return narrowed * scale, Rotation(R[:, :rank].copy("F"), scales[:rank])


class GramianFactor(NamedTuple):
    """Z with P = Z Zᵀ, for a reachability Gramian P. The methods raise `FloatingPointError` on an overflow.

    Attributes:
        whole: Z on [0, T].
        half: Z on [0, T/2].
        levels: The number of doublings that led to Z.
        rotations: The rotation of each doubling in turn, or None where the factor was not narrowed.
    """

    whole: np.ndarray
    half: np.ndarray
    levels: int
    rotations: list[Rotation | None]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, propagators: Propagators, levels: int) -> "GramianFactor":
        """The factor from `levels` doublings, which must be at least as many as the model needs."""
        rotations: list[Rotation | None] = []

        def narrowed(blocks: list[np.ndarray]) -> list[np.ndarray]:
            Z, rotation = blocks[0], None
            if Z.shape[1] > MAX_UNNARROWED_COLUMNS:
                Z, rotation = narrow(Z)
            rotations.append(rotation)
            return [Z]

        first = propagators.time.first_factor(propagators.A, propagators.B, levels)
        (whole,), (half,) = doubled([propagators], levels, [first], narrowed)
        return cls(_finite(whole), half, levels, rotations)

    def times(self, gain: float) -> "GramianFactor":
        """The factor of the model whose B is multiplied by `gain`."""
        return self._replace(whole=gain * self.whole, half=gain * self.half)

    @np.errstate(all="ignore")
    def extended(self, F: np.ndarray) -> "GramianFactor":
        """The factor on [0, 2T], from F = exp(AT) − I. This last doubling is not narrowed."""
        (whole,) = side_by_side([self.whole], [self.whole], [F])
        return GramianFactor(_finite(whole), self.whole, self.levels + 1, [*self.rotations, None])

    @np.errstate(all="ignore")
    def joined(self, other: Propagators) -> list[tuple[np.ndarray, np.ndarray]]:
        """Factors, on [0, T/2] and on [0, T], of the joint Gramian of this model's states and `other`'s.

        Each factor is a pair: the rows for this model, and the rows for `other`. `other` must need no more
        doublings than `levels`.
        """
        rotations = iter(self.rotations)

        def rotated_alike(blocks: list[np.ndarray]) -> list[np.ndarray]:
            """Narrow `other`'s parts inside and outside the span of this factor's functions of time."""
            inside, outside = blocks
            rotation = next(rotations)
            if rotation is not None:
                inside, dropped = rotation.split(inside)
                outside = np.hstack([outside, dropped])
            if outside.shape[1] > MAX_UNNARROWED_COLUMNS:
                outside = narrow(outside)[0]
            return [inside, outside]

        def paired(Z: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            zeros = np.zeros((len(Z), outside.shape[1]))
            return np.hstack([Z, zeros]), _finite(np.hstack([inside, outside]))

        first = other.time.first_factor(other.A, other.B, self.levels)
        whole, half = doubled([other, other], self.levels, [first, first[:, :0]], rotated_alike)
        return [paired(self.half, *half), paired(self.whole, *whole)]


def _finite(Z: np.ndarray) -> np.ndarray:
    if not np.isfinite(Z).all():
        raise FloatingPointError
    return Z

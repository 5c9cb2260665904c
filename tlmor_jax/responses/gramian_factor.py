"""A square-root factor of a Gramian on the host, whose rank is found on the way.

The rows of Z are the states' responses in orthonormal functions of time. Each doubling, Z ← [Z, exp(At) Z] Q,
defines those functions by its rotation Q. The rotations are kept, so that another model can be written in the
same functions for the price of its own states alone. That makes an error cheap once the norm is known.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.factors import doubled
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import RANK_TOLERANCE, TINY

NARROW_ENOUGH = 24
"""A factor with no more columns than this is cheaper to carry on than to narrow."""

_BLOCK = 34  # LAPACK's workspace, for each row


class Rotation(NamedTuple):
    """An orthogonal matrix as LAPACK's Householder reflectors, one for each column that is kept."""

    reflectors: np.ndarray
    scales: np.ndarray

    def split(self, Z: np.ndarray) -> list[np.ndarray]:
        """Z Q, as the columns that are kept and the others."""
        rotated = scipy.linalg.lapack.dormqr("L", "T", *self, Z.T, _BLOCK * (len(Z) + 130))[0].T
        return np.hsplit(rotated, [len(self.scales)])


def narrow(Z: np.ndarray) -> tuple[np.ndarray, Rotation]:
    """Z Q with as few columns as rounding allows, and Q, by QR with pivoting on states of size one.

    Raises:
        FloatingPointError: If Z is not finite.
    """
    scale = np.maximum(abs(Z).max(axis=1, keepdims=True), TINY)
    if not np.isfinite(scale).all():
        raise FloatingPointError
    R, order, scales, *_ = scipy.linalg.lapack.dgeqp3((Z / scale).T, _BLOCK * (len(Z) + 1), overwrite_a=True)
    pivots = abs(R.diagonal())
    rank = max(1, int((pivots > RANK_TOLERANCE * pivots[0]).sum()))
    narrowed = np.empty((len(Z), rank))
    narrowed[order - 1] = np.triu(R[:rank]).T
    return narrowed * scale, Rotation(R[:, :rank].copy("F"), scales[:rank])


class GramianFactor(NamedTuple):
    """Z with P = Z Zᵀ on [0, T] and on [0, T/2]. Its methods raise `FloatingPointError` on an overflow.

    Attributes:
        levels: The doublings that led to it.
        rotations: Their rotations in turn, or None where the factor was narrow enough as it was.
    """

    whole: np.ndarray
    half: np.ndarray
    levels: int
    rotations: list[Rotation | None]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, flow: Propagators, levels: int) -> "GramianFactor":
        """The factor of the reachability Gramian, by at least as many doublings as the model needs."""
        rotations: list[Rotation | None] = []

        def narrowed(blocks: list[np.ndarray]) -> list[np.ndarray]:
            Z, rotation = narrow(blocks[0]) if blocks[0].shape[1] > NARROW_ENOUGH else (blocks[0], None)
            rotations.append(rotation)
            return [Z]

        (whole,), (half,) = doubled(
            [flow], levels, [flow.time.first_factor(flow.A, flow.B, levels)], narrowed
        )
        return cls(_finite(whole), half, levels, rotations)

    def times(self, gain: float) -> "GramianFactor":
        """The factor of the model whose B is multiplied by `gain`."""
        return self._replace(whole=gain * self.whole, half=gain * self.half)

    @np.errstate(all="ignore")
    def joined(self, other: Propagators) -> list[tuple[np.ndarray, np.ndarray]]:
        """A factor of the Gramian of these states and those of `other`, on [0, T/2] and on [0, T].

        Each comes as two blocks of rows. `other` must need no more doublings than this factor has had.
        """
        rotations = iter(self.rotations)

        def followed(blocks: list[np.ndarray]) -> list[np.ndarray]:
            inside, outside = blocks  # the span of these states' functions
            if (rotation := next(rotations)) is not None:
                inside, left = rotation.split(inside)
                outside = np.hstack([outside, left])
            return [inside, narrow(outside)[0] if outside.shape[1] > NARROW_ENOUGH else outside]

        first = other.time.first_factor(other.A, other.B, self.levels)
        whole, half = doubled([other, other], self.levels, [first, first[:, :0]], followed)
        return [
            (np.hstack([Z, np.zeros((len(Z), outside.shape[1]))]), _finite(np.hstack([inside, outside])))
            for Z, (inside, outside) in ((self.half, half), (self.whole, whole))
        ]


def _finite(Z: np.ndarray) -> np.ndarray:
    if not np.isfinite(Z).all():
        raise FloatingPointError
    return Z

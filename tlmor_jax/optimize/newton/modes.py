"""A reduced pair (Â, B̂) as poles and input directions, and its grouping into the kernel's blocks."""

from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.optimize.newton.blocks import WINDOW_RATE, Blocks

COUPLING_GAP = 1.0
"""Two real poles share a coupled block if they are closer than this many times the slower one's rate."""

MIN_GAP = 1e-7
"""Equal poles are parted by this fraction of their rate, so that their responses stay independent."""

TWIN_GAP = 0.1
"""In a start, they are parted by this much."""


class Modes(NamedTuple):
    """Responses b exp(λt). A pole with a positive imaginary part stands for its conjugate as well."""

    poles: np.ndarray  # complex
    directions: np.ndarray  # complex, a row of norm one for each pole

    @property
    def sizes(self) -> np.ndarray:
        """The number of states in each mode."""
        return 1 + (self.poles.imag > 0)

    @property
    def order(self) -> int:
        return int(self.sizes.sum())

    def take(self, chosen: np.ndarray | list[int]) -> "Modes":
        return Modes(self.poles[chosen], self.directions[chosen])

    def join(self, other: "Modes") -> "Modes":
        return Modes(np.r_[self.poles, other.poles], np.vstack([self.directions, other.directions]))


def rate(poles: Matrix, time: TimeBase) -> Matrix:
    """How far a pole must move for its response on [0, 1] to change markedly."""
    return abs(time.poles(time.growth(poles))) + WINDOW_RATE


def unit_modes(poles: np.ndarray, directions: np.ndarray) -> Modes:
    """One of each conjugate pair, with directions of norm one that are as nearly real as they can be."""
    upper = poles.imag >= 0
    poles, directions = poles[upper].astype(complex), directions[upper].astype(complex)
    directions[~directions.any(axis=1)] = 1
    directions /= abs(directions).max(axis=1, keepdims=True)
    directions *= np.exp(-0.5j * np.angle((directions**2).sum(1, keepdims=True)))
    directions[poles.imag == 0] = directions[poles.imag == 0].real
    return Modes(poles, directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _diagonalised(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    poles, left = np.linalg.eig(A.swapaxes(-1, -2))
    return poles.ravel(), (left.swapaxes(-1, -2) @ B).reshape(poles.size, B.shape[-1])


def of_matrices(A: np.ndarray, B: np.ndarray) -> Modes:
    """The modes of (A, B)."""
    return unit_modes(*_diagonalised(A, B))


def limited(poles: np.ndarray, max_growth: float, time: TimeBase) -> np.ndarray:
    """`poles`, with those that grow faster than `max_growth` moved to it."""
    return time.damped(poles, np.maximum(time.growth(poles) - max_growth, 0))


def parted(modes: Modes, time: TimeBase) -> Modes:
    """`modes` with no mode twice: a descent would move twins as one."""
    poles = modes.poles.copy()
    aligned = abs(modes.directions @ modes.directions.conj().T) > 1 - MIN_GAP
    for i in range(len(poles)):
        while (aligned[i, :i] & (abs(poles[:i] - poles[i]) < MIN_GAP * rate(poles[i], time))).any():
            poles[i] -= TWIN_GAP * rate(poles[i], time)
    return modes._replace(poles=poles)


def of_blocks(blocks: Blocks) -> Modes:
    """The modes of the live states."""
    A, B, split, live = (np.asarray(field) for field in blocks)
    alone = live & split[:, None]
    poles, directions = _diagonalised(A[~split], B[~split])
    return unit_modes(np.r_[A.diagonal(axis1=1, axis2=2)[alone], poles], np.vstack([B[alone], directions]))


def _real_pairs(
    poles: np.ndarray, directions: np.ndarray, time: TimeBase
) -> tuple[list[tuple[int, int]], list[int]]:
    """The real modes that may be about to merge, the most alike first, and the others."""
    gaps = abs(poles[:, None] - poles) / np.minimum.outer(*(rate(poles, time),) * 2)
    likeness = abs(directions @ directions.T) / np.sqrt(1 + gaps**2 / 4)
    likeness[(gaps > COUPLING_GAP) | np.tri(len(poles), dtype=bool)] = -1
    pairs, single = [], set(range(len(poles)))
    while likeness.size and likeness.max() >= 0:
        i, j = divmod(int(likeness.argmax()), len(poles))
        pairs.append((i, j))
        single -= {i, j}
        likeness[[i, j]] = likeness[:, [i, j]] = -1
    return pairs, sorted(single)


def to_blocks(modes: Modes, count: int, time: TimeBase) -> Blocks:
    """`count` blocks that span the same responses. States left over are not live."""
    A = np.tile(-np.eye(2), (count, 1, 1))
    B = np.ones((count, 2, modes.directions.shape[1]))
    oscillating = modes.take(modes.sizes == 2)
    used = len(oscillating.poles)
    sigma, omega = oscillating.poles.real, oscillating.poles.imag
    A[:used] = np.stack([sigma, -omega, omega, sigma], axis=1).reshape(-1, 2, 2)
    B[:used] = np.stack([oscillating.directions.real, oscillating.directions.imag], axis=1)

    poles, directions = (field.real for field in modes.take(modes.sizes == 1))
    pairs, single = _real_pairs(poles, directions, time)
    for i, j in pairs:  # the second state is a divided difference, which stays finite as the poles meet
        i, j = (i, j) if poles[i] >= poles[j] else (j, i)
        gap = max(poles[i] - poles[j], MIN_GAP * rate(poles[i], time))
        aligned = directions[j] * np.copysign(1, directions[i] @ directions[j])
        apart = np.linalg.norm(directions[i] - aligned) * rate(poles[i], time) > gap * 100
        A[used] = np.diag([poles[i], poles[i] - gap]) + np.eye(2, k=-1) * (not apart)
        B[used] = directions[i], aligned if apart else (directions[i] - aligned) / gap
        used += 1
    for state, i in enumerate(single, 2 * used):
        A[state // 2, state % 2, state % 2], B[state // 2, state % 2] = poles[i], directions[i]
    live = np.arange(2 * count).reshape(count, 2) < modes.order
    return Blocks(A, B, np.arange(count) >= used, live)

"""A response's propagators, put on the device in the kernel's fixed shapes."""

import math

import jax
import numpy as np

from tlmor_jax.kernel.doubling import FIRST_STEP, first_factor, growth_rate, levels_for
from tlmor_jax.kernel.ladder import Ladder
from tlmor_jax.response.response import Response

RUNGS = 32
"""A ladder's length is a multiple of this, so that one program serves ‖A‖T up to 4e9."""

SPARE_RUNGS = 4
"""Once a reduced model has been faster than the full one, the next may be faster still."""

_ALIGNMENT = 64  # XLA on the CPU uses memory aligned to this many bytes in place, so padding costs nothing


def padded(M: np.ndarray, *shape: int) -> np.ndarray:
    """M in the corner of an array of zeros. Zero states change no response."""
    return np.pad(M, [(0, size - used) for size, used in zip(shape, M.shape, strict=True)])


def _aligned_zeros(*shape: int) -> np.ndarray:
    memory = np.zeros(math.prod(shape) + _ALIGNMENT // 8)
    start = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[start : start + math.prod(shape)].reshape(shape)


class Ladders:
    """The ladders of a response with horizon 1, scaled to norm 1 and padded to `size` states."""

    def __init__(self, response: Response, size: int) -> None:
        self.response, self._size = response, size
        self._rungs, self._depth = None, 0
        self._made: dict[int, Ladder] = {}

    def deep_enough(self, A_hat: np.ndarray, spare: int = 0) -> Ladder:
        """The shortest ladder that serves this reduced model, and one 2^spare times faster."""
        levels = self.response.levels
        if abs(A_hat).sum(1).max() > FIRST_STEP * 2.0 ** (levels - spare - 1e-9):  # a cheap bound comes first
            rate = growth_rate(A_hat) * (1 + 1e-9)  # the kernel must agree, whatever its rounding
            levels = max(int(levels_for(rate, 1.0)) + spare, levels)
        if levels not in self._made:
            self._made[levels] = self._ladder(levels)
        return self._made[levels]

    def _ladder(self, levels: int) -> Ladder:
        response, size = self.response, self._size
        (A, B, C), tau = response.model, 2.0**-levels
        if levels > self._depth:
            self._depth = levels + SPARE_RUNGS * (levels > response.levels)
            rungs = _aligned_zeros(-(-self._depth // RUNGS) * RUNGS, size, size)
            for level in range(self._depth, 0, -1):
                rungs[level - 1, : len(A), : len(A)] = response.step(level)
            self._rungs = jax.device_put(rungs, may_alias=True)
            self._made.clear()
        C = C / response.norm
        tall = (
            padded(M, size, M.shape[1])
            for M in (B, C.T, first_factor(A, B, tau), first_factor(A.T, C.T, tau))
        )
        B, C_transposed, reached, observed = tall
        return jax.device_put(
            Ladder(padded(A, size, size), B, C_transposed.T, self._rungs, np.int64(levels), reached, observed)
        )

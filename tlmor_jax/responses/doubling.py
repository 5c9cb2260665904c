"""The doubling on the host: propagators that are stored, and factors whose rank is found on the way."""

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.propagators import SPARE_LEVELS, Propagators
from tlmor_jax.kernel.rounding import RANK_TOLERANCE, TINY
from tlmor_jax.kernel.time_base import TimeBase


class Store(dict[int, np.ndarray]):
    """The propagator exp(At) − I of level j at [j − 1]. Those that are missing are made on demand."""

    def __init__(self, A: np.ndarray, time: TimeBase, known: dict[int, np.ndarray]) -> None:
        super().__init__(known)
        self.A, self.time = A, time

    def __missing__(self, index: int) -> np.ndarray:
        if index + 1 in self:
            self[index] = self.time.next_propagator(self.A, self[index + 1], index + 2)
        else:
            self[index] = self.time.deepest_propagator(self.A, index + 1)
        return self[index]

    @property
    def mT(self) -> "Store":
        """The transposed propagators, under the name that an array of them would have."""
        return Store(self.A.T, self.time, {index: F.T for index, F in list(self.items())})


def with_store(model: Dense, time: TimeBase, levels: int, known: dict[int, np.ndarray]) -> Propagators:
    """The propagators of a model that needs these `levels`, of which some are `known` already."""
    return Propagators(*model, time, levels, levels + SPARE_LEVELS, Store(model.A, time, known))


def store_propagators(model: Dense, time: TimeBase) -> Propagators:
    """The propagators over T/2, T/4, …, computed once. Where they overflow they are not finite."""
    propagators = with_store(model, time, int(time.levels(model.A)), {})
    with np.errstate(all="ignore"):
        for index in reversed(range(propagators.levels)):
            propagators.stored.__missing__(index)
    return propagators


def cancellation(propagators: Propagators) -> float:
    """The most by which a propagator's square falls short of the square of its size, which costs digits.

    It is a quick sign and no proof: states in uneven units make it large for nothing.
    """
    sizes = np.array([max(F.max(), -F.min(), 1) for F in propagators.stored.values()])
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(sizes[:-1] / sizes[1:] * sizes[:-1], nan=np.inf).max(initial=1))


def narrow(Z: np.ndarray) -> np.ndarray:
    """A factor of Z Zᵀ with as few columns as rounding allows, by QR with pivoting on states of size one."""
    scale = np.maximum(abs(Z).max(axis=1, keepdims=True), TINY)
    R, order, *_ = scipy.linalg.lapack.dgeqp3((Z / scale).T, lwork=34 * (len(Z) + 1), overwrite_a=True)
    pivots = abs(R.diagonal())
    rank = max(1, int((pivots > RANK_TOLERANCE * pivots[0]).sum()))
    narrowed = np.empty((len(Z), rank))
    narrowed[order - 1] = np.triu(R[:rank]).T
    return narrowed * scale

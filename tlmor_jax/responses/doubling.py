"""The doubling on the host: propagators that are computed once, and stored."""

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.propagators import SPARE_LEVELS, Propagators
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

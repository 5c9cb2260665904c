"""A shelf on which one piece of work leaves its factorisations, for the next one on the same matrices.

The value of a traced sparse model and its derivative are two calls to the host, with no object in common.
An ordinary call has no shelf, and frees its factors when it returns.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, T

Key = tuple[Matrix, ...]
"""What a value on the shelf was made from. Matrices, sparse or dense, are compared entry by entry."""

Shelf = dict[str, tuple[Key, Any]]
"""For each topic, the latest value and its key."""

shelf_in_use: ContextVar[Shelf | None] = ContextVar("shelf_in_use", default=None)


def _are_equal(first: Matrix, second: Matrix) -> bool:
    return np.shape(first) == np.shape(second) and not np.sum(first != second)


def from_shelf(topic: str, key: Key) -> Any:
    """The value of this `topic` if it was made from an equal `key`, and otherwise None."""
    shelf = shelf_in_use.get() or {}
    made_from, value = shelf.get(topic, ((), None))
    return value if len(made_from) == len(key) and all(map(_are_equal, made_from, key)) else None


def shelved(topic: str, key: Key, make: Callable[[], T]) -> T:
    """The value `from_shelf`, or else `make()`, which then takes the place of the topic's last value."""
    shelf = shelf_in_use.get()
    if shelf is None:
        return make()
    if from_shelf(topic, key) is None:
        shelf.pop(topic, None)  # first, to make room
        shelf[topic] = key, make()
    return shelf[topic][1]

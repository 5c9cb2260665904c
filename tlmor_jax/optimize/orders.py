"""What `reduce` is asked to search with, and the search for the least order that meets a goal."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tlmor_jax.driver.request import Outcome
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.status import Status

MAX_STRIDE = 4
"""The search for an order goes up by at most this much at a time."""


REAL_FALL = 0.99
"""An error has really fallen if it is below this share of what it was."""


class Settings(NamedTuple):
    """How to search, and what to prove.

    Attributes:
        effort: How long to search.
        seed: The seed of the search's random choices.
        asked: The criterion that the user named. Lower bounds hold for all the models that it admits, also
            where the problem admits fewer, as it does if the DC gain is kept.
    """

    effort: float
    seed: int
    asked: Criterion


class Orders(dict[int, Outcome]):
    """The best model found at each order that has been tried. Looking up another order searches it.

    Args:
        search: From an order to its best model, or to the first one that meets the goal.
        error: The relative error of a model.
        goal: The error that is sought.
    """

    def __init__(
        self, search: Callable[[int], Outcome], error: Callable[[Dense], float], goal: float
    ) -> None:
        self._search, self._error, self._goal = search, error, goal

    def __missing__(self, order: int) -> Outcome:
        return self.setdefault(order, self._search(order))

    def error(self, order: int) -> float:
        """The relative error at this order."""
        return self._error(self[order].rom)

    def meets(self, order: int) -> bool:
        """Whether the model of this order meets the goal."""
        return self.error(order) <= self._goal

    def climb(self, order: int, limit: int, merit: Callable[[int], float], patience: int) -> int | None:
        """Go up from `order` in growing strides, to the first order that meets the goal.

        It gives up, with None, at the `limit` or when `merit` has not fallen `patience` times in a row.
        """
        stride, fruitless, least = 1, 0, math.inf
        while not self.meets(order):
            fruitless, least = (
                (0, merit(order)) if merit(order) < REAL_FALL * least else (fruitless + 1, least)
            )
            if order == limit or fruitless == patience or self[order].status == Status.EXACT:
                return None
            order, stride = min(order + stride, limit), min(2 * stride, MAX_STRIDE)
        self[self[order].rom.order] = self[order]  # an exact model may have fewer states
        return self[order].rom.order

    def least(self, high: int, suffices: Callable[[int], bool], impossible: int = 0) -> int:
        """The least order above `impossible` that is found to suffice, given that `high` does."""
        high = min(order for order in self if order <= high and suffices(order))
        low, stride = max((failed for failed in self if failed < high), default=impossible), 1
        while high - low > 1:
            order = max(high - stride, (low + high) // 2)
            low, high = (low, order) if suffices(order) else (order, high)
            stride *= 2
        return high

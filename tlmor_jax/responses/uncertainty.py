"""How far a response may be from that of the user's own matrices, and when that is too far."""

import math
from typing import NamedTuple

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EXACT_ERROR

SHARE = 5e-4
"""The uncertainty may be this share of an error that is reported, which is then right to 0.1 %."""


class Uncertainty(NamedTuple):
    """An estimate of a response's relative L² error.

    Attributes:
        size: The estimate.
        cause: Its main source, as the rest of a sentence that begins with the model's name.
        tolerated: The size that this source may reach without a warning, where no error is being measured.
    """

    size: float = 0.0
    cause: str = ""
    tolerated: float = math.inf

    def plus(self, other: "Uncertainty") -> "Uncertainty":
        """The sum of both, with the cause of the larger."""
        return (self if self.size >= other.size else other)._replace(size=self.size + other.size)

    def times(self, factor: float) -> "Uncertainty":
        """This uncertainty, magnified by `factor`."""
        return self._replace(size=self.size * factor)


CERTAIN = Uncertainty()


def is_too_uncertain(uncertainty: Matrix, error: Matrix) -> Matrix:
    """Whether a relative `error` cannot be trusted, given this relative uncertainty. It can be traced.

    An error above 1 allows no more than 1 does, as the norm that it is relative to is as uncertain.
    """
    return ((uncertainty > SHARE * error) | (uncertainty > SHARE)) & (uncertainty > EXACT_ERROR)

"""The plane in which shifts are planned, where the poles lie to the left of a vertical line."""

import math
from typing import Any, NamedTuple

import numpy as np

from tlmor_jax.kernel.rounding import EPSILON

FAR = 0.25
"""Shifts keep this far from the image of z = ∞, where a solve would only give back its right-hand side."""


class HalfPlane(NamedTuple):
    """In continuous time, the s-plane itself. In discrete time, a Cayley transform of w = z − 1.

    That takes the circle |z| = exp(`line`) to the line, and is close to log z near z = 1. So the poles near
    z = −1 become the fast ones, and one plan serves both kinds of time.
    """

    line: float
    discrete: bool

    def image(self, w: Any) -> Any:
        """Where these poles or shifts of the pencil lie in the plane."""
        if not self.discrete:
            return w
        start = math.expm1(self.line)
        below = 2 + w + start
        return self.line + 2 * (w - start) / np.where(below == 0, EPSILON, below)

    def origin(self, s: Any) -> Any:
        """The shifts of the pencil for these points of the plane."""
        if not self.discrete:
            return s
        start, half = math.expm1(self.line), (s - self.line) / 2
        half = np.where(abs(1 - half) < FAR, 1 - FAR, half)
        return (start + half * (2 + start)) / (1 - half)

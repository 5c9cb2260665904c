"""`Response`: the operations that every response to be matched has, whether of a model or of samples.

A response h(t) is a matrix of outputs × inputs on [0, T]. `dense` builds on this module, and `interface`
builds on both.
"""

import math
from collections.abc import Hashable
from typing import Protocol, Self

from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.output_errors import OutputErrors
from tlmor_jax.responses.uncertainty import Uncertainty


class ResponseOverflow(ValueError):
    """The response grows past the range of float64 within the horizon."""

    @classmethod
    def of(cls, name: str) -> Self:
        """The exception for the model that messages call `name`."""
        return cls(
            f"The response of {name} grows past the range of float64 within the horizon. "
            "Choose a shorter horizon."
        )


class Response(Hashable, Protocol):
    """A response h on a finite time base, which may stand for an infinite one.

    Attributes:
        time: The time base.
        name: What messages call the model or the samples that the response came from.
    """

    time: TimeBase
    name: str

    @property
    def uncertainty(self) -> Uncertainty:
        """How far h may be from the exact response of the model or the samples that the user gave."""

    @property
    def inputs(self) -> int:
        """The number of columns of h."""

    @property
    def outputs(self) -> int:
        """The number of rows of h."""

    @property
    def norm(self) -> float:
        """The time-limited H2 norm, (∫₀ᵀ ‖h(t)‖² dt)^½. For samples the integral is their weighted sum."""

    @property
    def resolution(self) -> float:
        """The relative error below which `error` gives only rounding noise, or 0 if that is negligible."""

    @property
    def dual(self) -> "Response":
        """The response h(t)ᵀ."""

    def error(self, other: Dense) -> float:
        """The norm of h minus the impulse response of `other`, or inf if that difference overflows.

        Raises:
            ValueError: If the horizon stands for an infinite one, and `other` is not stable.
        """

    def output_errors(self, other: Dense) -> OutputErrors:
        """`error` and `norm` for each output.

        Raises:
            ResponseOverflow: If either response overflows.
        """

    def scaled(self, criterion: Criterion) -> "Response":
        """This response in the units of `criterion`, whose unit of time is the horizon."""


def relative_error(response: Response, other: Dense) -> float:
    """The error of `other` divided by the norm of `response`, or inf if that error is not finite."""
    try:
        return response.error(other) / response.norm if other.is_finite() else math.inf
    except ValueError:  # `other` is unstable on an infinite horizon, or overflows
        return math.inf


def error_uncertainty(response: Response) -> float:
    """How far a relative error that is measured against `response` may be from the true one."""
    return response.uncertainty.size + response.resolution

"""A model beside samples: the weighted sums that stand for the H2 norm and the H2 error."""

from typing import NamedTuple, Self

import numpy as np

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.analysis.simulation.responses import impulse, step
from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.dense import largest
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.samples import Samples, counted_until
from tlmor_jax.responses.sampled.noise import noise_level
from tlmor_jax.runtime.settings import is_traced, numerics


def weighted_norm(weights: Matrix, values: Matrix) -> Matrix:
    """(Σ wₖ ‖valuesₖ‖²)^½, whose squares stay within range. Traced, it is inf if it cannot be computed."""
    with numerics(weights, values):
        unit = largest(values)
        return _or_inf(unit * _weighted_squares(weights, values / unit) ** 0.5)


def _weighted_squares(weights: Matrix, values: Matrix) -> Matrix:
    return weights @ (values**2).sum(axis=(1, 2))


def _or_inf(value: Matrix) -> Matrix:
    xp = namespace(value)
    return xp.where(xp.isnan(value), np.inf, value)[()]


class Misfit(NamedTuple):
    """Samples, and what a model leaves of them. Any of the arrays may be traced.

    Attributes:
        residual: The values less the model's response.
    """

    times: Matrix
    weights: Matrix
    values: Matrix
    residual: Matrix

    @classmethod
    def of(cls, samples: Samples, rom: object, horizon: Matrix) -> Self:
        """The misfit of any model, up to a checked horizon."""
        model, (times, weights, values) = as_lti(rom, "rom"), counted_until(samples, horizon)
        require_same_kind(samples, model, "rom")
        return cls(
            times, weights, values, values - (step if samples.kind == "step" else impulse)(model, times)
        )

    @property
    def cost(self) -> Matrix:
        """The squared error."""
        return _or_inf(_weighted_squares(self.weights, self.residual))

    @property
    def error(self) -> Matrix:
        """The weighted norm of the residual."""
        return weighted_norm(self.weights, self.residual)

    @property
    def relative_error(self) -> Matrix:
        """The error over the norm of the samples."""
        size = weighted_norm(self.weights, self.values)
        if not is_traced(size) and not size:
            raise ValueError("The samples are zero on this horizon, so there is no relative error.")
        return _or_inf(self.error / size)

    def noise(self) -> float:
        """The noise of the samples, relative like `relative_error`, as estimated from the residual."""
        size = weighted_norm(self.weights, self.values) / self.weights.sum() ** 0.5
        return noise_level(self.times, self.weights, self.residual / size)

"""The problem of matching samples, with what they can and cannot tell about a model."""

import dataclasses
import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.models.samples import Samples
from tlmor_jax.problem import sampled_size
from tlmor_jax.problem.monitor import Monitor
from tlmor_jax.problem.pole_bounds import max_growth
from tlmor_jax.problem.problem import Problem, in_own_units
from tlmor_jax.problem.request import Outcome, Request
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.sampled.limits import GridLimits
from tlmor_jax.responses.sampled.noise import noise_level
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.responses.uncertainty import CERTAIN
from tlmor_jax.runtime.progress import Progress

GRID_LIMIT_SLACK = 1e-6
"""The relative distance by which rounding may put a pole outside the limits of the samples' grid."""


@dataclasses.dataclass(frozen=True, eq=False)
class SampledProblem(Problem):
    """The `Problem` of samples. In its units their weights sum to 1.

    Attributes:
        norm: The norm of the samples, in the user's units and with the user's weights.
    """

    response: SampledResponse
    norm: float
    _noises: dict[bytes, float] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of(cls, samples: Samples, request: Request, progress: Progress) -> Self:
        """The problem for the samples of a request.

        Raises:
            ValueError: If they are too few for its order, have too many channels, or their grid resolves no
                pole with its margin.
        """
        response = SampledResponse.of(samples, request.horizon)
        criterion = in_own_units(request.criterion, response)
        unit = criterion.time_unit
        margin = None if request.decay is None else request.decay * unit
        problem = cls(response.scaled(criterion), criterion, margin, Monitor(progress), response.norm)
        order = 1 if request.tol else request.order
        highest = problem._highest_determined_order
        if order > highest:
            remedy = f"Choose an order of at most {highest}." if highest > 0 else "Give more samples."
            raise ValueError(
                f"There are too few samples for order {order}: such a model has {problem.parameters(order)} "
                f"parameters, and the horizon holds {len(response.times)} of the times. {remedy}"
            )
        if problem.limits and problem.max_growth <= -problem.limits.max_decay:
            raise ValueError(
                f"margin is {request.margin:g}, but the samples start too late to show a pole that is faster "
                f"than {problem.limits.max_decay / unit:.3g}. Choose a smaller margin."
            )
        if not problem.is_constant:
            sampled_size.require_affordable(problem.response, order)
            if request.init is None:
                sampled_size.require_searchable(problem.response, criterion.fits_feedthrough)
        return problem

    @cached_property
    def limits(self) -> GridLimits | None:
        """The grid's limits on the poles. Discrete time needs none, as nothing lies between its samples."""
        return None if self.time.discrete else GridLimits.of(self.response.times)

    @cached_property
    def max_growth(self) -> float:
        values = self.response.values
        first_nonzero = values[values.any(axis=(1, 2)).argmax()]
        limit = max_growth(self.time, self.margin, -math.log(largest(first_nonzero)))
        return min(limit, self.limits.max_growth) if self.limits else limit

    @cached_property
    def is_constant(self) -> bool:
        values = self.response.values
        constant = values[0] if self.criterion.fits_feedthrough else 0.0
        return bool((values == constant).all())

    def parameters(self, order: int) -> int:
        """How many free parameters a model of this order has, once its basis is fixed."""
        inputs, outputs = self.response.inputs, self.response.outputs
        return order * (inputs + outputs) + self.criterion.integrations * inputs * outputs

    @property
    def highest_order(self) -> int:
        """The highest order that the samples determine, and for which a descent is affordable."""
        return min(self._highest_determined_order, sampled_size.highest_order(self.response))

    @property
    def _highest_determined_order(self) -> int:
        """The highest order with fewer parameters than there are values. A higher one interpolates."""
        if len(self.response.times) < 3 + self.criterion.integrations:  # one mode interpolates two times
            return 0
        spare = self.response.values.size - 1 - self.parameters(0)
        return spare // (self.response.inputs + self.response.outputs)

    def allows(self, rom: Dense) -> bool:
        """Whether `rom` is as stable as the user asked, and has only poles that the grid resolves."""
        if self.limits is not None:
            poles = np.linalg.eigvals(rom.A)
            if (abs(self.limits.nearest(poles) - poles) > GRID_LIMIT_SLACK * abs(poles)).any():
                return False
        return super().allows(rom)

    def mean_error(self, model: Dense) -> np.ndarray:
        return np.tensordot(self.response.weights, self.response.residual(model), 1)

    def noise(self, rom: Dense) -> float:
        """The relative noise of the samples, as estimated from the residual of the fit `rom`."""
        key = rom.as_bytes()
        if key not in self._noises:
            response = self.response
            residual = response.residual(self.criterion.response_model(rom))
            # The parameters absorb some of the noise's energy. This fraction is left in the error.
            unfitted = 1 - self.parameters(rom.order) / response.values.size
            level = noise_level(response.times, response.weights, residual)
            self._noises[key] = min(level, self.error(rom) / unfitted**0.5)
        return self._noises[key]

    def at_all_times(self, fit: Dense) -> DenseResponse:
        uncertainty = CERTAIN._replace(size=self.error(fit))
        return DenseResponse.of(self.fitted(fit)[0], self.time, uncertainty=uncertainty)

    def findings(self, outcome: Outcome) -> dict[str, Any]:
        if self.is_constant:
            return {"optimality": None, "noise": 0.0, "error": 0.0}
        error = self.error_of(outcome) * self.norm
        return {"optimality": None, "noise": self.noise(outcome.rom), "error": error}

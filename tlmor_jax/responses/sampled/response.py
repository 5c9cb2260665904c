"""The `Response` of samples, on which every measure is a weighted sum."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm, row_norms
from tlmor_jax.models.samples import Samples, counted_until
from tlmor_jax.responses.base import ResponseOverflow
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.output_errors import OutputErrors
from tlmor_jax.responses.uncertainty import CERTAIN


@dataclasses.dataclass(eq=False)
class SampledResponse:
    """A response that is known only at some times. `Response` documents the members of the interface.

    Attributes:
        times: Increasing times. Discrete time is counted in samples, as in a `TimeBase`.
        weights: A positive weight for each time.
        values: h at those times, with the shape time × output × input.
    """

    times: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    time: TimeBase
    _residuals: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    name = "fom"
    uncertainty = CERTAIN
    resolution = 0.0
    is_final = True

    @staticmethod
    def of(samples: Samples, horizon: float) -> "SampledResponse":
        """The samples that have any weight within the horizon. The time base ends with the last of them."""
        times, weights, values = map(np.asarray, counted_until(samples, horizon))
        time = TimeBase(float(times[-1]))
        if samples.dt:
            times = np.round(times / samples.dt)
            if samples.kind == "impulse":  # the kernel's impulse response begins one sample after D
                times = times - 1
            time = TimeBase(float(times[-1]) + 1, 1.0)
        return SampledResponse(times, weights, values, time)

    @property
    def inputs(self) -> int:
        return self.values.shape[2]

    @property
    def outputs(self) -> int:
        return self.values.shape[1]

    @cached_property
    def norm(self) -> float:
        return self.norm_of(self.values)

    @property
    def is_zero(self) -> bool:
        return not self.values.any()

    @cached_property
    def earliest(self) -> float:
        """The first positive time, which sets the fastest pole that the samples can show."""
        return float(self.times[self.times > 0][0])

    @cached_property
    def dual(self) -> "SampledResponse":
        return dataclasses.replace(self, values=self.values.mT)

    def norm_of(self, values: np.ndarray) -> float:
        """The weighted norm of other `values` at the same times, or inf if they are not all finite."""
        return norm(values * self.weights[:, None, None] ** 0.5) if np.isfinite(values).all() else math.inf

    def residual(self, other: Dense) -> np.ndarray:
        """The samples minus the impulse response of `other`.

        The last two residuals are cached, because a step response asks for its residual several times, with
        and without the fitted constant.

        Raises:
            ResponseOverflow: If the response of `other` overflows.
        """
        key = other.as_bytes()
        if key not in self._residuals:
            with np.errstate(over="ignore", invalid="ignore"):
                residual = self.values - DenseResponse.of(other, self.time).sample(self.times)
            entries = [*self._residuals.items(), (key, residual)]
            self._residuals = dict(entries[-2:])
        return self._residuals[key]

    def error(self, other: Dense) -> float:
        try:
            return self.norm_of(self.residual(other))
        except ResponseOverflow:
            return math.inf

    def output_errors(self, other: Dense) -> OutputErrors:
        def of_each_output(values: np.ndarray) -> np.ndarray:
            terms = values * self.weights[:, None, None] ** 0.5
            return row_norms(terms.swapaxes(0, 1).reshape(self.outputs, -1))

        exact = np.zeros(self.outputs)
        return OutputErrors(of_each_output(self.residual(other)), of_each_output(self.values), exact, exact)

    def refined(self, sought: float) -> "SampledResponse":
        return self

    def thinned(self, count: int) -> "SampledResponse":
        """At most `count` of the samples, weighted so that their sums estimate the full sums without bias.

        The record is cut into stretches, of which the first are the shortest. One sample is drawn at random
        from each stretch, so that no frequency is aliased.
        """
        size = len(self.times)
        edges = np.r_[np.linspace(0, size, 3 * count // 4), np.geomspace(1, size, count // 4)]
        edges = np.unique(edges.round().astype(int))
        drawn = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        return SampledResponse(
            self.times[drawn], self.weights[drawn] * np.diff(edges), self.values[drawn], self.time
        )

    def scaled(self, criterion: Criterion) -> "SampledResponse":
        """The samples in the units of `criterion`. The weights then sum to 1, the length of the horizon."""
        times, weights = self.times / criterion.time_unit, self.weights / self.weights.sum()
        return SampledResponse(times, weights, self.values / criterion.gain, self.time.in_horizons())

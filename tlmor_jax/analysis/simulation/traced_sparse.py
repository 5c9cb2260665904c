"""The response of a large sparse model under JAX's transformations, or NaN where it cannot be computed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from tlmor_jax.analysis.simulation.traced import TracedResponse
from tlmor_jax.compression.adjoint.derivative import Span, with_sparse_derivative
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.host_calls import ordinary_call
from tlmor_jax.models.lti import LTI


class TracedSparseResponse(NamedTuple):
    """A traced sparse model, which has the two methods of a `ModelResponse` that a simulation needs.

    Attributes:
        span: The last tick.
        criterion: The response to `sample`.
        simulated: The function of that name in `simulator`, which gives the values on the host.
    """

    system: LTI
    span: Matrix
    criterion: Criterion
    simulated: Callable[..., Any]

    def sample(self, times: Matrix) -> jax.Array:
        """The response that the criterion names, at increasing times. Discrete time counts samples."""
        system, criterion = self.system, self.criterion

        def ordinary(system: LTI, span: np.ndarray, times: np.ndarray) -> np.ndarray:
            _require_forwards(np.diff(times, prepend=0))
            return self.simulated(system, float(span), criterion).sample(times)

        failure = np.full((len(times), system.outputs, system.inputs), np.nan)
        values = ordinary_call(criterion.name, ordinary, failure, system, self.span, times)
        return self._with_derivative(criterion.name, values, _sampled, times)

    def forced(self, gaps: Matrix, u: Matrix) -> jax.Array:
        """The output from rest for a piecewise linear input, at every time but the first."""

        def ordinary(system: LTI, span: np.ndarray, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
            _require_forwards(gaps)
            return self.simulated(system, float(span), self.criterion, u).forced(gaps, u)

        failure = np.full((len(u) - 1, self.system.outputs), np.nan)
        values = ordinary_call("simulate", ordinary, failure, self.system, self.span, gaps, u)
        return self._with_derivative("simulate", values, _forced, gaps, u)

    def _with_derivative(self, name: str, values: Matrix, dense: Callable[..., Any], *others: Any) -> Matrix:
        """The `values`, with the derivative of the function `dense` of the model and of `others`."""
        system, criterion = self.system, self.criterion
        mass = 1.0 if system.E is None else largest(system.E.data)
        shortest = system.dt or mass / largest(system.A.data)  # the horizon if the only time is 0
        horizon = jnp.where(self.span == 0, shortest, self.span * (system.dt or 1.0))
        span = Span(horizon, criterion, reach=1.0)
        time = TimeBase(1.0, system.dt)  # which tells the compiled program whether time is discrete
        return with_sparse_derivative(name, values, Partial(dense), system, span, criterion, time, *others)


def _require_forwards(gaps: np.ndarray) -> None:
    """Refuse traced times, with these gaps between them, that an ordinary call would not have let through."""
    if not (np.isfinite(gaps) & (gaps >= 0)).all():
        raise ValueError("times must be finite, and increase from 0 or later.")


def _sampled(model: Dense, D: Matrix, criterion: Criterion, time: TimeBase, times: Matrix) -> jax.Array:
    """`sample` for a dense model."""
    return TracedResponse(model, D, criterion, time.discrete).sample(times)


def _forced(model: Dense, D: Matrix, criterion: Criterion, time: TimeBase, gaps: Matrix, u: Matrix) -> Any:
    """`forced` for a dense model."""
    return TracedResponse(model, D, criterion, time.discrete).forced(gaps, u)

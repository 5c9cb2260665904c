"""The response of a large model step by step, where that takes few enough products with its matrices.

In discrete time a step is the model's own recursion. In continuous time it is a Taylor series over a time τ
with ‖A‖τ ≤ 1. Both are exact up to rounding, so they need no compression and no modes.

A model in an ill-conditioned form magnifies that rounding. To measure it, the states have one more column,
the twin. That is the same simulation in other units, so it differs from the user's only by rounding.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmor_jax.compression.krylov.symmetry import connected_part, same_storage
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.exponential import FIRST_STEP_NORM, TAYLOR_DEGREE, growth_rate
from tlmor_jax.kernel.long_run import GOLDEN_RATIO
from tlmor_jax.kernel.rounding import CANCELLATION_TOLERANCE
from tlmor_jax.kernel.time_base import MIN_LEVELS
from tlmor_jax.linalg.solvers import factorise_regular
from tlmor_jax.models.lti import LTI, is_descriptor
from tlmor_jax.responses.mismatch import TOLERATED_MISMATCH
from tlmor_jax.responses.references import port_weights
from tlmor_jax.runtime import warn

COMPRESSION_PRODUCTS = 5e3
"""A compression takes about as long as this number of products with A for each port, plus its overhead."""

COMPRESSION_OVERHEAD = 2e9
"""The part of a compression's time that does not depend on the model, in multiplications."""

PRODUCT_OVERHEAD = 1e4
"""The time that a matrix product takes however small its matrix is, in multiplications."""


class SteppedResponse(NamedTuple):
    """A model x' = A x + B u, which has the two methods of a `ModelResponse` that a simulation needs.

    Attributes:
        times_A: The function X ↦ A X. In discrete time it gives the next state.
        tau: The length of a step, or None in discrete time.
        is_transposed: Whether this is the transpose of the user's model, taken because it has fewer inputs.
    """

    times_A: Callable[[np.ndarray], np.ndarray]
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    criterion: Criterion
    tau: float | None
    is_transposed: bool

    def _step(self, X: np.ndarray, tau: float, drives: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The terms that sum to the state at the time `tau` after X. Within the step, term k grows as tᵏ.

        `drives` holds B u at the start of the step, and then the change of B u over the step. Those that are
        left off the end are zero.
        """

        def drive(k: int) -> Matrix:
            return sum(drives[k : k + 1])  # 0 past the end

        if self.tau is None:
            return [self.times_A(X) + drive(0)]
        terms = [X]
        for k in range(TAYLOR_DEGREE):
            terms.append((self.times_A(terms[k]) + drive(k)) * (tau / (k + 1)))
        return terms

    def sample(self, times: np.ndarray) -> np.ndarray:
        """The response that the criterion names, at increasing times. Discrete time counts samples."""
        B = _with_twin(self.B)
        D: Matrix
        if self.criterion.is_integral:  # a unit step at each input, from rest
            X, drives, D = 0 * B, [B], self.D
        else:
            X, drives, D = B, [], 0.0
        tau = self.tau or 1.0  # it is None in discrete time, and underflows to 0 for a tiny span
        values = np.empty((len(times), len(self.C), B.shape[1]))
        fractions, steps = np.modf(times / tau)
        starts = np.searchsorted(steps, np.arange(steps[-1] + 2)).tolist()
        peaks = abs(X)
        for start, end in itertools.pairwise(starts):  # times[start:end] lie within this step
            terms = self._step(X, tau, drives)
            if start < end:
                outputs = self.C @ np.array([X] if self.tau is None else terms)
                powers = fractions[start:end, None] ** np.arange(len(outputs))
                values[start:end] = np.tensordot(powers, outputs, 1)
                peaks = np.maximum(peaks, abs(X))
            X = sum(terms[1:], terms[0])
        values = self._without_twin(values, np.maximum(peaks, abs(X))) + D
        return values.mT if self.is_transposed else values

    def forced(self, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The output from rest for a piecewise linear input, at every time but the first."""
        x = _with_twin(np.zeros((len(self.B), 1)))
        y = np.empty((len(u) - 1, len(self.C), x.shape[1]))
        peaks = abs(x)
        for k, gap in enumerate(np.broadcast_to(gaps, len(y)).tolist()):
            steps = math.ceil(gap / (self.tau or 1.0))
            start, change = (self.B @ _with_twin(v[:, None]) for v in (u[k], (u[k + 1] - u[k]) / steps))
            for step in range(steps):
                terms = self._step(x, gap / steps, [start + step * change, change])
                x = sum(terms[1:], terms[0])
            y[k] = self.C @ x
            peaks = np.maximum(peaks, abs(x))
        return self._without_twin(y, peaks)[..., 0] + u[1:] @ self.D.T

    def _without_twin(self, outputs: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """`outputs` without their last column, the twin. Warns if the twin disagrees with the other columns.

        `peaks` has the largest size of each state. Outputs that are zero but for the rounding of those states
        draw no warning.
        """
        own, twin = outputs[..., :-1], outputs[..., -1]
        gap = abs(_with_twin(own)[..., -1] - twin).max()
        size = abs(outputs).max()
        is_zero = size <= CANCELLATION_TOLERANCE * (abs(self.C) @ peaks).max()
        if gap > TOLERATED_MISMATCH * size and not is_zero:
            warn(
                "system is so sensitive to rounding that two simulations in different units disagree by "
                f"{gap / size:.1e} of the largest output. Give it in a better-conditioned form, such as by "
                "zeros and poles rather than by polynomials."
            )
        return own


def _with_twin(X: np.ndarray) -> np.ndarray:
    """X with one more column: a fixed combination of its own, by a factor that is no short binary number."""
    twin = X @ port_weights(X.shape[-1]) * GOLDEN_RATIO
    return np.concatenate([X, twin[..., None]], axis=-1)


def stepped_if_cheap(
    system: LTI, span: float, criterion: Criterion, u: np.ndarray | None = None
) -> SteppedResponse | None:
    """The step-by-step response up to the tick `span`, or None if a compression would be quicker.

    Pass the input `u` if the response is to be `forced` by it. A singular E always gives None.
    """
    if is_descriptor(system):
        return None
    A, E = same_storage(system.A, system.E)
    B, C, D = map(np.asarray, (system.B, system.C, system.D))
    is_transposed = u is None and system.inputs > system.outputs
    if is_transposed:
        A, B, C, D = A.T, C.T, B.T, D.T
        E = None if E is None else E.T
    if E is not None and scipy.sparse.issparse(E) and E.count_nonzero() == np.count_nonzero(E.diagonal()):
        inverse = scipy.sparse.diags_array(1 / E.diagonal())  # E is diagonal
        A, B, E = inverse @ A, inverse @ B, None
    if E is not None and system.dt is None:  # each of the many products with A would need a solve with E
        return None
    A, B, C, E, *_ = connected_part(A, B, C, E, math.inf)  # the other states might overflow
    if not len(B):
        return None

    tau, products = None, span
    if system.dt is None:
        steps = max(span * growth_rate(A) / FIRST_STEP_NORM, 2**MIN_LEVELS)
        extra_steps = 0 if u is None else len(u)  # a step ends at each of the input's times
        tau = span / steps
        products = TAYLOR_DEGREE * (steps + extra_steps)

    def is_cheap(entries: float) -> bool:
        """Whether stepping is no slower than a compression, if a product reads this number of entries."""
        columns = B.shape[1] if u is None else 1
        compression = COMPRESSION_PRODUCTS * A.size * min(D.shape) + COMPRESSION_OVERHEAD
        return products * (entries * columns + PRODUCT_OVERHEAD) <= compression

    if not is_cheap(A.size):
        return None
    if E is None:
        return SteppedResponse(_by_rows(A).__matmul__, B, C, D, criterion, tau, is_transposed)
    solve, nbytes, _ = factorise_regular(E, "E")
    if not is_cheap(A.size + nbytes / B.itemsize):
        return None
    return SteppedResponse(lambda X: solve(A @ X), solve(B), C, D, criterion, tau, is_transposed)


def _by_rows(A: Matrix) -> Matrix:
    """A sparse A in CSR format, whose products are the quickest. A dense A is returned as it is."""
    return A.tocsr() if scipy.sparse.issparse(A) else A

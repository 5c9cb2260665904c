"""The quick and the tight lower bound, from the intervals T/2, T/4, … that the doubling passes through.

The quick bound takes one singular value decomposition for all orders. The tight bound cuts a span of time
into equal cells, and applies `hankel.py` to the sequence of the response on the cells. docs/mathematics.md
derives both.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tlmor_jax.analysis.bounds.hankel import proven_distance
from tlmor_jax.analysis.bounds.weights import Weights, first_weights, tuned
from tlmor_jax.kernel.criterion import IMPULSE, Criterion
from tlmor_jax.kernel.exponential import advance
from tlmor_jax.kernel.propagators import integrate
from tlmor_jax.kernel.rounding import ENTRY_ERROR, EPSILON, RANK_TOLERANCE, TIME_TOLERANCE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm, row_norms
from tlmor_jax.responses.dense import DenseResponse

MIN_RESPONSE_ROUNDING = 1e-12
"""Rounding changes any computed response by at least this fraction of its norm."""

CELL_LEVELS = 9
"""The tight bound cuts a span of time into 2⁹ cells. Twice as many cells raise it by about one per cent."""

NEGLIGIBLE_CELL_FRACTION = 1e-2
"""The tight bound drops a cell's basis function if the response along it is below this fraction of the quick
bound."""

RESOLVED_SPAN_FRACTION = 0.3
"""The cells of a span resolve the response if the starting weights reach this fraction of the quick bound.
The search over shorter spans then ends at the first that is no better."""

WEAK_STATES_FRACTION = 0.02
"""`quick_bound` drops the weakest balanced states, as far as they hold this fraction of the error of balanced
truncation. They add next to nothing to the lower bound."""

LOWER_BOUND_SAFETY = 2.0
"""A response's uncertainty is only an estimate, so a lower bound is reduced by this multiple of it."""


class Interval(NamedTuple):
    """The time from 0 to `length`.

    Attributes:
        propagator: exp(A · length) − I.
        factor: A square-root factor of the reachability Gramian on the interval.
    """

    length: float
    propagator: np.ndarray
    factor: np.ndarray


def quick_bounds(response: DenseResponse, criterion: Criterion = IMPULSE) -> np.ndarray:
    """Lower bounds on the relative error for the orders 0, 1, …, n, where `response` has n states.

    They are the tails of the singular values of the Hankel operator, with weights close to t^(−½).
    They hold whatever constant the `criterion` lets a model add to its response, as D does for a step.
    """
    if response.is_zero:
        return np.zeros(response.model.order + 1)
    _, tails, uncertainty = _quick_terms(response, criterion)
    return _lowered(tails, uncertainty)


def quick_bound(response: DenseResponse, order: int, criterion: Criterion = IMPULSE) -> float:
    """The entry of `quick_bounds` for this order, from only the balanced states that matter to it."""
    if order >= response.model.order or response.is_zero:
        return 0.0
    constant_states = criterion.constant_states(response.inputs, response.outputs)
    truncation_errors = response.tails
    error = truncation_errors[min(order + constant_states, len(truncation_errors) - 1)]
    states = int((truncation_errors > WEAK_STATES_FRACTION * error).sum())
    _, tails, uncertainty = _quick_terms(response, criterion, states)
    return float(_lowered(tails[order], uncertainty))


def tight_bound(response: DenseResponse, order: int, criterion: Criterion = IMPULSE) -> float:
    """A lower bound on the relative error for this order, from tuned weights.

    The result is the quick bound wherever the tuned weights give less.
    """
    if order >= response.model.order or response.is_zero:
        return 0.0
    if not response.model.is_wide:
        response = response.dual
    reached, tails, uncertainty = _quick_terms(response, criterion)
    quick = tails[order]

    # Choose the span whose starting weights promise the largest lower bound.
    best: tuple[np.ndarray, Weights] | None = None
    best_estimate = EPSILON
    for g in _sequences(response, reached, NEGLIGIBLE_CELL_FRACTION * quick):
        weights = first_weights(g, order, criterion)
        estimate = norm(weights.sigma[order:])
        if estimate > best_estimate:
            best, best_estimate = (g, weights), estimate
        elif best is not None and best_estimate > RESOLVED_SPAN_FRACTION * quick:
            break

    distance = 0.0
    if best is not None:
        g, weights = best
        u, v = tuned(weights, order)
        distance = proven_distance(g, u, v, order)
    return float(_lowered(np.maximum(distance, quick), uncertainty))


def _quick_terms(
    response: DenseResponse, criterion: Criterion, states: int | None = None
) -> tuple[list[Interval], np.ndarray, float]:
    """The intervals, the quick bounds for an exact `response`, and the relative uncertainty to lower them by.

    With `states`, only that number of balanced states is used. This can only lower the bounds.
    """
    Zp, Zq = response.factor, response.dual.factor / response.norm
    U, sigma, Vt = np.linalg.svd(Zq.T @ Zp, full_matrices=False)
    rank = max(int((sigma[:states] > RANK_TOLERANCE * sigma[0]).sum()), 1)
    W, V = Zq @ U[:, :rank], Zp @ Vt[:rank].T
    reached, observed = _intervals(response, W), _intervals(response.dual, V)
    rounding = _rounding(response, reached[0], observed[0])
    uncertainty = LOWER_BOUND_SAFETY * response.uncertainty.size + rounding
    tails = _tails(reached, observed, response, W)
    extra = criterion.constant_states(response.inputs, response.outputs)  # a fitted D acts as further states
    return reached, np.pad(tails, (0, extra))[extra:], uncertainty


def _observed_part(W: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """The factor Z with no more columns than W has: Z Q, for an orthonormal Q that keeps all of Wᵀ Z.

    Whatever W is, the compression can only reduce a lower bound, and so leaves it valid.
    """
    return Z if Z.shape[1] <= W.shape[1] else Z @ np.linalg.qr(Z.T @ W)[0]


def _intervals(response: DenseResponse, W: np.ndarray) -> list[Interval]:
    """The intervals of the lengths T/2, T/4, …, down to the first step of the doubling.

    Their factors keep only the `_observed_part` for the directions W. If the number of samples is odd, the
    longest interval includes the middle sample.
    """
    time = response.time
    found = []
    levels = response.levels if time.discrete else max(response.levels, CELL_LEVELS)
    first = _observed_part(W, time.first_factor(response.model.A, response.model.B, levels))

    def join(early: np.ndarray, late: np.ndarray, F: Sequence[np.ndarray], length: float) -> np.ndarray:
        """Join two factors for `integrate`, and record each interval that is doubled."""
        if early is late:  # otherwise the join adds a single sample
            found.append(Interval(length, F[0], early))
        return _observed_part(W, np.hstack([early, advance(F[0], late)]))

    integrate([response.propagators], levels, first, join)
    if time.discrete and time.is_odd(0):
        length, F, Z = found[-1]
        F_sample = time.first_propagator(response.model.A, levels)
        factor = np.hstack([first, advance(F_sample, Z)])
        found[-1] = Interval(time.horizon - length, F + advance(F, F_sample), factor)
    return [interval for interval in reversed(found) if interval.length]


def _tails(
    reached: list[Interval], observed: list[Interval], response: DenseResponse, W: np.ndarray
) -> np.ndarray:
    """For each order r, (σ²ᵣ₊₁ + σ²ᵣ₊₂ + …)^½ for the singular values of the weighted Hankel operator.

    `reached` and `observed` are the intervals of the response and of its dual. The weight μ is a sum of boxes
    from 0, one for each interval, so the weighted Gramians are the same sums of the intervals' Gramians.
    """
    tails = np.zeros(response.model.order + 1)
    lengths = np.array([interval.length for interval in reached])
    heights = np.diff((lengths - (response.time.dt or 0) / 2) ** -0.5, prepend=0)
    roots = np.sqrt(heights / math.sqrt(peak_of_convolution(lengths, heights)))
    Zp, Zq = (
        np.hstack([root * interval.factor for root, interval in zip(roots, side, strict=True)])
        for side in (reached, observed)
    )
    sigma = np.linalg.svd((Zq / response.norm).T @ _observed_part(W, Zp), compute_uv=False)
    tails[: len(sigma)] = np.hypot.accumulate(sigma[::-1])[::-1]
    return tails


def peak_of_convolution(lengths: np.ndarray, heights: np.ndarray) -> float:
    """The maximum of μ ∗ μ, where μ is the sum of boxes from 0 of these lengths and heights.

    Two boxes convolve to a trapezoid. A sum of trapezoids is piecewise linear, and its slope falls only where
    one of the boxes ends. Boxes of whole samples convolve to the values of the same function at the samples.
    """
    t, a, b = lengths[:, None, None], lengths[:, None], lengths
    longer, shorter = np.maximum(a, b), np.minimum(a, b)
    trapezoids = np.maximum(np.minimum(np.minimum(t, shorter), shorter + (longer - t)), 0)
    return float((trapezoids @ heights @ heights).max())


def _sequences(response: DenseResponse, intervals: list[Interval], negligible: float) -> Iterator[np.ndarray]:
    """For each span [0, T], [0, T/4], …, the sequence g on its cells of the response, scaled to the norm 1.

    gₖ = C exp(A k τ) Z holds the coefficients of the response in orthonormal functions on cell k. Here τ is
    the length of a cell, and Z is its Gramian's factor. So a model of order r gives a sequence of order r.
    Functions along which the response is below `negligible` are dropped.
    """
    for cell, count in _cells(response.time, intervals):
        rows = [response.model.C.T / response.norm]
        for _ in range(count - 1):
            rows.append(advance(cell.propagator.T, rows[-1]))
        g = np.hstack(rows).T @ cell.factor
        _, sizes, Vt = np.linalg.svd(np.linalg.qr(g, mode="r"), full_matrices=False)
        kept = max(int((sizes > max(negligible, MIN_RESPONSE_ROUNDING)).sum()), 1)
        yield (g @ Vt[:kept].T).reshape(len(rows), response.outputs, kept)


def _cells(time: TimeBase, intervals: list[Interval]) -> Iterator[tuple[Interval, int]]:
    """For each span [0, T], [0, T/4], …, the interval that is its cell, and the number of cells in the span.

    In discrete time the cell of the last span is one sample.
    """
    chosen = set(range(CELL_LEVELS - 1, len(intervals), 2))
    if time.discrete:
        chosen.add(len(intervals) - 1)
    for index in sorted(chosen):
        span = time.at(max(index + 1 - CELL_LEVELS, 0))
        yield intervals[index], int(span / intervals[index].length * (1 + TIME_TOLERANCE))


def _rounding(response: DenseResponse, reached: Interval, observed: Interval) -> float:
    """An estimate of the relative error that rounding leaves in the response.

    `reached` and `observed` are the intervals [0, T/2] of the response and of its dual. To first order, a
    change δA changes h by the convolution of C exp(At) with δA exp(At) B.
    """
    A, B, C = response.model
    root = math.sqrt(2 * reached.length)
    p, p_whole = _state_norms(response, reached)
    q, q_whole = _state_norms(response.dual, observed)
    q = q / response.norm
    through_ports = (norm(q_whole @ abs(B)) + norm(abs(C) @ p_whole)) / response.norm
    steps = response.time.steps if response.time.discrete else 2**CELL_LEVELS  # each rounds the state once
    through_steps = root * (q @ abs(A) @ p) + steps / root * (q @ p)
    return MIN_RESPONSE_ROUNDING + ENTRY_ERROR * (through_ports + through_steps)


def _state_norms(response: DenseResponse, half: Interval) -> tuple[np.ndarray, np.ndarray]:
    """The L² norm of each state on [0, T/2] and on [0, T].

    The factor of `half` lacks the directions that no output sees, but rounding errors reach those too. So the
    norm on [0, T/2] is taken to be at least the norm on [0, T], divided by the growth over T/2.
    """
    Z = response.factor / norm(response.factor)
    growth = max(norm(advance(half.propagator, Z)), 1)
    seen, whole = (row_norms(Z) for Z in (half.factor, response.factor))
    return np.maximum(seen, whole / growth), whole


def _lowered(bounds: np.ndarray, uncertainty: float) -> np.ndarray:
    """Lower each bound b to max(b(1 − u) − u, 0), to allow for a relative error u in the response."""
    return np.fmax(bounds * max(1 - uncertainty, 0) - uncertainty, 0)

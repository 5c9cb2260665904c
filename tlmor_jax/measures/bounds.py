"""Lower bounds on the error of every model of an order, from a `Response`. docs/bound.md has the proofs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.arrays import EPSILON
from tlmor_jax.kernel.exponential import advance
from tlmor_jax.measures.hankel import proven_distance
from tlmor_jax.measures.weights import Weights, first_weights, tuned
from tlmor_jax.response.dense import norm
from tlmor_jax.response.response import Response, narrow

CELL_LEVELS = 9
"""The tight bound cuts its span into 2⁹ cells. Twice as many gain about one per cent."""

NEGLIGIBLE = 1e-2
"""The tight bound leaves out functions on a cell that hold less than this share of the quick bound."""

PROMISING = 0.3
"""A span whose first weights reach this share of the quick bound is resolved by its cells."""

FLOOR, BACKWARD_ERROR = 1e-12, 16 * EPSILON
"""Rounding costs a response this share of its norm, and as much as this relative change of each entry."""

SAFETY = 2.0
"""The error of compression is an estimate, so it is taken off this many times."""


class Stretch(NamedTuple):
    """The time from 0 to `length`: the propagator over it, less I, and a factor of its Gramian."""

    length: float
    step: np.ndarray
    factor: np.ndarray


def quick_bounds(response: Response, compression_error: float) -> np.ndarray:
    """The relative errors that no model of order 0, 1, …, n gets below, for the n states of `response`.

    They are the tails of the singular values of the Hankel operator, with weights close to t^(−½).
    """
    if response.is_zero or response.time.discrete:
        return np.zeros(len(response.A) + 1)
    reached, observed = _stretches(response), _stretches(response.dual)
    doubt = SAFETY * compression_error + _rounding(response, reached[0], observed[0])
    return _less(_tails(reached, observed, response.norm), doubt)


def tight_bound(
    response: Response, order: int, compression_error: float, free_constant: bool = False
) -> float:
    """The relative error that no model of this order gets below, with weights that are tuned for it.

    With `free_constant`, any constant may be added to that model's response, as D is to a step response.
    """
    if order >= len(response.A) or response.is_zero or response.time.discrete:
        return 0.0
    response = response if response.is_wide else response.dual
    reached, observed = _stretches(response), _stretches(response.dual)
    doubt = SAFETY * compression_error + _rounding(response, reached[0], observed[0])
    tails = _tails(reached, observed, response.norm)
    quick = tails[min(order + free_constant * len(response.C), len(tails) - 1)]
    best: tuple[float, np.ndarray, Weights] | None = None
    for g in _sequences(response, reached, NEGLIGIBLE * quick):
        weights = first_weights(g, order, free_constant)
        estimate = norm(weights.sigma[order:])
        if estimate > (best[0] if best else EPSILON):
            best = estimate, g, weights
        elif best and best[0] > PROMISING * quick:
            break
    distance = proven_distance(best[1], *tuned(best[2], order), order) if best else 0.0
    return float(_less(np.maximum(distance, quick), doubt))


def _stretches(response: Response) -> list[Stretch]:
    """The stretches of T/2, T/4, …, down to the response's first step."""
    levels = max(response.levels, CELL_LEVELS)
    Z, found = response.time.first_factor(response.A, response.B, levels), []
    for level in range(levels, 0, -1):
        found.append(Stretch(math.ldexp(response.horizon, -level), response.step(level), Z))
        Z = narrow(np.hstack([Z, advance(response.step(level), Z)])) if level > 1 else Z
    return found[::-1]


def _tails(reached: list[Stretch], observed: list[Stretch], size: float) -> np.ndarray:
    """The quick bounds of the response as it is stored, over its norm `size`.

    The weight is a sum of boxes from 0, so its Gramian is the same sum of the stretches' Gramians.
    """
    tails = np.zeros(len(reached[0].step) + 1)
    lengths = np.array([stretch.length for stretch in reached])
    heights = np.diff(lengths**-0.5, prepend=0)
    roots = np.sqrt(heights / math.sqrt(peak_of_convolution(lengths, heights)))
    Zp, Zq = (
        np.hstack([root * stretch.factor for root, stretch in zip(roots, side, strict=True)])
        for side in (reached, observed)
    )
    sigma = np.linalg.svd(narrow(Zq / size).T @ narrow(Zp), compute_uv=False)
    tails[: len(sigma)] = np.hypot.accumulate(sigma[::-1])[::-1]
    return tails


def peak_of_convolution(lengths: np.ndarray, heights: np.ndarray) -> float:
    """The maximum of μ ∗ μ, where μ is the sum of boxes from 0 of these lengths and heights.

    Two boxes convolve to a trapezoid. A sum of those is piecewise linear, and its slope falls only where one
    of the boxes ends.
    """
    t, a, b = lengths[:, None, None], lengths[:, None], lengths
    longer, shorter = np.maximum(a, b), np.minimum(a, b)
    trapezoids = np.maximum(np.minimum(np.minimum(t, shorter), shorter + (longer - t)), 0)
    return float((trapezoids @ heights @ heights).max())


def _sequences(response: Response, stretches: list[Stretch], negligible: float) -> Iterator[np.ndarray]:
    """The response on [0, T], [0, T/4], …, over its norm, in orthonormal functions on each of equal cells.

    Cell k holds C exp(A k τ) Z, so a model of order r gives a sequence of order r.
    """
    for cell in stretches[CELL_LEVELS - 1 :: 2]:
        rows = [response.C.T / response.norm]
        for _ in range(2**CELL_LEVELS - 1):
            rows.append(advance(cell.step.T, rows[-1]))
        g = np.hstack(rows).T @ cell.factor
        _, sizes, Vt = np.linalg.svd(np.linalg.qr(g, mode="r"), full_matrices=False)
        kept = max(int((sizes > max(negligible, FLOOR)).sum()), 1)
        yield (g @ Vt[:kept].T).reshape(len(rows), len(response.C), kept)


def _rounding(response: Response, reached: Stretch, observed: Stretch) -> float:
    """An estimate of the relative error that rounding leaves in the response, from its stretches of T/2.

    A change δA changes h by the convolution of C exp(At) with δA exp(At) B, to first order.
    """
    (A, B, C), root = response.model, math.sqrt(2 * reached.length)
    p, q, p_whole, q_whole = (
        np.hypot.reduce(abs(Z), axis=1)
        for Z in (reached.factor, observed.factor / response.norm, response.factor, response.dual.factor)
    )
    through_ports = (norm(q_whole @ abs(B)) + norm(abs(C) @ p_whole)) / response.norm
    through_steps = root * (q @ abs(A) @ p) + 2**CELL_LEVELS / root * (q @ p)
    return FLOOR + BACKWARD_ERROR * (through_ports + through_steps)


def _less(bounds: np.ndarray, doubt: float) -> np.ndarray:
    """The relative bounds for a response that is known to the relative error `doubt`."""
    return np.fmax(bounds * max(1 - doubt, 0) - doubt, 0)

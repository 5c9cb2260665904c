"""Integrals of products of exponentials, in closed form."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.runtime.threads import in_parallel

MAX_SCHUR_STIFFNESS = 1e7
"""Above this ‖A‖T, a Schur form moves the slow poles too much for an error from a difference of squares."""

SERIES_RADIUS = 0.5
"""Where |a + b| T is below this, the closed form of the integral cancels, and its Taylor series is used."""

SERIES_TERMS = 16
"""The terms of that series, which make it exact to rounding within `SERIES_RADIUS`."""

MAX_RESOLVENT_GAIN = 30.0
"""A resolvent above this multiple of T shows a mode in resonance, for which the closed form cancels."""

TABLE_ENTRIES = 2**19
"""The entries of a table of integrals that one chunk of work keeps in memory."""


def integrals(
    a: np.ndarray, b: np.ndarray, time: TimeBase, slopes: bool = False, peaks: np.ndarray | float = 0.0
) -> np.ndarray:
    """∫₀ᵀ exp(at) exp(bt) dt / exp(peaks), or with `slopes` its derivative in b.

    The poles `a` and `b` are broadcast against each other. `peaks` is the logarithm of a scale that keeps
    growing exponentials in range.
    """
    T, dt = time.horizon, time.dt or 0.0

    def product_at(t: float) -> np.ndarray:
        return np.exp(time.exponents(a) * t) * np.exp(time.exponents(b) * t - peaks)

    pole = a + b + dt * a * b if dt else a + b  # the pole of the product
    near = abs(pole) < SERIES_RADIUS / T
    series = np.polynomial.Polynomial(
        np.cumprod((1 - np.arange(SERIES_TERMS) * dt / T) / np.arange(1, SERIES_TERMS + 1))
    )
    small = pole[near] * T
    first = np.broadcast_to(np.exp(-peaks), pole.shape)  # the integrand at t = 0
    pole[near] = 1  # to avoid a division by zero. The series replaces these values below.
    values = (product_at(T) - first) / pole
    if slopes:
        values = (T * product_at(T - dt) - values) / pole
    values[near] = first[near] * (T * T * series.deriv()(small) if slopes else T * series(small))
    return values * (1 + dt * a) if slopes else values


def overlaps(dense: DenseResponse, poles: np.ndarray, B: np.ndarray) -> np.ndarray:
    """∫₀ᵀ h(t) b exp(λt) dt for each λ in `poles`, where h is the response `dense`: pole × output.

    b is the pole's row of B. The closed form is a triangular solve with the Schur form of the dense model.
    Where that would cancel, the integral comes from the doubling instead.
    """
    model, time = dense.model, dense.time
    T, U = scipy.linalg.schur(model.A, "complex")
    n = len(T)
    scale = 1 + (time.dt or 0.0) * poles
    whole = np.eye(n) + time.next_propagator(model.A, dense.propagator(1), 1)  # exp(At) at the horizon
    start, end = (U.conj().T @ M @ B.T for M in (model.B, whole @ model.B))
    # Solve with scale · T + λ by back substitution, for two right-hand sides: the change of the integrand
    # over the horizon, and ones, whose solution shows the size of the resolvent.
    X = np.stack([end * np.exp(time.exponents(poles) * time.horizon) - start, np.ones_like(start)], axis=1)
    with np.errstate(all="ignore"):
        for i in range(n - 1, -1, -1):
            X[i] = (X[i] - scale * np.tensordot(T[i, i + 1 :], X[i + 1 :], 1)) / (scale * T[i, i] + poles)
        values = (model.C @ U @ X[:, 0]).T
    is_schur_accurate = abs(T).max() * time.horizon < MAX_SCHUR_STIFFNESS
    limit = MAX_RESOLVENT_GAIN * time.horizon if is_schur_accurate else 0.0
    resonant = np.flatnonzero(~(abs(X[:, 1]).max(axis=0) < limit))
    if len(resonant):
        peaks = np.exp(np.maximum(time.growth(poles[resonant]), 0) * time.horizon)
        M = by_chunks(
            lambda part: dense.moments(poles[resonant[part]])[0], len(resonant), model.B.size + model.C.size
        )
        values[resonant] = np.einsum("kpm,km->kp", M, B[resonant]) * peaks[:, None]
    return values


def by_chunks(function: Callable[[slice], np.ndarray], count: int, width: int) -> np.ndarray:
    """The results of `function` on successive slices of `count` items, concatenated.

    Each item takes `width` entries of memory. The slices are processed in parallel.
    """
    step = 1 + TABLE_ENTRIES // max(width, 1)
    slices = (slice(start, start + step) for start in range(0, max(count, 1), step))
    return np.concatenate(in_parallel(function, slices))

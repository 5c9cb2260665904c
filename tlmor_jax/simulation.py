"""Responses in time: to an impulse, to a step, and to any input.

All three come from the propagators of the doubling rule, so there is no step size to choose.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from tlmor_jax.checks import as_matrix, is_traced
from tlmor_jax.compression.dense_model import SHARE, Compressed, DenseModel
from tlmor_jax.exchange import as_lti
from tlmor_jax.kernel.arrays import EPSILON, Dense
from tlmor_jax.kernel.exponential import advance, first_states
from tlmor_jax.response.response import Response, ResponseOverflow
from tlmor_jax.response.sampling import sample
from tlmor_jax.runtime import ConvergenceWarning, numerics
from tlmor_jax.system import LTI

TOLERANCE = 1e-10
"""The relative H2 error to which a large model is compressed. Ten times as much draws a warning."""

CHUNK = 2**21
"""How many numbers the states of one batch of times may hold, so that long grids need little memory."""

EVEN = 4 * EPSILON
"""A grid this close to an even one, relative to its last time, differs from it by rounding."""


def impulse(system: Any, times: Any) -> np.ndarray:
    """The impulse response h(t) = C exp(E⁻¹A t) E⁻¹B. The impulse D δ(t) is left out.

    It is exact up to rounding, relative to the largest value so far, however stiff, unstable or defective
    the model is. One of more than 512 states is first compressed, to a relative H2 error of 1e-10.

    Args:
        system: The model.
        times: Increasing times, from 0 or later. They need not be evenly spaced.

    Returns:
        An array of the shape time × output × input.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.impulse(tl.LTI(-1, 1, 2), [0, 1])[:, 0, 0].round(6)  # 2 exp(−t)
        array([2.      , 0.735759])
    """
    system, times = _checked(system, times)
    with _within_range():
        return _finite(impulse_values(_dense_model(system, times[-1]), times))


def step(system: Any, times: Any) -> np.ndarray:
    """The step response D + ∫₀ᵗ h(s) ds, as exact as `impulse`. A may be singular.

    Args:
        system: The model.
        times: Increasing times, from 0 or later. The step is at t = 0.

    Returns:
        An array of the shape time × output × input.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.step(tl.LTI(0, 1, 2, D=1), [0, 1, 5])[:, 0, 0].round(6)  # 1 + 2t
        array([ 1.,  3., 11.])
    """
    system, times = _checked(system, times)
    with _within_range():
        held = _behind_integrators(_dense_model(system, times[-1]))
        return _finite(impulse_values(held, times) + system.D)


def simulate(system: Any, times: Any, u: Any) -> np.ndarray:
    """The output y(t) = D u(t) + ∫ h(t − s) u(s) ds, from a zero state at the first of the times.

    The input is linear between the times, and for that input the result is as exact as `impulse`.

    Args:
        system: The model.
        times: Increasing times, from 0 or later. An even grid is the fastest.
        u: The input at the times, of the shape time × input, or flat for one input. Or a function from one
            time to the inputs. It is read at the times only, so choose enough of them to resolve it.

    Returns:
        An array of the shape time × output.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.simulate(tl.LTI(0, 1, 1), [0, 1, 4], lambda t: t)[:, 0].round(6)  # t² / 2
        array([0. , 0.5, 8. ])
    """
    system, times = _checked(system, times)
    with numerics():
        u = _as_input(u, times, system.inputs)
    with _within_range():
        y = u @ system.D.T
        if len(times) > 1:
            y[1:] += _march(_dense_model(system, times[-1] - times[0]), _gaps(times), u)
        return _finite(y)


def impulse_values(model: Dense, times: np.ndarray) -> np.ndarray:
    """h(t) of a dense model at increasing times. Where it overflows, it may be NaN or Inf."""
    A, B, C = model
    if not times[-1]:
        return (C @ B)[None]
    response = Response(model, times[-1])
    batches = min(math.ceil(len(times) * len(A) * min(B.shape[1], len(C)) / CHUNK), len(times))
    return np.concatenate([sample(response, part) for part in np.array_split(times, batches)])


def _checked(system: Any, times: Any) -> tuple[LTI, np.ndarray]:
    system = as_lti(system, "system")
    _require_values("system", system)
    grid = _as_numbers("times", times)
    if grid.ndim != 1 or not grid.size:
        raise ValueError(
            f"times must be a flat list, such as np.linspace(0, 1, 101), but its shape is {grid.shape}."
        )
    if grid[0] < 0:
        raise ValueError(f"times must start at 0 or later, but the first is {grid[0]:g}.")
    for k in np.flatnonzero(np.diff(grid) <= 0):
        raise ValueError(f"times must increase, but times[{k + 1}] = {grid[k + 1]:g} follows {grid[k]:g}.")
    return system, grid


def _require_values(name: str, value: object) -> None:
    if is_traced(value):
        raise ValueError(f"{name} is being traced by jit, grad or vmap, and simulation needs values.")


def _as_numbers(name: str, value: Any) -> np.ndarray:
    _require_values(name, value)
    if value is None:
        raise ValueError(f"{name} must hold real numbers, but it is None.")
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise ValueError(f"{name} must hold real numbers, but it is complex.")
    return as_matrix(name, value)


def _as_input(u: Any, times: np.ndarray, inputs: int) -> np.ndarray:
    values = _as_numbers("u", [u(t) for t in times.tolist()] if callable(u) else u)
    shape = len(times), inputs
    if values.shape != shape and (inputs, values.shape) != (1, shape[:1]):
        hint = " It may be transposed." * (values.shape == shape[::-1])
        raise ValueError(
            f"u must give the shape (times, inputs) = {shape}, but it gives {values.shape}.{hint}"
        )
    return values.reshape(shape)


@contextmanager
def _within_range() -> Iterator[None]:
    """Compute under `numerics`, and report an overflow in terms of `times`."""
    try:
        with numerics(), np.errstate(over="ignore", invalid="ignore"):
            yield
    except ResponseOverflow:
        raise ValueError(
            "The response of system grows past the range of float64 within times. End them earlier."
        ) from None


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ResponseOverflow
    return values


def _dense_model(system: LTI, span: float) -> Dense:
    """A dense model with the response of `system` on [0, span]. Compression for T holds on [0, 2T]."""
    if isinstance(system, Compressed):
        if span > 2 * system.horizon:
            raise ValueError(
                f"times cover {span:g}, but system was compressed for the horizon {system.horizon:g} and "
                "holds for twice that at most. Use the original model."
            )
        return system.A, system.B, system.C
    if not span:  # only h(0) is wanted: any horizon will do that is too short to overflow
        span = (1.0 if system.E is None else abs(system.E).max()) / (abs(system.A).max() or 1.0)
    surrogate = DenseModel(system, span / 2, "system", TOLERANCE)
    if doubt := surrogate.doubt(10 * TOLERANCE / SHARE):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    return surrogate.model


def _behind_integrators(model: Dense, rate: float = 1.0) -> Dense:
    """The model with a further state v for each input, which drives it by `rate` · v.

    The new inputs set v, so an impulse there is a step for `model`.
    """
    A, B, C = model
    n, m = B.shape
    return (
        np.block([[A, rate * B], [np.zeros((m, n + m))]]),
        np.eye(n + m, m, -n),
        np.hstack([C, np.zeros((len(C), m))]),
    )


def _gaps(times: np.ndarray) -> np.ndarray:
    """The lengths of the intervals, made equal if only rounding tells them apart."""
    gaps, span = np.diff(times), times[-1] - times[0]
    drift = abs(times - np.linspace(times[0], times[-1], len(times))).max()
    return np.full(len(gaps), span / len(gaps)) if drift <= EVEN * min(times[-1], 1e3 * span) else gaps


def _march(model: Dense, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
    """C x at the end of each interval.

    With u and its slope as further states, the model runs freely within an interval.
    """
    (n, m), longest = model[1].shape, gaps.max()
    A, _, C = _behind_integrators(_behind_integrators(model), 1 / longest)
    flow = Response((A, np.eye(len(A), 2 * m, -n), C), 2 * longest)
    drives = np.hstack([u[:-1], np.diff(u, axis=0) * (longest / gaps)[:, None]]) @ flow.B[n:].T
    state, y = np.zeros((len(A), 1)), np.empty((len(gaps), len(C)))
    for k, fraction in enumerate((gaps / flow.horizon).tolist()):
        state[n:, 0] = drives[k]
        state = _propagate(flow, state, fraction)
        y[k] = flow.C @ state[:, 0]
    return y


def _propagate(flow: Response, state: np.ndarray, fraction: float) -> np.ndarray:
    """exp(At) `state` for t = `fraction` · T: a propagator for each binary digit, then a Taylor series."""
    for level in range(1, flow.levels + 1):
        digit, fraction = divmod(2 * fraction, 1)
        if digit:
            state = advance(flow.step(level), state)
        if not fraction:
            return state
    return first_states(flow.A, state, math.ldexp(flow.horizon, -flow.levels), np.array([fraction]))[:, 0]

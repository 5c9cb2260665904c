"""Responses in time: to an impulse, to a step, and to any input.

All three come from matrix exponentials that are exact to rounding, so there is no step size to choose.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tlmor_jax.analysis.simulation.arguments import Grid, as_grid, as_input, as_state, intervals
from tlmor_jax.analysis.simulation.improper import input_derivatives, later_samples
from tlmor_jax.analysis.simulation.simulator import free_response, holds_for, polynomial, simulated
from tlmor_jax.kernel.arrays import Matrix, frozen, namespace
from tlmor_jax.kernel.criterion import IMPULSE, STEP
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI
from tlmor_jax.responses.base import ResponseOverflow
from tlmor_jax.runtime.settings import is_traced, numerics


def impulse(system: Any, times: Any) -> Matrix:
    """The impulse response h(t) = C exp(E⁻¹A t) E⁻¹B. Dirac terms, such as D δ(t), are left out.

    In discrete time it is the response to u[0] = 1: D, C B, C A B, …, with no factor 1 / dt.

    It is exact up to rounding, relative to the largest value so far, however stiff, unstable or defective
    the model is. A model of more than 512 states is followed step by step if that is cheap. Otherwise it is
    compressed, to a relative H2 error of 1e-10, or summed over all its modes. Every response is checked, and
    a `ConvergenceWarning` says if rounding or compression has spoilt it.

    It works under `jit`, `grad` and `vmap`, in the model and the times. Traced values cannot raise an error:
    where an ordinary call would, the result is not finite.

    Args:
        system: The model.
        times: Increasing times, from 0 or later. They need not be evenly spaced. In discrete time, they are
            multiples of `dt`.

    Returns:
        An array of the shape time × output × input.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.impulse(tl.LTI(-1, 1, 2), [0, 1])[:, 0, 0].round(6)  # 2 exp(−t)
        array([2.      , 0.735759])
    """
    system, grid = _checked(system, times)
    with _within_range(system, grid):
        D = polynomial(system)[0]
        valid = grid.valid & holds_for(system, grid.times[-1])
        ticks = grid.ticks
        response = simulated(system, ticks[-1], IMPULSE)
        if system.dt is None:
            return _finite(response.sample(ticks), valid)
        delayed = response.sample(ticks - (ticks > 0))  # sample k > 0 is C Aᵏ⁻¹ B, and sample 0 is D
        return _finite(_starting_at(D, delayed, ticks), valid)


def step(system: Any, times: Any) -> Matrix:
    """The step response D + ∫₀ᵗ h(s) ds. It is as exact as `impulse`, and can be traced likewise.

    A may be singular. The Dirac terms that a singular E can cause at t = 0 are left out.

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
    system, grid = _checked(system, times)
    with _within_range(system, grid):
        D, *higher = polynomial(system)
        valid = grid.valid & holds_for(system, grid.times[-1])
        y = simulated(system, grid.ticks[-1], STEP).sample(grid.ticks)
        # Compression turns very fast modes into a jump at t = 0, so the value there is reset to D.
        y = y + frozen(_starting_at(D - y, 0.0, grid.ticks))
        if system.dt is not None:  # the terms in z and z² act on later samples of the step, which are 1
            y = y + sum(higher)
        return _finite(y, valid)


def simulate(system: Any, times: Any, u: Any, x0: Any = None) -> Matrix:
    """The output y(t) = C exp(E⁻¹A t) x₀ + D u(t) + ∫ h(t − s) u(s) ds, with t from the first of the times.

    The input is linear between the times, and for that input the result is as exact as `impulse`. It can be
    traced likewise, and in `u` and `x0` too. With a singular E, terms in s and s² act on u′ and u″, which
    come from differences of u.

    Args:
        system: The model.
        times: Increasing times, from 0 or later. An even grid is the fastest.
        u: The input at the times, of the shape time × input, or flat for one input. Or a function from one
            time to the inputs. It is read at the times only, so choose enough of them to resolve it.
        x0: The state at the first of the times, by default zero. With a singular E, only E x₀ counts.

    Returns:
        An array of the shape time × output.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.simulate(tl.LTI(0, 1, 1), [0, 1, 4], lambda t: t, x0=1)[:, 0].round(6)  # 1 + t² / 2
        array([1. , 1.5, 9. ])
    """
    system, grid = _checked(system, times)
    with numerics(grid, u, x0):
        u = as_input(u, grid.times, system.inputs)
        x0 = None if x0 is None else as_state(x0, system.order)
    with _within_range(system, grid, u, x0):
        D, *higher = polynomial(system)
        span = grid.times[-1] - grid.times[0]
        elapsed = grid.ticks - grid.ticks[0]
        valid = grid.valid & holds_for(system, span)
        y = u @ D.T
        if len(u) > 1 and (is_traced(u) or u.any()):
            later = simulated(system, elapsed[-1], STEP, u).forced(intervals(grid.ticks), u)
            y = namespace(y, later).vstack([y[:1], later])
        if higher:
            signals = input_derivatives(grid, u) if system.dt is None else later_samples(grid, u)
            y = y + sum(signal @ M.T for signal, M in zip(signals, higher, strict=False))
        if x0 is not None:
            y = y + free_response(system, elapsed[-1], x0).sample(elapsed)[..., 0]
        return _finite(y, valid)


def _checked(system: Any, times: Any) -> tuple[LTI, Grid]:
    """The user's `system` as an `LTI`, and the `Grid` of the user's times."""
    system = as_lti(system, "system")
    with numerics(system, times):
        return system, as_grid(times, system.dt)


def _starting_at(first: Matrix, later: Matrix, ticks: Matrix) -> Matrix:
    """`first` at time 0, and `later` at the other times."""
    return namespace(first, later, ticks).where((ticks == 0)[:, None, None], first, later)


@contextmanager
def _within_range(*arguments: object) -> Iterator[None]:
    """Compute under the `numerics` of these arguments, and report an overflow in terms of `times`."""
    try:
        with numerics(*arguments), np.errstate(over="ignore", invalid="ignore"):
            yield
    except ResponseOverflow:
        raise ValueError(
            "The response of system grows past the range of float64 within times. End them earlier."
        ) from None


def _finite(values: Matrix, valid: Matrix) -> Matrix:
    """The `values`, or a `ResponseOverflow` if they are not finite.

    Traced code cannot raise an error. There, the values and their derivatives become NaN unless `valid`.
    """
    if namespace(values, valid) is not np:
        return values * namespace(valid).where(valid, 1.0, np.nan)
    if not np.isfinite(values).all():
        raise ResponseOverflow
    return values

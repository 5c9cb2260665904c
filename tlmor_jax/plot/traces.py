"""The numbers behind the plot of impulse responses: which times, and the values there."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.dense_model import DenseModel
from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.measures.comparison import require_same_kind
from tlmor_jax.plot.entries import Entry
from tlmor_jax.response.dense import decay_time
from tlmor_jax.response.response import Response
from tlmor_jax.runtime import ConvergenceWarning, numerics
from tlmor_jax.simulation import impulse_values
from tlmor_jax.system import LTI

PAST = 1.25
"""The plot ends at this many horizons."""

TAIL = 1e-4
"""On an infinite horizon, it ends where only this share of the response's energy is still to come."""

POINTS, MAX_POINTS, PER_PERIOD = 1000, 10_000, 12
"""The least and the most evenly spaced times, and how many the fastest lasting oscillation gets."""

MAX_GROWTH = 1200.0
"""A reduced model is followed until it grows by exp(MAX_GROWTH): its longest propagator is half of that."""


class Traces(NamedTuple):
    """Impulse responses on one grid, each time × output × input. One that overflows ends in NaN."""

    times: np.ndarray
    horizon: float
    full: np.ndarray
    reduced: list[np.ndarray]

    @property
    def inside(self) -> np.ndarray:
        """Which times are within the horizon."""
        return self.times <= self.horizon


def traces(fom: LTI, shown: list[Entry], horizon: float, until: float | None = None) -> Traces:
    """Sample all models. A large one is compressed closely enough for the least error among them."""
    for entry in shown:
        require_same_kind(fom, entry.rom, "roms")
    with numerics():
        span = horizon if until is None else until / 2  # compression for T holds on [0, 2T]
        surrogate = DenseModel(fom, span, "fom")
        roms = [DenseModel(entry.rom, span, "roms").model for entry in shown]
        until = until or (PAST * horizon if horizon < math.inf else _settling_time(surrogate.model))
        if surrogate.is_compressed:
            _tighten(surrogate, roms, min(horizon, until))
        times = _grid([surrogate.model, *roms], until)
        times = np.union1d(times, min(horizon, until))
        with np.errstate(over="ignore", invalid="ignore"):
            full = impulse_values(surrogate.model, times)
            reduced = [_while_finite(rom, times) for rom in roms]
    if not np.isfinite(full).all():
        raise ValueError(f"The response of fom overflows before t = {until:g}. Choose an earlier until.")
    return Traces(times, horizon, full, reduced)


def sizes(values: np.ndarray) -> np.ndarray:
    """The Frobenius norm at each time, free of overflow."""
    return np.hypot.reduce(abs(values).reshape(len(values), -1), axis=1)


def _tighten(surrogate: DenseModel, roms: list[Dense], span: float) -> None:
    while True:
        response = Response(surrogate.model, span, "fom")
        sought = min(map(response.error, roms)) / response.norm if response.norm else 1.0
        if not surrogate.tighten(sought):
            break
    if doubt := surrogate.doubt(sought):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=4)


def _settling_time(model: Dense) -> float:
    times = decay_time(model[0], "fom") * np.geomspace(1e-12, 1, POINTS)
    size = sizes(impulse_values(model, times))
    if not size.any():
        return times[-1]
    energy = np.cumsum((size / size.max()) ** 2 * times)
    return times[np.searchsorted(energy, (1 - TAIL) * energy[-1])]


def _grid(models: list[Dense], until: float) -> np.ndarray:
    """Even times that resolve the oscillations, and geometric ones for a fast start."""
    poles = np.concatenate([np.linalg.eigvals(model[0]) for model in models]) * until
    periods = abs(poles[poles.real > -50].imag).max(initial=0) / (2 * math.pi)
    count = int(np.clip(PER_PERIOD * periods, POINTS, MAX_POINTS))
    return until * np.union1d(np.linspace(0, 1, count + 1), np.geomspace(1e-3 / count, 20 / count, 60))


def _while_finite(model: Dense, times: np.ndarray) -> np.ndarray:
    reached = times[times * np.linalg.eigvals(model[0]).real.max() <= MAX_GROWTH]
    values = np.full((len(times), len(model[2]), model[1].shape[1]), np.nan)
    values[: len(reached)] = impulse_values(model, reached)
    return np.where(np.isfinite(values), values, np.nan)

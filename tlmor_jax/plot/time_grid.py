"""The numbers behind the plots of responses in time: which times, and the values there.

Times and matrices are the kernel's until the end, so discrete time is counted in samples.
"""

import math
import warnings

import numpy as np

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.analysis.simulation import impulse_values
from tlmor_jax.compression.dense_model import DenseModel
from tlmor_jax.compression.step_model import StepModel, dense_model
from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.kernel.time_base import WHOLE_STEP, TimeBase
from tlmor_jax.models.dense_form import decay_time
from tlmor_jax.models.lti import LTI
from tlmor_jax.plot.entries import Entry
from tlmor_jax.plot.panels import Curves, sizes
from tlmor_jax.responses.dense import Response
from tlmor_jax.runtime import ConvergenceWarning
from tlmor_jax.runtime.settings import numerics

HORIZONS_SHOWN = 1.25
"""The plot ends at this many horizons."""

TAIL = 1e-4
"""On an infinite horizon, it ends where only this share of the transient's energy is still to come."""

TIMES, MAX_TIMES, PER_PERIOD = 1000, 10_000, 12
"""The least and the most evenly spaced times, and how many the fastest lasting oscillation gets."""

MAX_EXPONENT = 1200.0
"""A reduced model is followed until it grows by exp(MAX_EXPONENT): its longest propagator is half of that."""


def sampled(fom: LTI, shown: list[Entry], horizon: float, match: str, until: float | None = None) -> Curves:
    """Sample all models. A large one is compressed closely enough for the least error among them."""
    for entry in shown:
        require_same_kind(fom, entry.rom, "roms")
    unit, discrete = fom.dt or 1.0, fom.dt is not None
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        span = horizon if until is None else max(until / 2, fom.dt or 0)  # compression for T holds on [0, 2T]
        until = until or (
            HORIZONS_SHOWN * horizon if horizon < math.inf else _settling_time(fom, match) * unit
        )
        if discrete:
            until = max(math.ceil(until / unit * (1 - WHOLE_STEP)), 2) * unit
        span = min(span, until)
        dense = dense_model(fom, span, "fom", match, part=2)
        roms = [dense_model(entry.rom, span, "roms", match).model for entry in shown]
        if dense.is_compressed:
            _tighten(dense, roms)
        time = dense.time.until(round(until / unit) if discrete else until)
        poles = [np.linalg.eigvals(model[0]) for model in (dense.model, *roms)]
        poles += [dense.modes.terms.poles] if dense.modes else []
        times = _grid(np.concatenate(poles).astype(complex), time, min(horizon, until) / unit)
        delay = int(discrete and match == "impulse")  # C B is the output one sample after the impulse
        times = times[times >= delay]
        if dense.modes:
            full = dense.modes.until(time.horizon).sample(times - delay)
        else:
            full = impulse_values(dense.model, times - delay, discrete)
        reduced = [_while_finite(rom, time, times - delay) for rom in roms]
    if not np.isfinite(full).all():
        raise ValueError(f"The response of fom overflows before t = {until:g}. Choose an earlier until.")
    return Curves(times * unit, times * unit <= horizon * (1 + WHOLE_STEP), full, reduced)


def _tighten(dense: DenseModel | StepModel, roms: list[Dense]) -> None:
    while True:
        response = dense.modes or Response(dense.model, dense.time, "fom")
        sought = min(map(response.error, roms)) / response.norm if response.norm else 1.0
        if not dense.tighten(sought):
            break
    if doubt := dense.doubt(sought):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=6)


def _settling_time(fom: LTI, match: str) -> float:
    dense = DenseModel(fom, math.inf, "fom")
    (A, B, C), time = dense.model, dense.time.until(decay_time(dense.model[0], "fom", dense.time.dt))
    times = _on_samples(time.horizon * np.append(0, np.geomspace(1e-12, 1, TIMES)), time)
    transient = A, np.linalg.solve(A, B) if match == "step" else B, C
    size = sizes(impulse_values(transient, times, time.discrete))
    if not size.any():
        return times[-1]
    energy = np.cumsum((size[:-1] / size.max()) ** 2 * np.diff(times))
    return times[np.searchsorted(energy, (1 - TAIL) * energy[-1]) + 1] + time.discrete


def _on_samples(times: np.ndarray, time: TimeBase) -> np.ndarray:
    return np.unique(np.floor(times * (1 + WHOLE_STEP)) if time.discrete else times)


def _grid(poles: np.ndarray, time: TimeBase, edge: float) -> np.ndarray:
    """Even times that resolve the oscillations, geometric ones for a fast start, and the horizon's `edge`."""
    exponents = time.exponents(poles) * time.horizon
    periods = abs(exponents[exponents.real > -50].imag).max(initial=0) / (2 * math.pi)
    count = int(np.clip(PER_PERIOD * periods, TIMES, MAX_TIMES))
    shares = np.append(np.linspace(0, 1, count + 1), np.geomspace(1e-3 / count, 20 / count, 60))
    return _on_samples(np.append(time.horizon * shares, edge), time)


def _while_finite(model: Dense, time: TimeBase, times: np.ndarray) -> np.ndarray:
    reached = times[times * time.growth(np.linalg.eigvals(model[0]).astype(complex)).max() <= MAX_EXPONENT]
    values = np.full((len(times), len(model[2]), model[1].shape[1]), np.nan)
    values[: len(reached)] = impulse_values(model, reached, time.discrete)
    return np.where(np.isfinite(values), values, np.nan)

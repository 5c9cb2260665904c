"""The numbers behind the plots of responses in time: which times, and the values there.

The work is in the kernel's conventions, so discrete time is counted in samples. Only the `Curves` that are
returned have the user's unit of time.
"""

import math

import numpy as np

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.kernel.criterion import IMPULSE, Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import TIME_TOLERANCE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.scaling import eigenvalues
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, SMALL_ORDER
from tlmor_jax.models.samples import Samples, is_left_out, within
from tlmor_jax.plot.compared import Entry
from tlmor_jax.plot.panels import Curves, sizes
from tlmor_jax.responses.base import relative_error
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.responses.measurement import Measurement
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.settings import numerics

HORIZONS_SHOWN = 1.25
"""By default a plot ends at this multiple of the horizon."""

UNDRAWN_ENERGY = 1e-4
"""On an infinite horizon, a plot ends where only this fraction of the transient's energy is still to come."""

MIN_PLOT_TIMES = 1000
"""The fewest evenly spaced times in a curve."""

MAX_PLOT_TIMES = 10_000
"""The most evenly spaced times in a curve."""

TIMES_PER_PERIOD = 12
"""The number of times in one period of the fastest lasting oscillation."""

LASTING_DECAY = 50
"""An oscillation counts as lasting if the whole plot spans fewer of its time constants than this."""

STEPS_PER_GAP = 4
"""The number of steps of a line from one sample to the next, for up to `MAX_PLOT_TIMES` samples."""

MAX_DRAWN_GROWTH = 1200.0
"""A reduced model is drawn until it has grown by the exponential of this.

Its longest propagator spans half of that time, and so stays within the range of float64.
"""


def curves_of_model(
    fom: LTI, shown: list[Entry], horizon: float, criterion: Criterion, until: float | None
) -> Curves:
    """The responses of `fom` and of the reduced models in `shown`, up to the time `until` or its default.

    A large `fom` is compressed, closely enough to resolve the least error among the reduced models.
    """
    for entry in shown:
        require_same_kind(fom, entry.rom, "roms")
    unit = fom.dt or 1.0
    discrete = fom.dt is not None
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        # `span` is the horizon to compress for. A compression for T holds on [0, 2T].
        if until is None:
            span = horizon
            until = HORIZONS_SHOWN * horizon if horizon < math.inf else _settling_time(fom, criterion) * unit
        else:
            span = max(until / 2, fom.dt or 0)
        if discrete:
            until = max(math.ceil(until / unit * (1 - TIME_TOLERANCE)), 2) * unit
        span = min(span, until)
        roms = [_response_model(entry.rom, span, criterion) for entry in shown]
        response = _refined_for(response_of(fom, span, criterion, "fom"), roms)
        response = response.until(round(until / unit) if discrete else until)
        poles = np.concatenate([response.spectrum(), *(eigenvalues(rom.A) for rom in roms)])
        times = _grid(poles, response.time, min(horizon, until) / unit)
        delay = _delay(fom.dt, criterion)
        times = times[times >= delay]
        full = response.sample(times - delay)
        reduced = [_sample_while_finite(rom, response.time, times - delay) for rom in roms]
    if not np.isfinite(full).all():
        raise ValueError(f"The response of fom overflows before t = {until:g}. Choose an earlier until.")
    times = times * unit
    return Curves(times, times <= horizon * (1 + TIME_TOLERANCE), full, reduced, times, reduced)


def curves_of_samples(
    fom: Samples,
    shown: list[Entry],
    horizon: float,
    criterion: Criterion,
    until: float | None,
    logarithmic: bool,
) -> Curves:
    """The samples up to the time `until`, and the responses of the reduced models at and between them.

    A sample at t = 0 is left out if the axis is `logarithmic`, or if it is the D of a discrete-time impulse
    response. Nor is one drawn that the user's weights leave out: it may hold anything.
    """
    for entry in shown:
        require_same_kind(fom, entry.rom, "roms")
    unit = fom.dt or 1.0
    delay = _delay(fom.dt, criterion)
    if until is None:
        until = fom.times[-1]
    kept = within(fom, until) & ~is_left_out(fom)
    if logarithmic or delay:
        kept = kept & (fom.times > 0)
    if kept.sum() < 2:
        raise ValueError(f"fom has fewer than two samples to draw up to t = {until:g}. Choose a later until.")
    points = fom.times[kept]
    time = TimeBase.of(fom, until)
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        roms = [_response_model(entry.rom, until, criterion) for entry in shown]
        poles = np.concatenate([[], *(eigenvalues(rom.A) for rom in roms)])
        sample_times = np.round(points / unit) if time.discrete else points
        grid = _grid_between(sample_times, poles, time, logarithmic)
        grid = grid[grid >= delay]
        reduced = [_sample_while_finite(rom, time, sample_times - delay) for rom in roms]
        lines = [_sample_while_finite(rom, time, grid - delay) for rom in roms]
    if any(np.isnan(h[0]).any() for h in reduced):
        raise ValueError(
            f"A model in roms overflows before the first sample, at {points[0]:g}. Leave it out."
        )
    inside = within(fom, max(horizon, points[0]))[kept]
    return Curves(points, inside, fom.values[kept], reduced, grid * unit, lines)


def line_joining(times: np.ndarray, dt: float | None) -> dict[str, str]:
    """The matplotlib keywords that join `times` as a staircase, if they are every sample of discrete time."""
    return {"drawstyle": "steps-post"} if dt is not None and np.diff(times).max() < 1.5 * dt else {}


def _delay(dt: float | None, criterion: Criterion) -> int:
    """The first time of a response. In discrete time, C B is the output one sample after the impulse."""
    return 1 if dt is not None and criterion == IMPULSE else 0


def _response_model(rom: LTI, horizon: float, criterion: Criterion) -> Dense:
    """A dense model whose impulse response is the response of `rom` that `criterion` names.

    A small `rom` is taken as it is, even if its response overflows: it is then drawn until it does.
    """
    if rom.order <= SMALL_ORDER:
        return criterion.response_model(dense_form(rom), polynomial_part(rom)[0])
    return response_of(rom, horizon, criterion, "roms").realisation().model


def _refined_for(response: ModelResponse, roms: list[Dense]) -> ModelResponse:
    """`response`, refined until its uncertainty is small beside the least error among `roms`.

    It warns if the response cannot be refined that far.
    """
    if response.is_final and not response.uncertainty.size:
        return response
    while True:
        least_error = min(relative_error(response, rom) for rom in roms) if roms and response.norm else 1.0
        finer = response.refined(least_error)
        if finer is response:
            break
        response = finer
    if response.uncertainty.size:
        warning = Measurement.of(least_error, response).doubt
        if warning:
            warn(warning)
    return response


def _settling_time(fom: LTI, criterion: Criterion) -> float:
    """The time by which the transient of a stable model has spent all but `UNDRAWN_ENERGY` of its energy."""
    response = response_of(fom, math.inf, IMPULSE, "fom").realisation()
    A, B, C = response.model
    time = response.time
    times = _on_samples(time.horizon * np.append(0, np.geomspace(1e-12, 1, MIN_PLOT_TIMES)), time)
    transient = Dense(A, np.linalg.solve(A, B) if criterion.is_integral else B, C)
    size = sizes(DenseResponse.of(transient, time).sample(times))
    if not size.any():
        return times[-1]
    energy = np.cumsum((size[:-1] / size.max()) ** 2 * np.diff(times))
    settled = times[np.searchsorted(energy, (1 - UNDRAWN_ENERGY) * energy[-1]) + 1]
    return settled + 1 if time.discrete else settled  # a discrete-time impulse response is one sample late


def _on_samples(times: np.ndarray, time: TimeBase) -> np.ndarray:
    """`times` in order and without repeats. In discrete time they are rounded down to whole samples."""
    return np.unique(np.floor(times * (1 + TIME_TOLERANCE)) if time.discrete else times)


def _grid(poles: np.ndarray, time: TimeBase, edge: float) -> np.ndarray:
    """The times of a plot that ends at `time.horizon`.

    Evenly spaced times resolve the oscillations of the `poles`, and geometrically spaced times a fast start.
    The time `edge`, where the user's horizon ends, is always among them.
    """
    exponents = time.exponents(poles) * time.horizon
    periods = abs(exponents[exponents.real > -LASTING_DECAY].imag).max(initial=0) / (2 * math.pi)
    count = int(np.clip(TIMES_PER_PERIOD * periods, MIN_PLOT_TIMES, MAX_PLOT_TIMES))
    fractions = np.append(np.linspace(0, 1, count + 1), np.geomspace(1e-3 / count, 20 / count, 60))
    return _on_samples(np.append(time.horizon * fractions, edge), time)


def _grid_between(
    sample_times: np.ndarray, poles: np.ndarray, time: TimeBase, logarithmic: bool
) -> np.ndarray:
    """The `_grid`, with more times between the samples. A `logarithmic` grid starts at the first sample."""
    gaps = len(sample_times) - 1
    places = np.linspace(0, gaps, STEPS_PER_GAP * min(gaps, MAX_PLOT_TIMES) + 1)
    times = np.append(_grid(poles, time, time.horizon), np.interp(places, np.arange(gaps + 1), sample_times))
    if logarithmic:
        times = np.append(
            times[times >= sample_times[0]], np.geomspace(sample_times[0], time.horizon, MIN_PLOT_TIMES)
        )
    return _on_samples(times, time)


def _sample_while_finite(model: Dense, time: TimeBase, times: np.ndarray) -> np.ndarray:
    """The impulse response of `model` at the increasing `times`, with NaN where it overflows."""
    reached = times[times * time.growth(eigenvalues(model.A)).max() <= MAX_DRAWN_GROWTH]
    values = np.full((len(times), model.outputs, model.inputs), np.nan)
    values[times == 0] = model.C @ model.B
    if reached.any():
        values[: len(reached)] = DenseResponse.of(model, time.until(reached[-1])).sample(reached)
    return np.where(np.isfinite(values), values, np.nan)

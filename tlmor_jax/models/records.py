"""The checks on a record of samples: its times, its values and its weights.

A *gap* is a row with a NaN, an Inf or a masked entry. It is allowed only where the weight is 0.
Traced arrays have only their shapes checked.
"""

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.models import fill_values
from tlmor_jax.runtime.arguments import as_matrix
from tlmor_jax.runtime.settings import is_traced

RECORDED_TIME_TOLERANCE = 0.1
"""In discrete time, a time may miss its multiple of dt by this fraction of dt: files print few digits."""


class BadSample(ValueError):
    """The sample in row `index` is invalid. A file reader catches this error to name the line instead."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(index, cause)
        self.index, self.cause = index, cause

    def __str__(self) -> str:
        return f"Row {self.index} of the samples, counted from 0: {self.cause}"


def rule_or_numbers(weights: Matrix) -> tuple[str | None, Matrix | None]:
    """The user's `weights` as (the name of a rule, None), or as (None, a number for each sample)."""
    if weights is None:
        return "linear", None
    if not isinstance(weights, str):
        return None, weights
    if weights not in ("linear", "log"):
        raise ValueError(
            f'weights must be "linear", "log" or a number for each sample, but it is {weights!r}.'
        )
    return weights, None


def checked(
    times: Matrix, values: Matrix, weights: Matrix | None, dt: float | None, counts_time_zero: bool = True
) -> tuple[Matrix, ...]:
    """The times, values and weights, checked, as float64 arrays with a row for each distinct time.

    The values get the shape time × output × input. `weights` is None where a rule gives them.
    `counts_time_zero` says whether a sample at time 0 can have any weight.
    """
    times, values = _with_gaps("times", times), _with_gaps("values", values)
    times = times[:, 0] if times.shape[1:] == (1,) else times
    if times.ndim != 1:
        raise ValueError(f"times must be flat, but its shape is {times.shape}.")
    if not 1 <= values.ndim <= 3 or len(values) != len(times) or 0 in values.shape[1:]:
        hint = " Time must be its first axis." if len(times) in values.shape[1:] else ""
        raise ValueError(
            f"values must have the shape (times,), (times, outputs) or (times, outputs, inputs) for "
            f"{len(times)} times, but its shape is {values.shape}.{hint}"
        )
    while values.ndim < 3:
        values = values.reshape(*values.shape, 1)
    weights = None if weights is None else _checked_weights(weights, len(times))
    if not is_traced(times):
        is_weightless = np.zeros(len(times), bool) if weights is None or is_traced(weights) else weights == 0
        _refuse_gaps("times", times, is_weightless)
        times = _checked_times(times, dt)
        if not is_traced(values, weights):
            _refuse_gaps("values", values, is_weightless | ((times == 0) & (not counts_time_zero)))
        rows = _distinct_rows(times, values, is_weightless)
        times, values, weights = times[rows], values[rows], None if weights is None else weights[rows]
    if len(times) < 2:
        raise ValueError(f"There are too few samples: a response needs two times, and has {len(times)}.")
    return times, values, weights


def has_gap(array: Matrix) -> Matrix:
    """For each row of `array`, whether it holds a NaN or an Inf. It can be traced."""
    return ~namespace(array).isfinite(array).all(axis=tuple(range(1, array.ndim)))


def first_sample(values: Matrix, weights: Matrix | None) -> Matrix:
    """The index of the first row that is a sample: it is no gap, and holds no fill value of weight 0."""
    is_missing = has_gap(values)
    if weights is not None and not is_traced(values, weights) and not weights[0] and not is_missing.all():
        rows = np.flatnonzero(~is_missing)
        for fill in fill_values.find(values[rows]):
            is_missing[rows] |= fill.rows & (weights[rows] == 0)
    return is_missing.argmin()


def per_unit_input(values: Matrix, weights: Matrix | None, baseline: Matrix, amplitude: Matrix) -> Matrix:
    """The response to an input of size 1, (`values` − `baseline`) / `amplitude`, with the shapes checked."""
    outputs, inputs = values.shape[1:]
    if isinstance(baseline, str):
        if baseline != "first":
            raise ValueError(f'baseline must be "first" or hold numbers, but it is {baseline!r}.')
        baseline = values[first_sample(values, weights)]
    else:
        baseline = as_matrix("baseline", 0 if baseline is None else baseline)
    if baseline.shape not in ((), (1,), (outputs,), (outputs * inputs,), (outputs, 1), (outputs, inputs)):
        raise ValueError(
            f"baseline must be one number, or one for each output or each of the {outputs} × {inputs} "
            f"channels, but its shape is {baseline.shape}."
        )
    amplitude = as_matrix("amplitude", amplitude)
    if amplitude.shape not in ((), (1,), (inputs,)) or not (is_traced(amplitude) or amplitude.all()):
        raise ValueError(
            f"amplitude must be one number other than 0, or one for each of the {inputs} inputs, "
            f"but it is {amplitude}."
        )
    baseline, amplitude = baseline.reshape(1, min(baseline.size, outputs), -1), amplitude.reshape(1, 1, -1)
    xp = namespace(values, baseline, amplitude)
    is_finite = xp.isfinite(values)
    numbers = xp.where(is_finite, values, 0)  # a NaN would spread to the derivative in the amplitude
    with np.errstate(over="ignore", invalid="ignore"):
        numbers = (numbers - baseline) / amplitude
    return xp.where(is_finite, numbers, values)


def _refuse_first(faulty: np.ndarray, cause: str, *columns: np.ndarray) -> None:
    """Raise `BadSample` for the first row that the mask `faulty` marks, if there is one.

    `cause` is a format string. The entries of `columns` in that row fill its fields.
    """
    if faulty.any():
        row = int(faulty.argmax())
        raise BadSample(row, cause.format(*(column[row] for column in columns)))


def _with_gaps(name: str, array: Matrix) -> Matrix:
    """`as_matrix`, but NaN and Inf are let through, and masked entries become NaN."""
    if np.ma.is_masked(array):
        return np.where(array.mask, np.nan, _with_gaps(name, array.data))
    try:
        return as_matrix(name, array)
    except ValueError as error:
        if "NaN" not in str(error):
            raise
    return np.array(np.real(array), float, order="C")


def _refuse_gaps(name: str, array: np.ndarray, is_weightless: np.ndarray) -> None:
    """Raise `BadSample` for the first gap in `array` that has weight."""
    _refuse_first(
        has_gap(array) & ~is_weightless,
        f"{name} has a gap: NaN, Inf or a masked entry. Give the row a weight of 0 in weights, leave it out, "
        "or fill it in.",
    )


def _checked_weights(weights: Matrix, count: int) -> Matrix:
    """The weights, checked to be `count` finite numbers of which none is negative."""
    weights = _with_gaps("weights", weights)
    if weights.shape != (count,):
        raise ValueError(f"weights must hold one number for each of {count} times, not {weights.shape}.")
    if not is_traced(weights):
        _refuse_first(has_gap(weights), "its weight is {:g}. A weight of 0 leaves a row out.", weights)
        _refuse_first(weights < 0, "its weight is {:g}, and weights cannot be negative.", weights)
    return weights


def _checked_times(times: np.ndarray, dt: float | None) -> np.ndarray:
    """The times, checked to be in order and not negative.

    In discrete time they are rounded to multiples of `dt`, and no multiple may be skipped. A gap becomes NaN,
    and the times after it are compared with the last one before it.
    """
    times = np.where(has_gap(times), np.nan, times)
    before = np.fmax.accumulate(np.r_[times[:1], times[:-1]])
    _refuse_first(
        times < 0, "its time is {:g}, before the input at time 0. Leave out the earlier rows.", times
    )
    _refuse_first(times < before, "its time {:.12g} comes after {:.12g}. Times must increase.", times, before)
    if dt is None:
        return times
    counts = np.round(times / dt)
    is_off_grid = abs(times / dt - counts) > RECORDED_TIME_TOLERANCE
    _refuse_first(is_off_grid, f"its time {{:.12g}} is no multiple of dt = {dt:g}.", times)
    _refuse_first(
        counts - np.round(before / dt) > 1,
        f"there is a gap from {{:.12g}} to its time {{:.12g}}. There must be a sample every dt = {dt:g}.",
        before,
        times,
    )
    return counts * dt


def _distinct_rows(times: np.ndarray, values: Matrix, is_weightless: np.ndarray) -> np.ndarray:
    """The index of one row for each time: the first that is not left out, or else simply the first.

    Raises:
        BadSample: If two rows of one time differ, and neither is left out.
    """
    is_left_out = is_weightless if is_traced(values) else is_weightless | has_gap(values)
    rows = np.lexsort((is_left_out, times))[: np.isfinite(times).sum()]  # NaN is sorted to the end
    is_repeat = np.diff(times[rows], prepend=-1) == 0
    if is_repeat.any() and not is_traced(values):
        differs = np.zeros(len(times), bool)
        differs[rows[1:]] = is_repeat[1:] & (values[rows[1:]] != values[rows[:-1]]).any(axis=(1, 2))
        _refuse_first(differs & ~is_left_out, "its time {:.12g} is repeated, with other values.", times)
    return rows[~is_repeat]

"""`Samples`: a measured or simulated response, which stands for a full model that has no matrices."""

from collections.abc import Iterable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.kernel.rounding import TIME_TOLERANCE
from tlmor_jax.models import fill_values, records
from tlmor_jax.models.lti import as_names
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.arguments import as_sample_time
from tlmor_jax.runtime.settings import is_traced, numerics

_ARRAY_FIELDS = ("times", "values", "_given_weights")
"""The attributes of `Samples` that hold arrays. JAX transforms these: they are the pytree's leaves."""

_SETTING_FIELDS = ("kind", "_rule", "dt", "input_names", "output_names")
"""The attributes of `Samples` that JAX passes through unchanged."""

LARGE_OFFSET_RATIO = 3.0
"""Warn of an offset if a step response exceeds its largest change from the first sample by this factor."""

LOGARITHMIC_MEDIAN = 0.05
"""Times count as logarithmic if their median is below this fraction of the last time.

A logarithmic grid meets that test if it spans more than 2.6 decades.
"""

LATE_START = 0.75
"""Warn if the first time is past this fraction of the last: the times are probably clock times or dates."""

MAX_WEIGHTLESS_VALUE = 1e100
"""Traced code reads a larger value of weight 0 as zero: beside its square, the other squares would vanish."""


@jax.tree_util.register_pytree_with_keys_class
class Samples:
    """An impulse or step response at given times, to use in place of a full model.

    The squared error of a model is Σ wₖ ‖valuesₖ − response(timesₖ)‖², summed over the samples within the
    horizon. The object is immutable, holds read-only float64 copies of its arrays, and is a JAX pytree.

    Args:
        times: Increasing times, from 0 or later, at any spacing. The input is applied at time 0. A time that
            is repeated with the same values counts once.
        values: Of the shape time, time × output, or time × output × input.
        kind: "impulse" or "step".
        weights: The wₖ. None or "linear" is the trapezoidal rule in t, so dense samples of a model give that
            model's error. "log" is the rule in ln t, with no weight at t = 0, so each decade counts alike.
            Or give a number for each sample. A sample of weight 0 is left out, and may be NaN, Inf or masked.
        baseline: What to take off the values: a number, one for each channel, or "first", the first sample
            that is no gap.
        amplitude: The size of the input that was applied, or one for each input. It divides the values.
        dt: The sample time of a discrete-time system. The times are then consecutive multiples of it, and
            the linear rule weighs each by 1. The sample at k = 0 of an impulse response is D, with no weight.
        input_names: A name for each input. Names are kept through reduction, files and plots.
        output_names: A name for each output.

    Attributes:
        values: Of the shape time × output × input, for an input of size 1 and without the baseline.

    Example:
        >>> import tlmor_jax as tl
        >>> curve = tl.Samples([0, 1, 2, 4], [20, 26, 28, 29], "step", baseline="first", amplitude=2)
        >>> curve.values[:, 0, 0], curve.weights
        (array([0. , 3. , 4. , 4.5]), array([0.5, 1. , 1.5, 1. ]))
    """

    times: Matrix
    values: Matrix
    kind: str
    dt: float | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    _rule: str | None
    _given_weights: Matrix | None

    def __init__(
        self,
        times: Matrix,
        values: Matrix,
        kind: str,
        *,
        weights: Matrix | str | None = None,
        baseline: Matrix | str | None = None,
        amplitude: Matrix = 1,
        dt: float | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        kind = as_criterion(kind, "kind").name
        dt = as_sample_time(dt)
        rule, given = records.rule_or_numbers(weights)
        vars(self).update(kind=kind, _rule=rule, dt=dt)
        times, recorded, given = records.checked(times, values, given, dt, _counts_time_zero(self))
        has_D = dt and kind == "impulse" and not is_traced(times, recorded) and times[0] == 0
        if has_D and records.first_sample(recorded, given) > 0:  # D is missing, so the record starts after it
            times, recorded, given = times[1:], recorded[1:], None if given is None else given[1:]
        values = records.per_unit_input(recorded, given, baseline, amplitude)
        vars(self).update(times=times, values=values, _given_weights=given)
        vars(self).update(
            input_names=as_names("input", input_names, self.inputs),
            output_names=as_names("output", output_names, self.outputs),
        )
        if not is_traced(self):
            _make_read_only(self)
            _require_usable(self)
            _warn_of_fill_values(self, recorded)
            _warn_of_traps(self, default_weights=weights is None, default_baseline=baseline is None)

    @property
    def inputs(self) -> int:
        """The number of inputs, m."""
        return self.values.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs, p."""
        return self.values.shape[-2]

    @property
    def weights(self) -> Matrix:
        """The wₖ, for a horizon that is the last time."""
        return weights_until(self, self.times[-1])

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Samples are immutable. Build new ones instead of setting {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Samples are immutable. Build new ones instead of deleting {name}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _make_read_only(self)  # NumPy's copies and pickles come back writable

    def __repr__(self) -> str:
        if np.ndim(self.values) < 3:  # JAX fills pytrees with placeholders
            return f"Samples(times={self.times!r}, values={self.values!r})"
        sizes = f"times={self.values.shape[-3]}, inputs={self.inputs}, outputs={self.outputs}"
        sample_time = "" if self.dt is None else f", dt={self.dt:g}"
        return f"Samples({self.kind}, {sizes}{sample_time})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        """Take the samples apart for JAX: the named leaves that it transforms, and the static rest."""
        leaves = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in _ARRAY_FIELDS]
        return leaves, tuple(vars(self)[name] for name in _SETTING_FIELDS)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "Samples":
        """Put samples together for JAX, from the parts that `tree_flatten_with_keys` gives."""
        samples = object.__new__(cls)  # leaves may be gradients, batches or placeholders: no checks
        vars(samples).update(zip(_ARRAY_FIELDS + _SETTING_FIELDS, (*leaves, *static), strict=True))
        return samples


def with_values(samples: Samples, values: Matrix) -> Samples:
    """`samples` with other `values` of the same shape, which are taken as they are."""
    other = object.__new__(Samples)
    vars(other).update(vars(samples), values=values)
    return other


def within(samples: Samples, horizon: Matrix) -> Matrix:
    """For each sample, whether its time is at most the horizon, or past it only by rounding."""
    return samples.times <= horizon * (1 + TIME_TOLERANCE)


def weights_until(samples: Samples, horizon: Matrix) -> Matrix:
    """The weight of each sample, for a quadrature rule that ends at the last sample within the horizon.

    Later samples get the weight 0. Both arguments may be traced.
    """
    times = samples.times
    counted = within(samples, horizon)
    xp = namespace(times, counted)
    if not _counts_time_zero(samples):
        counted &= times > 0
    if samples._rule is None:
        return samples._given_weights * counted
    if samples._rule == "linear" and samples.dt:
        return 1.0 * counted
    # The trapezoidal rule, in t or in ln t: each sample gets half of the gap on either side.
    nodes = xp.log(xp.where(counted, times, 1)) if samples._rule == "log" else times
    gaps = xp.diff(nodes)
    gaps = xp.where(counted[:-1] & counted[1:], gaps, 0)
    return (xp.pad(gaps, (1, 0)) + xp.pad(gaps, (0, 1))) / 2


def counted_until(samples: Samples, horizon: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The times, weights and values of the samples that have weight within `horizon`, which must be checked.

    Traced code needs fixed shapes. So if the weights are traced, the samples of weight 0 are returned too,
    with zeros in place of values that would spoil a sum or its derivatives.
    """
    with numerics(samples, horizon):
        weights = weights_until(samples, horizon)
        if is_traced(weights):
            weights = weights + 0 * horizon  # an invalid horizon is NaN, and must make the weights NaN
            is_harmless = (abs(samples.values) < MAX_WEIGHTLESS_VALUE).all(axis=(1, 2))
            kept = is_harmless | (weights != 0)
            return (
                samples.times,
                jnp.where(kept, weights, 0),
                jnp.where(kept[:, None, None], samples.values, 0),
            )
        kept = np.asarray(weights) > 0
        return np.asarray(samples.times)[kept], np.asarray(weights)[kept], samples.values[kept]


def is_left_out(samples: Samples) -> np.ndarray:
    """For each sample, whether it is a gap or the user gave it the weight 0."""
    gaps = records.has_gap(samples.values)
    return gaps if samples._given_weights is None else gaps | (samples._given_weights == 0)


def is_logarithmic(samples: Samples) -> bool:
    """Whether the times are spread over decades rather than evenly, or have the weights "log"."""
    times = samples.times
    return samples._rule == "log" or bool(np.median(times[times > 0]) < LOGARITHMIC_MEDIAN * times[-1])


def _counts_time_zero(samples: Samples) -> bool:
    """Whether a sample at time 0 can have weight. It has no logarithm, and in a discrete impulse it is D."""
    return samples._rule != "log" and not (samples.dt and samples.kind == "impulse")


def _make_read_only(samples: Samples) -> None:
    for array in jax.tree.leaves(samples):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False


def _require_usable(samples: Samples) -> None:
    """Refuse samples of which none has weight, or which overflowed when the amplitude divided them."""
    is_counted = samples.weights > 0
    if not is_counted.any():
        raise ValueError("No sample has any weight. Give more samples, or other weights.")
    if records.has_gap(samples.values[is_counted]).any():
        raise ValueError("values over amplitude overflow. Choose other units for them.")


def _warn_of_fill_values(samples: Samples, recorded: np.ndarray) -> None:
    """Warn of a fill value among the `recorded` values, which are as the user gave them."""
    kept = ~is_left_out(samples)
    fills = fill_values.find(recorded[kept])
    if not fills:
        return
    value, (output, input_), rows = fills[0]
    times = samples.times[kept][rows]
    place = f"{len(times)} of the samples, from t = {times[0]:g} to {times[-1]:g}"
    if samples.outputs > 1:
        place += f", of output {samples.output_names[output] if samples.output_names else output!r}"
    if samples.inputs > 1:
        place += f", for input {samples.input_names[input_] if samples.input_names else input_!r}"
    others = len({fill.channel for fill in fills}) - 1
    if others:
        place += f" (and there is such a value in {others} more of the channels)"
    warn(
        f"The value {value:.7g} lies far outside the rest, in {place}. It looks like a fill value that pads "
        "missing data, and would be fitted like any other. Give those rows a weight of 0 in weights, or "
        "leave them out.",
        UserWarning,
    )


def _warn_of_traps(samples: Samples, default_weights: bool, default_baseline: bool) -> None:
    """Warn of samples whose error is well defined, but is probably not the one that is meant."""
    if default_weights and is_logarithmic(samples):
        warn(
            "The times are spread over decades, and with the default weights only the last decade counts. "
            'Pass weights="log" to count each decade alike, or weights="linear" to keep it so.',
            UserWarning,
        )
    if samples.times[0] > LATE_START * samples.times[-1]:
        warn(
            f"The times run from {samples.times[0]:g} to {samples.times[-1]:g}, long after the input, which "
            "is taken to be applied at time 0. If it was applied later, subtract that time from them.",
            UserWarning,
        )
    values = samples.values[~is_left_out(samples)]
    size = abs(values).max()
    change = abs(values - values[0]).max()
    if default_baseline and samples.kind == "step" and size > LARGE_OFFSET_RATIO * change > 0:
        warn(
            f"The step response reaches {size:.4g} but changes by only {change:.4g}. An offset, such as that "
            'of kelvin, makes every relative error look tiny. Pass baseline="first" or the offset itself to '
            "take it off, or baseline=0 to keep it.",
            UserWarning,
        )

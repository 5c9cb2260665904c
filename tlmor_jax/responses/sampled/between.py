"""What a fit does between its samples, and how to hold one that swings there.

Several fast poles can cancel at every sample, or meet one that is out of line, and be large in between.
Samples cannot tell against that, so it is held by light pseudo-samples. They act as a prior: between two
samples a response stays about as close to their chord as the samples nearby stay to theirs. A swing that the
samples do determine, such as that of a wave across a dropout, outweighs them.
"""

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import DECAYED, EXACT_ERROR
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.sampled.response import SampledResponse

SWING = 2.0
"""A fit swings if it leaves a chord by this many times the usual distance."""

LEAST_SHARE = 0.1
"""A pseudo-sample between two samples has at least this share of the weight of one nearby."""

EARLIEST = 1 / 32
"""The fastest mode that a grid allows peaks after this share of the first positive time."""

SMOOTH = 0.05
"""A mode that turns or decays by less than this within a gap cannot swing there."""

LEAD = 3.0
"""Before a first sample at t, the usual distance is how much the samples change by this many times t."""


def interpolated(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """`values`, whose first axis is time, on their chords at the times `at`, and level outside `times`."""
    columns = values.reshape(len(times), -1).T
    return np.transpose([np.interp(at, times, column) for column in columns]).reshape(-1, *values.shape[1:])


class Between:
    """The impulse response of `model` between the samples of `response`, whose weights sum to 1.

    Attributes:
        swing: Its greatest distance from a chord, in units of the usual one.
    """

    def __init__(self, response: SampledResponse, model: Dense) -> None:
        self._response, self._error = response, response.error(model)
        self._times = _probes(response, np.linalg.eigvals(model.A))
        self._values = DenseResponse.of(model, response.time).sample(self._times)
        self._chords = interpolated(response.times, response.values - response.residual(model), self._times)
        self._next = np.searchsorted(response.times, self._times)
        self._usual = _usual_distances(response, self._next) + max(self._error, EXACT_ERROR)
        self._swings = _sizes(self._values - self._chords) / self._usual
        self.swing = float(self._swings.max())

    def is_cured_by(self, held: "Between") -> bool:
        """Whether the fit that was `held` swings so much less that it is worth its greater error."""
        return held.swing <= max(self.swing / 2, SWING)

    def held(self) -> SampledResponse:
        """The samples, with pseudo-samples on the chords where the model swings, and elsewhere on itself.

        Those before the first sample weigh less the better the fit is, so exact samples keep their poles.
        """
        response, shares = self._response, (self._error / self._usual) ** 2
        shares = np.maximum(shares, LEAST_SHARE * (self._next > 0))
        lightest = np.min([response.weights.take(self._next + k, mode="clip") for k in range(-2, 2)], axis=0)
        values = np.where(self._swings[:, None, None] > SWING, self._chords, self._values)
        times, first = np.unique(np.r_[response.times, self._times], return_index=True)  # samples come first
        weights, values = (
            np.r_[response.weights, lightest * shares],
            np.concatenate([response.values, values]),
        )
        return SampledResponse(times, weights[first], values[first], response.time)


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=(1, 2))


def _probes(response: SampledResponse, poles: np.ndarray) -> np.ndarray:
    """Time 0, two times in each octave, and the middle of each gap in which one of `poles` could swing."""
    times, time, gaps = response.times, response.time, np.diff(response.times)
    could_swing = np.zeros(len(gaps), bool)
    for s in time.exponents(poles + 0j):
        could_swing |= (abs(s) * gaps > SMOOTH) & (s.real * times[:-1] > np.log(DECAYED))
    octaves = np.arange(np.log2(EARLIEST * response.earliest), np.log2(times[-1]), 0.5)
    probes = np.r_[0, 2**octaves, (times[:-1] + gaps / 2)[could_swing]]
    if time.discrete:  # the division gives the very times of the samples
        return np.unique(np.round(probes * time.steps) / time.steps)
    return probes


def _usual_distances(response: SampledResponse, ends: np.ndarray) -> np.ndarray:
    """How far the samples lie from a chord near each gap, given the index of the sample at which it ends.

    It is the larger bend at the gap's two ends, each taken with a sample that is about as far away on the
    other side. A nearer one would show the curve to be straight.
    """
    times, values, starts = response.times, response.values, np.maximum(ends - 1, 0)
    reach = 0.9 * (times[ends] - times[starts])
    before = np.maximum(np.searchsorted(times, times[starts] - reach) - 1, 0)
    after = np.minimum(np.searchsorted(times, times[ends] + reach), len(times) - 1)

    def bend(outer: np.ndarray, middle: np.ndarray, inner: np.ndarray) -> np.ndarray:
        near, gap = (abs(times[k] - times[middle])[:, None, None] for k in (outer, inner))
        with np.errstate(invalid="ignore", divide="ignore"):
            off = (gap * (values[middle] - values[outer]) + near * (values[middle] - values[inner])) / (
                near + gap
            )
            return _sizes(np.where(near > 0, off * np.maximum(gap / near, 1), 0))

    early = values[: np.searchsorted(times, LEAD * times[0]) + 1]
    bends = np.maximum(bend(before, starts, ends), bend(after, ends, starts))
    return np.where(ends > 0, bends, _sizes(early - values[0]).max())

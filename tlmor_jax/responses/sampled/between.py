"""What a fit does between its samples, and how to hold one that swings there.

Several fast poles can cancel at every sample and be large in between. Samples cannot tell against that, so it
is held by light pseudo-samples. They act as a prior: between two samples a response stays about as close to
their chord as the samples nearby stay to theirs. Their weight falls with the square of the fit's error, so
samples that are exact overrule them.
"""

import dataclasses

import numpy as np

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import DECAYED
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.sampled.response import SampledResponse

SWING = 2.0
"""A fit swings if it leaves a chord by this many times the usual distance."""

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


def held(response: SampledResponse, model: Dense) -> SampledResponse | None:
    """`response` with pseudo-samples that hold the impulse response of `model`, or None if it does not swing.

    The weights of `response` must sum to 1.
    """
    times, probes = response.times, _probes(response, np.linalg.eigvals(model.A))
    if not len(probes):
        return None
    chords = interpolated(times, response.values - response.residual(model), probes)
    between, error = DenseResponse.of(model, response.time).sample(probes), response.error(model)
    later = np.searchsorted(times, probes)
    usual = _usual_distances(response)[later] + error
    swings = _sizes(between - chords) > SWING * usual
    if not swings.any():
        return None
    lightest = np.min([response.weights.take(later + k, mode="clip") for k in range(-2, 2)], axis=0)
    order = np.argsort(np.r_[times, probes])
    return dataclasses.replace(
        response,
        times=np.r_[times, probes][order],
        weights=np.r_[response.weights, lightest * (error / usual) ** 2][order],
        values=np.concatenate([response.values, np.where(swings[:, None, None], chords, between)])[order],
    )


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=(1, 2))


def _probes(response: SampledResponse, poles: np.ndarray) -> np.ndarray:
    """Time 0, two times in each octave, and the middle of each gap in which one of `poles` could swing."""
    times, dt, gaps = response.times, response.time.dt, np.diff(response.times)
    could_swing = np.zeros(len(gaps), bool)
    for s in response.time.exponents(poles + 0j):
        could_swing |= (abs(s) * gaps > SMOOTH) & (s.real * times[:-1] > np.log(DECAYED))
    octaves = np.arange(np.log2(EARLIEST * times[times > 0][0]), np.log2(times[-1]), 0.5)
    probes = np.r_[0, 2**octaves, (times[:-1] + gaps / 2)[could_swing]]
    if dt:
        return np.setdiff1d(np.round(probes / dt), np.round(times / dt)) * dt
    return np.setdiff1d(probes, times)


def _usual_distances(response: SampledResponse) -> np.ndarray:
    """For the stretch before each sample, how far its two ends lie from the chords of their neighbours."""
    times, values = response.times, response.values
    shares = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None, None]
    bends = np.pad(_sizes(values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2])), 1)
    early = values[: np.searchsorted(times, LEAD * times[0]) + 1]
    return np.r_[_sizes(early - values[0]).max(), np.maximum(bends[:-1], bends[1:])]

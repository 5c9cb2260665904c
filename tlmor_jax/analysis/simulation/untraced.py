"""The response of a dense model whose values are known. Where it overflows, it may be NaN or Inf."""

import math

import numpy as np

from tlmor_jax.analysis.simulation.arguments import binary_time
from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.kernel.exponential import advance, first_states
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.dense import Response
from tlmor_jax.responses.sampling import sample

BATCH_ENTRIES = 2**21
"""How many numbers the states of one batch of times may hold, so that long grids need little memory."""


def impulse_values(model: Dense, times: np.ndarray, discrete: bool = False) -> np.ndarray:
    """C exp(At) B at increasing times, which in discrete time count the samples."""
    A, B, C = model
    if not times[-1]:
        return np.tile(C @ B, (len(times), 1, 1))
    response = Response(model, TimeBase(times[-1], 1.0 if discrete else None))
    batches = min(math.ceil(len(times) * len(A) * min(B.shape[1], len(C)) / BATCH_ENTRIES), len(times))
    return np.concatenate([sample(response, part) for part in np.array_split(times, batches)])


def forced_values(model: Dense, gaps: np.ndarray, drives: np.ndarray, discrete: bool) -> np.ndarray:
    """C x at the end of each interval, for a model `with_ramp`. One gap stands for all."""
    flow, n = Response(model, binary_time(gaps, discrete)), len(model[0]) - drives.shape[1]
    drives, state, y = drives @ flow.B[n:].T, np.zeros((len(flow.A), 1)), np.empty((len(drives), len(flow.C)))
    for k, fraction in enumerate(np.broadcast_to(gaps / flow.horizon, len(y)).tolist()):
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
    return first_states(flow.A, state, flow.time.at(flow.levels), np.array([fraction]))[:, 0]

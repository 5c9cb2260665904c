"""How much of what a fit leaves of its samples is noise.

A high difference of neighbouring values cancels whatever is smooth, and keeps the variance of what is
independent from one sample to the next (Gasser, Sroka and Jennen-Steinmetz, 1986). It is taken of the
residual, so that a fast oscillation which the model explains does not count.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

WINDOW = 7
"""The samples in one difference. It cancels polynomials of degree 5, and all but ignores a first sample."""

MAX_WINDOWS = 2**16
"""So many differences give the noise to a per cent. In a longer record they are spread evenly."""


def _stencils(times: np.ndarray) -> np.ndarray:
    """For each row of times, the coefficients of the highest divided difference, scaled to norm one."""
    x = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    gaps = (np.delete(x, j, axis=1) - x[:, j, None] for j in range(x.shape[1]))
    logs = -np.transpose([np.log(abs(gap)).sum(axis=1) for gap in gaps])
    sizes = np.exp(logs - logs.max(axis=1, keepdims=True))
    return sizes * (-1) ** np.arange(x.shape[1]) / np.linalg.norm(sizes, axis=1, keepdims=True)


def noise_level(times: np.ndarray, weights: np.ndarray, residual: np.ndarray) -> float:
    """The root mean square, with these weights, of the noise in `residual`: time × output × input."""
    width = min(WINDOW, len(times))
    if width < 2:
        return 0.0
    times, weights, values = (
        sliding_window_view(array, width, axis=0)[:: 1 + len(array) // MAX_WINDOWS]
        for array in (times, weights, residual.reshape(len(times), -1))
    )
    differences, central = np.einsum("kcj,kj->kc", values, _stencils(times)), weights[:, width // 2]
    return float(np.sqrt(central @ (differences**2).sum(axis=1) / central.sum()))

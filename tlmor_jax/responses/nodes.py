"""A rough quadrature rule, which many responses can share: Gauss nodes on panels that halve towards t = 0.

It weighs an error to a few digits. That serves fits and estimates, but no error is reported from it.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np
import scipy  # which imports its parts on first use

from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.interface import ModelResponse

LEAST_NODES, MOST_NODES = 4, 1024
"""A panel has the first number of nodes, and one for each radian of its fastest mode, up to the second."""

EARLY_PANELS, EARLY_RATIO = 20, 4.0
"""Before the fastest time constant come so many panels of one node, each this much shorter than the next.
A fit could otherwise hide a tall spike there."""

LIFETIMES = 8.0
"""A mode no longer counts after so many of its time constants."""


class Nodes(NamedTuple):
    """Times on a time base whose horizon is 1, and the square roots of their weights."""

    time: TimeBase
    times: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, time: TimeBase, exponents: np.ndarray) -> Self:
        """The rule for responses that are sums of exp(st), for the s in `exponents`."""
        depth = math.ceil(math.log2(max(abs(exponents).max(), 1))) + 1
        edges = 2.0 ** np.arange(-depth, 1)
        if time.discrete:
            edges, panels = np.unique(np.round(np.r_[0, edges] / time.dt)) * time.dt, []
        else:
            early = edges[0] * EARLY_RATIO ** np.arange(-EARLY_PANELS, 1)
            panels = [((early[1:] * early[:-1]) ** 0.5, np.diff(early))]
        panels += [_panel(time, exponents, start, end) for start, end in itertools.pairwise(edges)]
        times, weights = map(np.concatenate, zip(*panels, strict=True))
        return cls(time, times, weights**0.5)

    def weighed(self, response: ModelResponse) -> np.ndarray:
        """The values of a response on any finite horizon, times the `roots`: node × output × input."""
        return response.sample(self.times * response.time.horizon) * self.roots[:, None, None]


def _panel(time: TimeBase, exponents: np.ndarray, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights from `start` to `end`. In discrete time the nodes are samples."""
    width, frequency = end - start, abs(exponents.imag[-exponents.real * start < LIFETIMES]).max(initial=0)
    count = min(LEAST_NODES + int(frequency * width), MOST_NODES)
    if time.discrete and (samples := round(width / time.dt)) <= 4 * count:
        return start + time.dt * np.arange(samples), np.full(samples, time.dt)
    nodes, weights = scipy.special.roots_sh_legendre(count)
    times = start + width * nodes
    return np.floor(times / time.dt) * time.dt if time.discrete else times, width * weights

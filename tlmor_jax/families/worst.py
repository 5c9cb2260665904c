"""The search of a box for the largest error."""

import itertools
from collections.abc import Callable

import numpy as np

MAX_CORNERS = 32
"""A box with more corners than this has so many visited. The climb can reach any other."""

STRIDES = 1.0, 1 / 4, 1 / 16, 1 / 64
"""The steps of a climb, in shares of each parameter's range. The first leads to the bounds."""

MAX_SWEEPS = 3
"""A climb goes through the parameters at most so often with one stride."""


def corners(parameters: int, rng: np.random.Generator) -> np.ndarray:
    """The shares of the corners, or of a random choice of them with the lowest and the highest."""
    every = np.array(list(itertools.product((0.0, 1.0), repeat=parameters)))
    return np.vstack([every[[0, -1]], rng.permutation(every[1:-1])])[:MAX_CORNERS]


def climb(error_at: Callable[[tuple[float, ...]], float], start: np.ndarray) -> None:
    """Ask for errors on a path from the shares `start` up to a local maximum, by compass search."""
    best = tuple(start.tolist())
    for stride in STRIDES:
        for _ in range(MAX_SWEEPS):
            before = best
            for k in range(len(best)):
                moves = (min(max(best[k] + step, 0.0), 1.0) for step in (stride, -stride))
                best = max(best, *((*best[:k], share, *best[k + 1 :]) for share in moves), key=error_at)
            if best == before:
                break

"""Changes of basis for a reduced model whose time is in horizons."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.kernel.balancing import balance, truncate
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.dense import Response, ResponseOverflow


def _if_faithful(
    rom: Dense, time: TimeBase, transform: Callable[[Response], Dense], tolerance: float
) -> Dense:
    """The transformed model, unless rounding has changed its response by more than `tolerance`."""
    try:
        with np.errstate(all="raise", under="ignore"):
            response = Response(rom, time)
            candidate = transform(response)
            whole = len(candidate[0]) == len(rom[0]) and np.isfinite(candidate[0]).all()
            same = whole and response.error(candidate) <= tolerance * response.norm
    except (ResponseOverflow, FloatingPointError, ValueError):
        return rom
    return candidate if same else rom


def balanced_form(rom: Dense, time: TimeBase) -> Dense:
    """`rom` in its own time-limited balanced basis, where that keeps its response."""

    def transform(response: Response) -> Dense:
        return truncate(balance(*response.model, response.factor, response.dual.factor), len(rom[0]))

    return _if_faithful(rom, time, transform, 1e-12)


def _with_poles_of(exact: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """A block of size 1 or 2 that is similar to `exact` but for rounding, with that rounding undone."""
    if len(exact) == 1:
        return exact
    N, M = (block - block.trace() / 2 * np.eye(2) for block in (exact, rounded))
    i, j = (0, 1) if abs(M[0, 1]) < abs(M[1, 0]) else (1, 0)
    M[i, j] = (N[0, 0] ** 2 + N[0, 1] * N[1, 0] - M[0, 0] ** 2) / M[j, i]
    return M + exact.trace() / 2 * np.eye(2)


def cascade_form(rom: Dense, time: TimeBase, tolerance: float) -> Dense:
    """A block diagonal `rom` as a chain of sections whose states are orthonormal on [0, 1].

    Its modes no longer cancel each other, and it is in real Schur form, so even clustered poles stay put.
    """
    starts = np.flatnonzero(np.r_[True, (rom[0].diagonal(1) == 0) & (rom[0].diagonal(-1) == 0)])
    blocks = np.split(np.arange(len(rom[0])), starts[1:])
    blocks.sort(
        key=lambda block: -time.growth(np.linalg.eigvals(rom[0][np.ix_(block, block)])).mean()
    )  # no rounding may excite a steep mode
    order = np.concatenate(blocks)

    def transform(response: Response) -> Dense:
        L = scipy.linalg.qr(response.factor.T, mode="economic")[1].T
        A, B = (scipy.linalg.solve_triangular(L, M, lower=True) for M in (response.A @ L, response.B))
        for end, block in zip(np.cumsum([len(block) for block in blocks]), blocks, strict=True):
            here = slice(end - len(block), end)
            A[here, here] = _with_poles_of(rom[0][np.ix_(block, block)], A[here, here])
        return A[::-1, ::-1], B[::-1], (response.C @ L)[:, ::-1]

    return _if_faithful(
        (rom[0][np.ix_(order, order)], rom[1][order], rom[2][:, order]), time, transform, tolerance
    )

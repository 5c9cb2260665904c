"""The slope and the curvature from their definitions, in all the entries of a small model, with SciPy alone.

First derivatives are complex steps, and second ones are central differences of those.
"""

import math

import numpy as np
import scipy.linalg

import tlmor_jax as tl
from tests.oracles import explicit

NODES = 24

TWO_RATES = tl.LTI(np.diag([-1.0, -100]), [1, 10], [1, 1])
_POLE = -9.989645687120014
_OVERLAP = math.expm1(_POLE - 1) / (_POLE - 1) + 10 * math.expm1(_POLE - 100) / (_POLE - 100)
SADDLE = tl.LTI(_POLE, 1, _OVERLAP * 2 * _POLE / math.expm1(2 * _POLE))
"""On [0, 1], the worst pole between those that fit one of TWO_RATES each, with its best gain."""


def _response(A, B, C, D, dt, horizon, match):
    """The response at the nodes of a rule on the horizon, times the roots of their weights."""
    n, m = B.shape
    if match == "step":
        A = np.block([[A, B], [np.zeros((m, n)), np.eye(m) * bool(dt)]])
        B, C = np.eye(n + m, m, -n), np.hstack([C, D])
    if dt:
        steps = round(horizon / dt) + (match == "step")
        return np.ravel([C @ np.linalg.matrix_power(A, k) @ B for k in range(steps)])
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    flows = scipy.linalg.expm(A * (horizon * (nodes + 1) / 2)[:, None, None])
    return (np.sqrt(weights)[:, None, None] * (C @ flows @ B)).ravel()


def slope_and_curvature(fom, rom, horizon, match="impulse"):
    """Both numbers. The curvature is for the part of the error that is normal to every change of `rom`."""
    matrices = [*explicit(rom), rom.D]
    x, ends = np.concatenate([M.ravel() for M in matrices]), np.cumsum([M.size for M in matrices])

    def response(x):
        parts = (part.reshape(M.shape) for part, M in zip(np.split(x, ends), matrices, strict=False))
        return _response(*parts, rom.dt, horizon, match)

    def jacobian(x, directions):
        return np.transpose([response(x + 1e-30j * direction).imag * 1e30 for direction in directions])

    error = response(x) - _response(*explicit(fom), fom.D, fom.dt, horizon, match)
    rank = rom.B.size + rom.C.size + rom.D.size * (match == "step")
    U, sigma, Vt = np.linalg.svd(jacobian(x, np.eye(len(x))), full_matrices=False)
    U, sigma, Vt = U[:, :rank], sigma[:rank], Vt[:rank]
    normal, step = error - U @ (U.T @ error), 1e-4
    bend = [normal @ (jacobian(x + step * v, Vt) - jacobian(x - step * v, Vt)) / (2 * step) for v in Vt]
    hessian = np.eye(rank) + (bend + np.transpose(bend)) / 2 / np.outer(sigma, sigma)
    return np.linalg.norm(U.T @ error) / np.linalg.norm(error), np.linalg.eigvalsh(hessian)[0]

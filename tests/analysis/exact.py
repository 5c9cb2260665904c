"""The cost and its gradient in closed form, from poles and residues in many digits."""

import functools
import math

import mpmath
import numpy as np

DIGITS = 200
SPLIT = "1e-60"
"""A is moved by this much, which splits Jordan blocks and changes nothing that float64 can see."""

STEP = "1e-30"


@functools.cache  # a change of B or C, or of the horizon, leaves it as it is
def _diagonalised(rows):
    A = mpmath.matrix([list(row) for row in rows])
    nudge = mpmath.matrix(np.random.default_rng(0).standard_normal((A.rows, A.rows)).tolist())
    poles, X = mpmath.eig(A + mpmath.mpf(SPLIT) * nudge)
    return poles, X, mpmath.inverse(X)


def _modes(A, B, C):
    """The poles, each with its residue as a flat list."""
    poles, X, inverse = _diagonalised(tuple(map(tuple, A.tolist())))
    left, right = C * X, inverse * B
    return [(pole, list(left[:, i] * right[i, :])) for i, pole in enumerate(poles)]


def _inner(first, second, horizon):
    def integral(rate):
        return -1 / rate if horizon == math.inf else mpmath.expm1(rate * horizon) / rate

    return mpmath.fsum(mpmath.fdot(R, S) * integral(a + b) for a, R in first for b, S in second).real


def _matrices(model):
    return [mpmath.matrix(M.tolist()) for M in (model.A, model.B, model.C)]


@mpmath.workdps(DIGITS)
def exact_norm(model, horizon):
    modes = _modes(*_matrices(model))
    return float(mpmath.sqrt(_inner(modes, modes, horizon)))


@mpmath.workdps(DIGITS)
def exact_cost(fom, rom, horizon):
    """The cost, and its gradients in the A, B and C of `rom`."""
    full, matrices, step = _modes(*_matrices(fom)), _matrices(rom), mpmath.mpf(STEP)

    def varying_part():
        reduced = _modes(*matrices)
        return _inner(reduced, reduced, horizon) - 2 * _inner(full, reduced, horizon)

    value, gradients = varying_part(), [np.zeros((M.rows, M.cols)) for M in matrices]
    for M, gradient in zip(matrices, gradients, strict=True):
        for index in np.ndindex(gradient.shape):
            entry = M[index]
            M[index] = entry + step
            gradient[index] = (varying_part() - value) / step
            M[index] = entry
    return float(value + _inner(full, full, horizon)), gradients

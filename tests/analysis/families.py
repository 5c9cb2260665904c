"""Pairs of models on which Sylvester solvers and matrix exponentials fail. All have the same shapes."""

import math

import numpy as np
import scipy.sparse
from scipy.fft import dst
from scipy.linalg import block_diag

import tlmor_jax as tl
from tests.oracles import random_model

_rng = np.random.default_rng(7)
FOM, ROM = random_model(_rng, 5, 2, 3), random_model(_rng, 3, 2, 3)
"""Most tests of compiled code use these shapes, as each new shape compiles."""


def jordan(pole, order, coupling=1.0):
    return pole * np.eye(order) + coupling * np.eye(order, k=1)


def spin(rate, frequency):
    return [[rate, frequency], [-frequency, rate]]


def rescaled(model, scale):
    """The same model with state i multiplied by scale[i]."""
    return tl.LTI(scale[:, None] * model.A / scale, scale[:, None] * model.B, model.C / scale)


def _pair(A=FOM.A, A_hat=ROM.A, horizon=1.0):
    return tl.LTI(A, FOM.B, FOM.C), tl.LTI(A_hat, ROM.B, ROM.C), horizon


def _stiff(order):
    """Rates from 1 to 1e12, each state feeding the slower ones."""
    return np.triu(np.ones((order, order)), 1) - np.diag(np.logspace(0, 12, order))


_scaled = rescaled(FOM, np.logspace(-7, 7, 5)), rescaled(ROM, np.logspace(7, -7, 3))

HARD = {
    "plain": _pair(),
    "endless": _pair(horizon=math.inf),
    "short horizon": _pair(horizon=1e-9),
    "long horizon": _pair(horizon=1e11),
    "jordan blocks": _pair(jordan(-2, 5), jordan(-2, 3), 3.0),
    "jordan blocks, endless": _pair(jordan(-2, 5), jordan(-1, 3), math.inf),
    "nearly a jordan block": _pair(A_hat=block_diag([[-1, 1], [0, -1 - 1e-5]], -3)),
    "repeated poles": _pair(A_hat=ROM.A @ np.diag([-1, -1, -2]) @ np.linalg.inv(ROM.A)),
    "integrators": _pair(jordan(0, 5), jordan(0, 3), 100.0),
    "no dynamics": _pair(np.zeros((5, 5)), np.zeros((3, 3))),
    "undamped": _pair(block_diag(spin(0, 1), spin(0, 300), 0), block_diag(spin(0, 300), 0), 50.0),
    "unstable": _pair(-FOM.A, -ROM.A, 5.0),
    "nearly overflowing": _pair(A_hat=block_diag(spin(300, 5), -1)),
    "mirrored poles": _pair(block_diag(spin(-1, 4), -2, -3, -5), block_diag(spin(1, 4), 2)),
    "stiff fom": _pair(A=_stiff(5)),
    "stiff rom": _pair(A_hat=_stiff(3)),
    "stiff, endless": _pair(_stiff(5), _stiff(3), math.inf),
    "non-normal": _pair(jordan(0, 5, 1e4) - np.diag([1, 2, 3, 4, 5]), jordan(0, 3, 1e8) - np.diag([1, 2, 4])),
    "scaled states": (*_scaled, 1.0),
    "scaled states, endless": (*_scaled, math.inf),
}


def with_mass(model):
    """The same response, from a model with a full, non-symmetric E."""
    E = np.eye(model.order) + 0.3 * np.random.default_rng(1).standard_normal(model.A.shape)
    return tl.LTI(E @ model.A, E @ model.B, model.C, E=E)


def rod(order):
    """A sparse heat equation with two inputs and three outputs, and the same model in its known modes."""
    rng, k = np.random.default_rng(2), np.arange(1, order + 1)
    A = scipy.sparse.diags_array([1e3, -2e3 - 1, 1e3], offsets=[-1, 0, 1], shape=(order, order))
    B, C = rng.standard_normal((order, 2)), rng.standard_normal((3, order))
    poles = -1 - 4e3 * np.sin(k * np.pi / (2 * order + 2)) ** 2
    return tl.LTI(A, B, C), (poles, dst(B, 1, axis=0, norm="ortho"), dst(C, 1, axis=1, norm="ortho"))


def modal_cost(modes, rom, horizon):
    """The cost in closed form, for a full model given as (poles, B, C) and a diagonalisable `rom`."""
    poles, X = np.linalg.eig(rom.A)
    B, C = np.vstack([modes[1], np.linalg.solve(X, rom.B)]), np.hstack([modes[2], -rom.C @ X])
    rates = np.add.outer(*[np.r_[modes[0], poles]] * 2)
    integrals = -1 / rates if horizon == math.inf else np.expm1(rates * horizon) / rates
    return ((B @ B.T) * (C.T @ C) * integrals).sum().real

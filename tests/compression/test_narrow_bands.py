"""Weakly coupled resonators pass a wave that real shifts cannot see."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import tlmor_jax as tl
from tests.compression.test_krylov import tridiagonal
from tlmor_jax.compression.krylov.space import KrylovSpace
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.runtime.settings import numerics

MASSES, PUSHED, SEEN, DECAY, HORIZON = 120, 3, 18, 0.05, 8.0
UNIT = scipy.sparse.eye_array(MASSES)
K = 1600 * UNIT + 90 * tridiagonal(MASSES, -1, 2, -1)
ANGLES = np.pi * np.arange(1, MASSES + 1) / (MASSES + 1)
FREQUENCIES = np.sqrt(1600 + 360 * np.sin(ANGLES / 2) ** 2 - DECAY**2)
AMPLITUDES = 2 / (MASSES + 1) * np.sin((PUSHED + 1) * ANGLES) * np.sin((SEEN + 1) * ANGLES) / FREQUENCIES


def nodal():
    return tl.second_order(UNIT, 2 * DECAY * UNIT, K, np.eye(MASSES)[PUSHED], np.eye(MASSES)[SEEN])


def companion():
    return tl.LTI(scipy.sparse.block_array([[None, UNIT], [-K, -2 * DECAY * UNIT]]), nodal().B, nodal().C)


def modal():
    A = scipy.sparse.block_diag([[[-DECAY, omega], [-omega, -DECAY]] for omega in FREQUENCIES])
    return tl.LTI(A, np.tile([0, 1], MASSES), np.kron(AMPLITUDES, [1, 0]))


@pytest.mark.parametrize("build", [nodal, companion, modal])
def test_the_norm_is_that_of_the_sine_series(build):
    nodes, weights = scipy.special.roots_legendre(500)
    times = (nodes + 1) * HORIZON / 2
    response = np.exp(-DECAY * times) * (np.sin(np.outer(times, FREQUENCIES)) @ AMPLITUDES)
    with numerics():
        model, _, converged = KrylovSpace(build(), HORIZON).refine(1e-6)
        norm = DenseResponse.of(model, TimeBase(HORIZON)).norm
    assert converged
    assert norm == pytest.approx(np.sqrt(weights @ response**2 * HORIZON / 2), rel=1e-6)

"""The traced grouping gives blocks with the poles and the responses of the pair that it was given."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.optimize.newton.grouping import as_blocks

ORDER = 5
grouped = jax.jit(lambda A, B: as_blocks(A, B, TimeBase(1.0)))


def responses(A, B):
    """The states' responses at some times, with a column for each state."""
    return np.hstack([scipy.linalg.expm(A * t) @ B for t in np.linspace(0, 1, 12)]).T


def blocks_of(A, B):
    with jax.enable_x64(True):
        return jax.device_get(grouped(A, B))


def assert_same_span(A, B, tolerance):
    blocks = blocks_of(A, B)
    assert blocks.live.ravel().tolist() == [True] * ORDER + [False]
    pair = scipy.linalg.block_diag(*blocks.A)[:ORDER, :ORDER], blocks.B.reshape(ORDER + 1, -1)[:ORDER]
    spans = (X / np.linalg.norm(X, axis=0) for X in (responses(A, B), responses(*pair)))
    assert scipy.linalg.subspace_angles(*spans).max() < tolerance
    return blocks


@given(st.integers(0, 10_000))
def test_any_pair_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, units = (
        3 * rng.standard_normal((ORDER, ORDER)),
        rng.standard_normal((ORDER, 2)),
        rng.uniform(-9, 9, 5),
    )
    assert_same_span(A * 10 ** (units - units[:, None]), B / 10 ** units[:, None], 1e-8)


def test_near_real_poles_are_coupled_and_far_ones_split():
    blocks = assert_same_span(np.diag([-30.0, -1, 9, -1.5, -9]), np.ones((ORDER, 2)), 1e-9)
    assert blocks.split.tolist() == [False, True, True]
    assert np.trace(blocks.A[0]) == pytest.approx(-2.5)


def test_a_double_pole_stays_double():
    rng = np.random.default_rng(0)
    S, A = np.linalg.qr(rng.standard_normal((ORDER, ORDER)))[0], np.diag([-3.0, -3, 4, -11, -25])
    A[0, 1] = 1
    assert_same_span(S @ A @ S.T, rng.standard_normal((ORDER, 2)), 1e-5)


def test_a_mode_that_comes_many_times_is_parted():
    blocks = blocks_of(-3 * np.eye(ORDER), np.ones((ORDER, 2)))
    poles = np.linalg.eigvals(scipy.linalg.block_diag(*blocks.A)[:ORDER, :ORDER])
    assert len(set(poles.real.round(2))) == ORDER - 1

"""Discrete time, a singular E and initial states."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.simulation.test_responses import EVEN, UNEVEN, assert_close, random_matrices


def with_polynomial(pole, dt=None):
    """1 / (s − pole) + 2 + 3s + 4s², with the states rotated by the second result."""
    L, R = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 4, 4)))[0]
    A, E = np.diag([pole, 1, 1, 1]), scipy.linalg.block_diag(1, np.eye(3, k=1))
    return tl.LTI(L @ A @ R, L @ [1, 0, 0, -1], [1, 4, 3, 2] @ R, E=L @ E @ R, dt=dt), R.T


@given(seed=st.integers(0, 2**32), start=st.integers(0, 9))
def test_discrete_time_agrees_with_scipy(seed, start):
    rng, (A, B, C, D) = np.random.default_rng(seed), random_matrices(2, 3)
    system, k = tl.LTI(2 * A / 3, 2 * B, C, D, 2 * np.eye(6), dt=0.1), np.arange(30)
    plain, kept = (A / 3, B, C, D, 1), np.unique(np.r_[0, rng.integers(1, 30, 8)])
    assert_close(tl.impulse(system, 0.1 * kept), np.stack(scipy.signal.dimpulse(plain, n=30)[1], 2)[kept])
    assert_close(tl.step(system, 0.1 * kept), np.stack(scipy.signal.dstep(plain, n=30)[1], 2)[kept])
    u, x0 = rng.standard_normal((len(kept), 3)), rng.standard_normal(6)
    every = np.column_stack([np.interp(k, kept, row) for row in u.T])
    expected = scipy.signal.dlsim(plain, every, x0=x0)[1]
    assert_close(tl.simulate(system, 0.1 * (start + k), every, x0), expected, 1e-11)
    assert_close(tl.simulate(system, 0.1 * (start + kept), u, x0), expected[kept], 1e-11)


def test_a_dead_time_and_a_late_sample():
    delay = tl.LTI(np.eye(3, k=-1), [1, 0, 0], [0, 0, 1], dt=0.5)
    assert tl.simulate(delay, np.arange(6) / 2, [4, 5, 6, 7, 8, 9]).ravel().tolist() == [0, 0, 0, 4, 5, 6]
    assert tl.impulse(delay, [0, 0.5]).ravel().tolist() == [0, 0]
    z = 1 - 2.0**-30
    assert tl.impulse(tl.LTI(z, 1, 1, dt=1e-3), [1e6]).item() == pytest.approx(z ** (1e9 - 1), rel=1e-12)


def test_times_between_samples_are_refused():
    with pytest.raises(ValueError, match=r"dt = 0.1, and times\[1\] = 0.25 is between two samples"):
        tl.step(tl.LTI(0.5, 1, 1, dt=0.1), [0, 0.25])


def test_a_polynomial_part():
    (system, basis), t = with_polynomial(-1), EVEN**2
    assert_close(tl.impulse(system, t).ravel(), np.exp(-t), 1e-11)
    assert_close(tl.step(system, t).ravel(), 3 - np.exp(-t), 1e-11)
    proper = tl.simulate(tl.LTI(-1, 1, 1, 2), t, t**2).ravel()
    assert_close(tl.simulate(system, t, t**2).ravel(), proper + 6 * t + 8, 1e-10)
    assert_close(tl.simulate(system, [0, 1], [0, 1]).ravel(), np.array([3, 5 + np.exp(-1)]), 1e-11)
    assert_close(tl.simulate(system, t, 0 * t, basis @ [5, 1, 2, 3]).ravel(), 5 * np.exp(-t), 1e-11)
    with pytest.raises(ValueError, match="at least two times"):
        tl.simulate(system, [0], [1])


def test_a_polynomial_in_z_looks_ahead():
    system, k = with_polynomial(0, dt=1)[0], np.arange(5)
    assert_close(tl.impulse(system, k).ravel(), np.array([2, 1, 0, 0, 0]), 1e-11)
    assert_close(tl.step(system, k).ravel(), np.array([9, 10, 10, 10, 10]), 1e-11)
    assert_close(tl.simulate(system, k, [0, 0, 1, 0, 0]).ravel(), np.array([4, 3, 2, 1, 0]), 1e-11)


def test_an_initial_state():
    (A, B, C, D), x0 = random_matrices(2, 1), np.arange(6.0)
    E, u = np.eye(6) + np.eye(6, k=1) / 2, np.cos(EVEN)
    system = tl.LTI(E @ A, E @ B, C, D, E)
    assert_close(tl.simulate(system, 3 + EVEN, u, x0), scipy.signal.lsim((A, B, C, D), u, EVEN, x0)[1], 1e-11)
    assert_close(tl.simulate(system, [3], [0], x0), (C @ x0)[None])
    for bad, message in (x0[1:], "one state of 6 entries"), (np.ones((2, 3)), "one state"), (1j * x0, "real"):
        with pytest.raises(ValueError, match=message):
            tl.simulate(system, EVEN, u, bad)


def test_a_large_discrete_model_from_a_state(no_stepping):
    n, rng = 700, np.random.default_rng(0)
    A = scipy.sparse.diags_array([0.5, 0.2, 0.25], offsets=[-1, 0, 1], shape=(n, n))
    (B, C, x0), u = rng.standard_normal((3, n)), rng.standard_normal(25)
    system, plain, t = (
        tl.LTI(A, B, C, 3, dt=0.1),
        (A.toarray(), B[:, None], C[None], 3, 1),
        np.arange(25) / 10,
    )
    assert_close(tl.simulate(system, t, u, x0), scipy.signal.dlsim(plain, u, x0=x0)[1], 1e-8)
    assert_close(tl.impulse(system, t)[:, 0], scipy.signal.dimpulse(plain, n=25)[1][0], 1e-8)
    assert_close(tl.step(system, t[:2]).ravel(), np.array([3, 3 + C @ B]), 1e-8)


def test_a_large_descriptor_model_from_a_state():
    rates, t = np.geomspace(1, 1e4, 600), UNEVEN[3:] - UNEVEN[3]
    A = scipy.sparse.diags_array(np.r_[-rates, 1, 1])
    E = scipy.sparse.block_diag([scipy.sparse.eye_array(600), np.eye(2, k=1)])
    system = tl.LTI(A, np.r_[np.ones(600), 0, -1], np.r_[np.full(600, 1 / 600), 3, 2], E=E)
    decays = np.exp(-np.outer(t, rates))
    assert_close(tl.step(system, t).ravel(), 2 + ((1 - decays) / rates).mean(1), 1e-8)
    ramp = (t[:, None] / rates - (1 - decays) / rates**2).mean(1) + 2 * t + 3
    assert_close(tl.simulate(system, t, t, np.ones(602)).ravel(), ramp + decays.mean(1), 1e-7)
    assert_close(np.r_[tl.impulse(system, [0]), tl.step(system, [0])].ravel(), np.array([1, 2]))


def test_time_zero_needs_no_compression(monkeypatch):
    monkeypatch.delattr("tlmor_jax.compression.refinable.KrylovSpace")
    A, ones = scipy.sparse.eye_array(600, k=1), np.ones(600)
    system = tl.LTI(A, ones, ones, 5, E=4 * scipy.sparse.eye_array(600))
    assert (tl.impulse(system, [0]).item(), tl.step(system, [0]).item()) == (150, 5)
    assert tl.simulate(system, [2], [1], ones).item() == 605

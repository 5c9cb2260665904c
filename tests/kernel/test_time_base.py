"""The one recursion against plain sums, and what stable means."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import random_model
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.eigen import eig
from tlmor_jax.kernel.gramians import gramians
from tlmor_jax.kernel.propagators import propagators
from tlmor_jax.kernel.time_base import TimeBase


@given(st.integers(0, 1000), st.integers(1, 70))
def test_a_discrete_gramian_is_the_plain_sum(seed, steps):
    normal, time = np.random.default_rng(seed).standard_normal, TimeBase(float(steps), 1.0)
    (A, B), (A_hat, B_hat) = ((normal((n, n)) / n**0.5, normal((n, 2))) for n in (5, 3))
    full, reduced = (
        propagators(Dense(F - np.eye(len(F)), G, G.T), time) for F, G in ((A, B), (A_hat, B_hat))
    )
    power = np.linalg.matrix_power
    expected = sum(power(A, k) @ B @ (power(A_hat, k) @ B_hat).T for k in range(steps))
    np.testing.assert_allclose(gramians(full, reduced, ["P2"])[0], expected, atol=1e-11 * abs(expected).max())


@pytest.mark.parametrize(
    ("horizon", "steps"), [(0.3, 3), (0.7, 7), (0.39, 3), (0.1, 1), (np.float32(0.7), 7), (1e5, 10**6)]
)
def test_the_horizon_is_rounded_down_but_for_rounding_error(horizon, steps):
    assert tl.h2_norm(tl.LTI(1, 1, 1, dt=0.1), horizon) ** 2 == pytest.approx(steps, rel=1e-12)


def test_a_horizon_shorter_than_a_step_is_refused():
    with pytest.raises(ValueError, match="less than one step"):
        tl.h2_norm(tl.LTI(1, 1, 1, dt=0.1), 0.05)


@pytest.mark.parametrize("stiffness", [0, 7])
@pytest.mark.parametrize("method", [tl.tl_bt, tl.tl_irka])
@pytest.mark.parametrize("horizon", [0.3, 1, 50])
def test_poles_on_the_axis_are_not_stable(stiffness, method, horizon):
    assert method(tl.LTI([[0, 1], [-stiffness, 0]], [0, 1], [1, 0]), 2, horizon).stable is False


@pytest.mark.parametrize(("pole", "stable"), [(0.0, True), (-0.99, True), (-1.0, False), (1.01, False)])
def test_stable_means_inside_the_unit_circle(pole, stable):
    assert tl.tl_bt(tl.LTI(pole, 1, 1, dt=1), 1, 10).stable is stable


def test_a_slow_pole_is_stable_on_an_infinite_horizon():
    assert tl.tl_bt(tl.LTI(np.diag([-1e-9, -1]), [1, 1], [1, 1]), 2, math.inf).stable is True


def test_traced_eigenvalues_are_lapacks(x64):
    matrices = [random_model(np.random.default_rng(seed), 5).A for seed in range(20)]
    matrices += [np.roll(np.eye(5), 1, 0), np.zeros((5, 5)), np.diag([1e-6, 1, 1, 1e3, 1e6])]
    for A, poles, X in zip(matrices, *jax.jit(jax.vmap(eig))(np.array(matrices)), strict=True):
        size = 1e-12 * abs(A).max()
        assert abs(np.linalg.eigvals(A)[:, None] - np.asarray(poles)).min(1).max() <= size
        assert abs(A @ X - X * poles).max() <= size

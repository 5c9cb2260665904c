"""Products that survive cancellation, eigenvalues in any units, and the helper for threads."""

import contextvars
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tlmor_jax.linalg.accurate import accurate_product
from tlmor_jax.linalg.scaling import eigenvalues, has_zero_eigenvalue
from tlmor_jax.runtime.threads import cores_are_taken, in_parallel

seeds = st.integers(0, 2**32)


@given(seed=seeds, size=st.integers(2, 40))
def test_a_residual_keeps_its_digits(seed, size):
    X, Y = np.random.default_rng(seed).standard_normal((2, size, size))
    X, Y = np.hstack([X[:3], X[:3] @ Y]), np.vstack([Y, -np.eye(size)])  # what is left is rounding
    exact = (np.vectorize(Fraction)(X) @ np.vectorize(Fraction)(Y)).astype(float)
    assert abs(accurate_product(X, Y) - exact).max() < 1e-9 * abs(exact).max()


@given(seed=seeds, drift=st.floats(1, 1e3))
def test_the_poles_of_a_chain_with_any_drift_in_any_units(seed, drift):
    rng, n = np.random.default_rng(seed), 40
    A = drift * np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1) / drift
    units, order = 10 ** rng.uniform(-20, 20, n), rng.permutation(n)
    poles = eigenvalues((A * units / units[:, None])[order][:, order])
    assert np.sort(poles) == pytest.approx(2 * np.cos(np.arange(n, 0, -1) * np.pi / (n + 1)) - 2, abs=1e-12)


def test_strong_links_in_a_cascade_make_no_pole_at_zero():
    A = np.eye(12, k=-1) - np.diag(1e-4 * np.arange(1, 13))
    assert not has_zero_eigenvalue(A)
    A[5, 5] = 0
    assert has_zero_eigenvalue(A)


def test_work_in_parallel_keeps_its_order_and_its_errors():
    assert in_parallel(lambda k: k * k, range(50)) == [k * k for k in range(50)]
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda k: 1 / (k - 3), range(5))


def test_no_thread_is_started_where_the_cores_are_taken(monkeypatch):
    monkeypatch.setattr("tlmor_jax.runtime.threads.start_thread", None)
    context = contextvars.copy_context()
    context.run(cores_are_taken.set, True)
    assert context.run(in_parallel, abs, [-1, -2, -3]) == [1, 2, 3]

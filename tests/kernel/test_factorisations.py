"""The traced factorisations in a batch, against what defines them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tlmor_jax.kernel import linalg

ROWS = linalg.BATCHED_ROWS + 1
batched_qr = jax.jit(jax.vmap(linalg.qr))


def assert_qr(M, Q, R):
    assert abs(Q.conj().T @ Q - np.eye(len(R))).max() < 1e-13
    assert (abs(Q @ R - M) <= 1e-13 * np.linalg.norm(M, axis=0)).all() and not np.tril(R, -1).any()


@given(st.integers(0, 1000), st.integers(0, 100), st.booleans())
def test_a_tall_q_is_orthonormal_whatever_the_columns_are(seed, decades, is_complex):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((ROWS, 6)) * 10 ** rng.uniform(-decades, decades, 6)
    M = M * np.exp(1j * rng.standard_normal(M.shape)) if is_complex else M
    repeated, triangular = M[:, [0, 0, 1, 1, 0, 2]], np.triu(M)  # the second has reflectors with τ = 0
    batch = np.array([M, repeated, triangular, M * [1, 0, 1, 0, 0, 1], 0 * M])
    with jax.enable_x64(True):
        factors = jax.device_get(batched_qr(batch))
    for case in zip(batch, *factors, strict=True):
        assert_qr(*case)


def test_a_batch_of_batches(x64):
    M = np.random.default_rng(0).standard_normal((2, 3, ROWS, 4))
    Q, R = jax.device_get(jax.vmap(batched_qr)(M))
    assert_qr(M[1, 2], Q[1, 2], R[1, 2])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_the_svd_is_never_shown_an_entry_that_is_not_finite(bad, monkeypatch, x64):
    shown, svd = [], linalg._library_svd
    monkeypatch.setattr(linalg, "_library_svd", lambda M: shown.append(M) or svd(M))
    factors = linalg.svd(jax.numpy.array([[1, bad], [0, 1]]))
    assert all(np.isnan(factor).all() for factor in factors) and np.isfinite(shown).all()

"""Traced sparse matrices stay sparse in a large model, and are made dense in a small one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse

import tlmor_jax as tl
from tests.adjoint.designs import STATES, chain, differences, plate
from tlmor_jax.runtime.jax_sparse import Pattern

ROD = -scipy.sparse.csr_array(
    differences(STATES).T @ differences(STATES) + scipy.sparse.eye_array(STATES, k=2)
)
ONES = np.ones(STATES)
ROM = tl.LTI(-1, 1, 1)


def diagonal(values):
    return sparse.BCOO((values, np.c_[: len(values), : len(values)]), shape=(len(values),) * 2)


def formats():
    rows, columns, entries = ROD, ROD.tocsc(), ROD.tocoo()
    listed = (
        np.r_[entries.data, entries.data, 9] / 2,
        np.r_[2 * list(zip(*entries.coords, strict=True)), [ROD.shape]],
    )
    return {
        "repeated and padded": lambda: sparse.BCOO(listed, shape=ROD.shape),
        "BCSR": lambda: sparse.BCSR(
            (np.r_[rows.data, 9], np.r_[rows.indices, 0], rows.indptr), shape=ROD.shape
        ),
        "CSC": lambda: sparse.CSC((columns.data, columns.indices, columns.indptr), shape=ROD.shape),
        "COO": lambda: sparse.COO((entries.data, *entries.coords), shape=ROD.shape),
        "a batch of rows": lambda: sparse.BCOO.fromdense(ROD.toarray(), n_batch=1),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", formats())
def test_every_format_stays_sparse(name):
    system = jax.jit(lambda A: tl.LTI(A, ONES, ONES))(formats()[name]())
    assert isinstance(system.A, sparse.BCOO)
    assert (tl.as_lti(system).A != ROD).nnz == 0


@pytest.mark.parametrize("design", [plate(flow=2), chain(gyroscopic=1)], ids=["LTI", "second_order"])
def test_a_traced_model_has_the_transfer_function_of_the_ordinary_one(design):
    def transfer(system):
        return system.C @ scipy.sparse.linalg.spsolve(1j * system.E - system.A, system.B)

    traced = jax.jit(design.model)(design.start)
    assert "sparse" in repr(traced)
    np.testing.assert_allclose(transfer(tl.as_lti(traced)), transfer(design.model(design.start)), rtol=1e-10)


def test_padding_stays_out_of_the_other_blocks_of_a_structure():
    K, M = formats()["repeated and padded"](), scipy.sparse.eye_array(STATES)
    A = tl.as_lti(jax.jit(lambda K: tl.second_order(M, None, K, ONES, ONES))(K)).A
    assert (scipy.sparse.block_array([[None, M], [-ROD, None]]) != A).nnz == 0


def test_constants_beside_a_traced_matrix_stay_sparse():
    shapes = jax.eval_shape(lambda B: tl.LTI(ROD, B, ONES, E=np.eye(STATES)), ONES)
    assert (shapes.A.data.shape, shapes.E.data.shape) == ((ROD.nnz,), (STATES,))


def test_a_traced_dense_matrix_makes_the_model_dense_within_the_limit():
    assert jax.eval_shape(lambda e: tl.LTI(ROD, ONES, ONES, E=jnp.diag(e)).A, ONES).shape == ROD.shape
    many = np.ones(10_001)
    with pytest.raises(
        ValueError, match="A is sparse with 10001 states, but a traced matrix beside it is dense"
    ):
        jax.eval_shape(lambda e: tl.LTI(diagonal(e), many, many, E=jnp.diag(e)), many)


@pytest.mark.slow
def test_a_small_model_has_second_derivatives():
    def squared_norm(rates):
        return tl.h2_norm(tl.LTI(diagonal(-rates), [1, 0], [1, 1]), np.inf) ** 2  # 1 / (2 rates[0])

    np.testing.assert_allclose(
        jax.hessian(squared_norm)(np.array([2.0, 3])), [[1 / 8, 0], [0, 0]], atol=1e-12
    )


NEED_DENSE_MATRICES = {
    "gramians": lambda fom: tl.gramians(fom, ROM, 1.0),
    "tl_irka": lambda fom: tl.tl_irka(fom, 1, 1.0),
    "dc_gain": lambda fom: tl.reduce(fom, 1, horizon=1.0, match="step", dc_gain=True),
    "two large models": lambda fom: tl.cost(fom, fom, 1.0),
}


@pytest.mark.parametrize("name", NEED_DENSE_MATRICES)
def test_nothing_is_made_dense_past_the_limit(name, no_compiling_ahead):
    many = np.ones(2001)
    with pytest.raises(ValueError, match="2001 states. This call would make it dense.*up to 2000"):
        jax.eval_shape(lambda a: NEED_DENSE_MATRICES[name](tl.LTI(diagonal(a), many, many)), many)


def test_below_the_limit_such_a_call_makes_the_model_dense():
    found = jax.eval_shape(lambda a: tl.gramians(tl.LTI(diagonal(a), ONES, ONES), ROM, 1.0), ONES)
    assert found.P.shape == (STATES, STATES)


def test_a_second_derivative_is_refused_while_it_is_traced():
    with pytest.raises(ValueError, match="large sparse model have first derivatives only"):
        jax.eval_shape(jax.hessian(lambda a: tl.h2_norm(tl.LTI(diagonal(a * ONES), ONES, ONES), 1.0)), -1.0)


def test_a_constant_singular_e_is_refused_while_it_is_traced():
    E = scipy.sparse.diags_array(np.arange(STATES, dtype=float))
    with pytest.raises(ValueError, match="singular E cannot be traced"):
        jax.eval_shape(lambda a: tl.LTI(diagonal(a), ONES, ONES, E=E), ONES)


def test_complex_values_are_refused():
    with pytest.raises(ValueError, match="A is complex"):
        jax.eval_shape(lambda a: tl.LTI(diagonal(a.astype(complex)), ONES, ONES), ONES)


@given(seed=st.integers(0, 2**16), listed=st.integers(0, 5000))
def test_the_entries_of_a_product_are_the_transpose_of_listing_them(seed, listed):
    rng = np.random.default_rng(seed)
    pattern = Pattern.of(rng.integers(0, 8, (listed, 2)), (7, 7))  # an index of 7 is padding
    values, (L, R) = rng.standard_normal(listed), rng.standard_normal((2, 7, 3))
    expected = (pattern.matrix(values).toarray() * (L @ R.T)).sum()
    assert values @ pattern.entries_of(L, R) == pytest.approx(expected, abs=1e-9)

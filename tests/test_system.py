"""`LTI` takes matrices as users have them, refuses bad ones by name, and never changes."""

import copy
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import tlmor_jax as tl
from tlmor_jax.models.lti import is_descriptor
from tlmor_jax.runtime.arguments import MAX_DENSE_ORDER

GOOD = {"A": [[0, 1], [-4, -1]], "B": [[0], [1]], "C": [[1, 0]], "D": [[2]], "E": [[2, 1], [0, 1]]}
STORAGE = [np.array, scipy.sparse.csr_array]


def dense(M):
    return M.toarray() if scipy.sparse.issparse(M) else M


def assert_is_good(model):
    for name, expected in GOOD.items():
        np.testing.assert_array_equal(dense(getattr(model, name)), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        jnp.array,
        scipy.sparse.coo_matrix,
        scipy.sparse.lil_array,
        scipy.sparse.dia_array,
        lambda M: np.array(M, ">i2"),
        lambda M: np.array(M, np.float32, order="F"),
        lambda M: np.array(M, complex),
        lambda M: [[Fraction(entry) for entry in row] for row in M],
    ],
)
def test_any_real_array_becomes_float64(convert):
    model = tl.LTI(**{name: convert(M) for name, M in GOOD.items()})
    assert_is_good(model)
    assert (model.order, model.inputs, model.outputs) == (2, 1, 1)


def test_flat_vectors_and_scalars():
    assert_is_good(tl.LTI(GOOD["A"], [0, 1], [1, 0], 2, GOOD["E"]))
    model = tl.LTI(-1, [1, 2], [1, 2, 3])
    assert (model.B.shape, model.C.shape) == ((1, 2), (3, 1))


@pytest.mark.parametrize("D", [None, 0, [], np.zeros((0, 0))])
def test_no_feedthrough_and_no_mass(D):
    model = tl.LTI(-np.eye(2), np.eye(2), np.ones((3, 2)), D, [])
    np.testing.assert_array_equal(model.D, np.zeros((3, 2)), strict=True)
    assert model.E is None


def test_sparse_stays_sparse_and_repeated_integer_entries_add_up():
    A = tl.LTI(scipy.sparse.coo_array((np.array([200, 200], np.uint8), ([0, 0], [0, 0]))), 1, 1).A
    assert scipy.sparse.issparse(A)
    assert A[0, 0] == 400


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("A", np.ones((2, 3)), "square"),
        ("A", np.ones((0, 0)), "at least one state"),
        ("A", [[1, 2], [3]], "rectangular"),
        ("A", "model.mat", "real numbers"),
        ("A", [[1, None], [1, 1]], "holds a NoneType"),
        ("A", scipy.sparse.linalg.aslinearoperator(np.eye(2)), "LinearOperator"),
        ("A", np.ma.masked_equal(np.eye(2), 0), "masked"),
        ("B", np.ones((1, 2)), "2 rows.*transposed"),
        ("B", np.ones((2, 0)), "empty"),
        ("B", None, "missing"),
        ("C", np.ones(3), "2 columns"),
        ("D", np.ones((2, 2)), "outputs, inputs"),
        ("E", np.eye(3), "shape of A"),
    ],
)
def test_bad_matrices_are_named(name, value, cause):
    with pytest.raises(ValueError, match=f"^{name} .*{cause}"):
        tl.LTI(**GOOD | {name: value})


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("name", GOOD)
def test_bad_entries_are_named(name, store):
    for entry, cause in [(np.nan, "NaN"), (np.inf, "Inf"), (1j, "complex")]:
        with pytest.raises(ValueError, match=f"^{name} .*{cause}"):
            tl.LTI(**GOOD | {name: store(np.add(GOOD[name], entry))})


def with_E(E):
    return tl.LTI(scipy.sparse.eye_array(E.shape[0]), np.ones(E.shape[0]), np.ones(E.shape[0]), E=E)


_factor = np.random.default_rng(0).standard_normal((30, 29))


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("E", [np.zeros((2, 2)), np.diag([1, 0]), np.ones((2, 2)), _factor @ _factor.T])
def test_a_singular_E_is_recognised(E, store):
    assert is_descriptor(with_E(store(E)))


def test_a_large_singular_E_with_no_zero_row_is_recognised():
    weights = np.random.default_rng(0).uniform(1, 2, 49_999)
    degrees = np.r_[weights, 0] + np.r_[0, weights]
    assert is_descriptor(with_E(scipy.sparse.diags_array([-weights, degrees, -weights], offsets=[-1, 0, 1])))


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("E", [np.diag([1, 1e-30]), [[0, 1e-20], [1, 0]], [[1e-20, 2e-20], [3, 4]]])
def test_a_badly_scaled_E_is_not_singular(E, store):
    assert not is_descriptor(with_E(store(E)))


def test_a_dense_model_past_the_limit_is_refused_with_the_way_out():
    order = MAX_DENSE_ORDER + 1
    with pytest.raises(ValueError, match="A is a dense matrix of order 10001.*Pass it sparse"):
        tl.LTI(np.broadcast_to(1.0, (order, order)), np.ones(order), np.ones(order))


@pytest.mark.parametrize("store", STORAGE)
def test_the_model_owns_its_matrices(store):
    given = {name: store(np.array(M, float)) for name, M in GOOD.items()}
    model = tl.LTI(**given)
    for M in given.values():
        M *= 2
    assert_is_good(model)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_the_model_and_its_copies_are_immutable(store, clone):
    original = tl.LTI(**{name: store(M) for name, M in GOOD.items()})
    for model in (original, clone(original)):
        with pytest.raises(AttributeError, match="immutable"):
            model.A = np.eye(2)
        with pytest.raises(AttributeError, match="immutable"):
            del model.A
        for name in GOOD:
            with pytest.raises(ValueError, match="read-only"):
                getattr(model, name)[0, -1] = 7
        assert_is_good(model)


def test_it_is_a_pytree_with_named_leaves():
    paths, structure = jax.tree.flatten_with_path(tl.LTI(**GOOD))
    assert [jax.tree_util.keystr(path) for path, _ in paths] == [".A", ".B", ".C", ".D", ".E"]
    assert_is_good(structure.unflatten(leaf for _, leaf in paths))
    assert repr(jax.tree.map(np.ndim, tl.LTI(1, 1, 1))) == "LTI(A=2, B=2, C=2)"


def test_a_model_from_a_tree_map_is_checked_when_it_is_used():
    with pytest.raises(ValueError, match="system: A has NaN"):
        tl.h2_norm(jax.tree.map(lambda M: M * np.nan, tl.LTI(**GOOD)), 1.0)

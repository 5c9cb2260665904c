import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.io.models import dense

FORMS = [np.asarray, scipy.sparse.csr_array]
MASS = np.diag([1.0, 2, 3])
FREE = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]]) / 3
HELD = FREE + np.diag([1.0, 0, 0])
STIFFNESS = {
    "held": HELD,
    "free": FREE,
    "none": 0 * FREE,
    "buckled": FREE - 0.3 * MASS,
    "follower": np.triu(HELD),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", STIFFNESS)
@given(seed=st.integers(0, 1000))
def test_the_transfer_function(form, kind, seed):
    rng, K, s = np.random.default_rng(seed), STIFFNESS[kind], 0.2 + 1j
    D, B, C, Cv = (rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (1, 3), (1, 3)))
    system = tl.second_order(MASS, D, form(K), B, C, Cv)
    response = system.C @ np.linalg.solve(dense(s * system.E - system.A), system.B) + system.D
    np.testing.assert_allclose(
        response, (C + s * Cv) @ np.linalg.solve(s * s * MASS + s * D + K, B), rtol=1e-9
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_held_structure_is_dissipative(form):
    system = tl.second_order(form(MASS), 0.1 * FREE, HELD, [1, 0, 0], [0, 0, 1])
    A, E = dense(system.A), dense(system.E)
    assert (E == E.T).all() and np.linalg.eigvalsh(E).min() > 0
    assert np.linalg.eigvalsh(A + A.T).max() < 1e-15


@pytest.mark.parametrize("form", FORMS)
def test_a_free_structure_has_a_well_conditioned_definite_e(form):
    spectrum = np.linalg.eigvalsh(dense(tl.second_order(MASS, None, form(FREE), [1, 0, 0], [0, 0, 1]).E))
    assert spectrum[0] > 1e-6 * spectrum[-1]


def test_sparse_stays_sparse():
    n = 100_000
    K = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    system = tl.second_order(scipy.sparse.eye_array(n), 0, K, np.ones(n), None, np.ones(n))
    assert (system.order, system.A.nnz, system.E.nnz) == (2 * n, 2 * K.nnz, K.nnz + n)
    assert not system.C[0, :n].any()


def test_a_gradient_in_the_stiffness():
    def static_gain(k):
        system = tl.second_order(2.0, 0.1, k, 1, 1)
        return -(system.C @ jax.numpy.linalg.solve(system.A, system.B))[0, 0]

    with jax.enable_x64():
        assert jax.jit(jax.grad(static_gain))(4.0) == pytest.approx(-1 / 16)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"M": np.ones((3, 2))}, "M must be a square"),
        ({"K": np.eye(2)}, "K must have the shape of M"),
        ({"K": HELD * np.nan}, "K has NaN"),
        ({"D": 0.5}, "D, the damping, must have the shape of M"),
        ({"B": [1, 0]}, "B must have 3 rows"),
        ({"C": None}, "needs C, Cv or both"),
        ({"Cv": np.ones((2, 3))}, "Cv must have the shape of C"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        tl.second_order(**{"M": MASS, "D": None, "K": HELD, "B": [1, 0, 0], "C": [0, 0, 1]} | change)

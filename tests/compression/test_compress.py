"""`compress` gives a small model with the same response, which knows where it is valid."""

import copy
import math
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, HARD, ROM, modal_cost, rod
from tests.oracles import relative_error

HEAT = tl.examples.heat()
pytestmark = pytest.mark.filterwarnings("error::tlmor_jax.ConvergenceWarning")


@pytest.fixture(scope="module")
def small():
    return tl.compress(HEAT, 1.0, tol=1e-4)


@pytest.mark.parametrize(("horizon", "tol"), [(1.0, 1e-4), (1.0, 1e-9), (math.inf, 1e-6)])
def test_the_error_is_below_tol_up_to_twice_the_horizon(horizon, tol):
    model = tl.compress(HEAT, horizon, tol)
    assert model.order < 25
    assert model.horizon == horizon
    errors = [relative_error(HEAT, model, T) for T in {horizon, 2 * horizon}]
    assert max(errors) <= tol
    assert_close(model.error, max(errors), 0.02)


@pytest.mark.parametrize("family", ["integrators", "undamped", "unstable", "scaled states", "jordan blocks"])
def test_hard_models_keep_their_response(family):
    fom, _, horizon = HARD[family]
    assert relative_error(fom, tl.compress(fom, horizon), horizon) < 1e-8


def test_a_large_sparse_model_with_E_and_D():
    plain, modes = rod(700)
    E = scipy.sparse.diags_array(np.linspace(1, 5, 700))
    model = tl.compress(tl.LTI(E @ plain.A, E @ plain.B, plain.C, np.ones((3, 2)), E), 1.0, tol=1e-4)
    assert model.order < 60
    assert model.E is None
    assert (model.D == 1).all()
    assert modal_cost(modes, model, 1.0) < 1e-8 * modal_cost(modes, tl.LTI(ROM.A, ROM.B, 0 * ROM.C), 1.0)


def test_hidden_states_are_dropped():
    hidden = tl.LTI(np.diag(-np.arange(1.0, 21)), np.arange(20) < 2, np.ones(20))
    assert tl.compress(hidden, 1.0).order == 2


def test_a_longer_horizon_is_refused(small):
    for function, *others in [(tl.h2_norm,), (tl.compress,), (tl.cost, tl.LTI(-1, 1, 1))]:
        with pytest.raises(ValueError, match="compressed for horizons up to 1"):
            function(small, *others, 2.0)


def test_a_longer_traced_horizon_costs_inf():
    model = tl.compress(FOM, 1.0)
    with jax.enable_x64(True):
        cost = jax.jit(lambda horizon: tl.cost(model, ROM, horizon))
        assert_close(cost(1.0), tl.h2_error(FOM, ROM, 1.0) ** 2, 1e-8)
        assert cost(1.5) == math.inf


def test_an_error_below_that_of_the_compression_comes_with_a_warning(small):
    with pytest.warns(tl.ConvergenceWarning, match="fom was compressed too coarsely"):
        tl.h2_error(small, HEAT, 1.0)


def test_as_rom_it_is_a_model_like_any_other(small):
    assert_close(tl.h2_error(HEAT, small, 3.0, relative=True), relative_error(HEAT, small, 3.0), 1e-6)
    moved = jax.tree.map(lambda M, dM: M - 0 * dM, small, tl.wilson_gradients(HEAT, small, 1.0))
    assert jax.tree.structure(moved) == jax.tree.structure(small)
    assert_close(tl.h2_norm(moved, 1.0), tl.h2_norm(small, 1.0), 1e-10)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_keep_the_horizon_and_the_error(small, clone):
    other = clone(small)
    assert (other.horizon, other.error) == (small.horizon, small.error)
    assert all(map(np.array_equal, jax.tree.leaves(other), jax.tree.leaves(small)))


@pytest.mark.parametrize("tol", [0, -1, math.nan, math.inf, "tight"])
def test_bad_tolerances(tol):
    with pytest.raises(ValueError, match="tol must be"):
        tl.compress(FOM, 1.0, tol)

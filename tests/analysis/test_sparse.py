"""Sparse models are measured as their dense equals are."""

import math

import jax
import pytest
import scipy.sparse

import tlmor_jax as tl
from tests.analysis.compiled import assert_close, autodiff
from tests.analysis.families import FOM, ROM, modal_cost, rod, with_mass

LARGE, MODES = rod(700)


@pytest.mark.parametrize("horizon", [1.0, math.inf])
def test_measures_of_a_large_model(horizon):
    silent = tl.LTI(ROM.A, ROM.B, 0 * ROM.C)
    assert_close(tl.h2_norm(LARGE, horizon) ** 2, modal_cost(MODES, silent, horizon), 1e-9)
    assert_close(tl.h2_error(LARGE, ROM, horizon) ** 2, modal_cost(MODES, ROM, horizon), 1e-5)


def test_jit_and_grad_with_a_large_model(x64):
    value, gradient = jax.jit(jax.value_and_grad(lambda fom, rom: tl.cost(fom, rom, 1.0), 1))(LARGE, ROM)
    assert_close(value, modal_cost(MODES, ROM, 1.0), 1e-9)
    assert_close(gradient, tl.wilson_gradients(LARGE, ROM, 1.0), 1e-5)


def test_a_small_model_takes_a_traced_horizon(x64):
    dense = with_mass(FOM)
    sparse = tl.LTI(scipy.sparse.csr_array(dense.A), dense.B, dense.C, E=scipy.sparse.coo_array(dense.E))
    assert_close(jax.jit(tl.cost)(sparse, ROM, 1.0), autodiff(FOM, ROM, 1.0)[0], 1e-12)


def test_what_would_need_dense_matrices_is_refused(x64):
    huge, _ = rod(20_000)
    with pytest.raises(ValueError, match="traced horizon needs dense.*compress"):
        jax.jit(tl.cost)(LARGE, ROM, 1.0)
    with pytest.raises(ValueError, match="Gramians need dense.*compress"):
        tl.gramians(huge, ROM, 1.0)


def test_grad_in_a_sparse_model_is_refused(x64):
    with pytest.raises(TypeError, match="grad requires real"):
        jax.grad(lambda fom: tl.cost(fom, ROM, 1.0))(LARGE)

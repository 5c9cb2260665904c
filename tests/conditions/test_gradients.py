"""Wilson gradients agree with autodiff, finite differences and the paper's Kronecker forms."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.analysis.compiled import assert_close, autodiff
from tests.analysis.families import FOM, ROM, with_mass
from tests.conditions.kronecker import diagonal_form, differences
from tests.oracles import error_and_norm, random_model


@given(seed=st.integers(0, 2**32), horizon=st.floats(0.01, 100) | st.just(math.inf))
def test_autodiff_agrees(seed, horizon):
    rng = np.random.default_rng(seed)
    fom, rom = random_model(rng, 5, 2, 3), random_model(rng, 3, 2, 3)
    found, expected = tl.wilson_gradients(fom, rom, horizon), autodiff(fom, rom, horizon)[2]
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_close(found, expected, 1e-11)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (3, 2)])
def test_finite_differences_agree_in_every_entry_of_a_model_with_E(inputs, outputs):
    rng = np.random.default_rng(3)
    fom, rom = random_model(rng, 4, inputs, outputs), with_mass(random_model(rng, 2, inputs, outputs))
    leaves, structure = jax.tree.flatten(rom)
    leaves = [leaf.copy() for leaf in leaves]
    expected = [np.zeros_like(leaf) for leaf in leaves]
    for leaf, gradient in zip(leaves, expected, strict=True):
        for index in np.ndindex(leaf.shape):
            for step in (1e-5, -1e-5):
                leaf[index] += step
                gradient[index] += error_and_norm(fom, structure.unflatten(leaves), 0.7)[0] ** 2 / (2 * step)
                leaf[index] -= step
    assert_close(tl.wilson_gradients(fom, rom, 0.7), expected, 1e-7)


def test_the_kronecker_forms_are_the_gradient_in_the_diagonal_form():
    (form, S), gradient = diagonal_form(ROM), tl.wilson_gradients(FOM, ROM, 0.7)
    c, b, poles = differences(FOM, ROM, form, 0.7)
    assert_close(S @ gradient.C.T, 2 * c, 1e-11)
    assert_close(np.linalg.solve(S.T, gradient.B), 2 * b, 1e-11)
    # The third Kronecker form leaves the minus sign of the infinite Gramians off both of its sides.
    assert_close(np.linalg.solve(S.T, gradient.A @ S.T).diagonal(), -2 * poles, 1e-11)


def test_the_gradient_has_the_leaves_of_rom():
    fom, rom = (tl.LTI(model.A, model.B, model.C, np.ones((3, 2))) for model in (FOM, ROM))
    gradient = tl.wilson_gradients(fom, rom, 1.0)
    stepped = jax.tree.map(lambda M, dM: M - 1e-3 * dM, rom, gradient)
    assert tl.h2_error(fom, stepped, 1.0) < tl.h2_error(fom, rom, 1.0)

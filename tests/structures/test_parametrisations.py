"""Each structure holds for any parameters, and its starts and its objections are right, with no search."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.samples import curves
from tests.structures.checks import assert_structure, chain, in_any_basis, is_semidefinite, rod
from tlmor_jax.kernel.criterion import IMPULSE, STEP
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.structures.interface import Free
from tlmor_jax.structures.passive import Passive
from tlmor_jax.structures.rc import RC
from tlmor_jax.structures.rc_terms import best_terms
from tlmor_jax.structures.second_order import SecondOrder

UNIT = TimeBase(1.0)


def structures(criterion, decay, D):
    root = np.diag(D.diagonal() ** 0.5)
    return (
        Passive(criterion, decay, D, root),
        SecondOrder(criterion, decay, D, True),
        RC(criterion, decay + 1e-6, D, 1e12),
    )


@given(st.integers(0, 1000), st.lists(st.booleans(), min_size=2, max_size=2))
def test_any_series_resistors_are_semidefinite_and_only_at_their_ports(seed, has_resistor):
    rng, has_resistor = np.random.default_rng(seed), np.array(has_resistor)
    structure = RC(STEP, 1e-6, np.zeros((2, 2)), 1e12, np.diag(1.0 * has_resistor))
    like = next(structure.starts(*free_and_response(rod(4, (0, 2)), STEP), rng))
    _, D = structure.model({name: rng.normal(size=x.shape) for name, x in like.items()})
    assert is_semidefinite(D) and (D.any(axis=1) == has_resistor).all()


def free_and_response(model, criterion):
    dense = Dense(model.A, model.B, model.C)
    return Free(dense, model.D), DenseResponse.of(criterion.response_model(dense, model.D), UNIT)


@given(st.integers(0, 1000), st.sampled_from([IMPULSE, STEP]), st.sampled_from([0.0, 2.0]))
def test_any_parameters_have_the_structure_and_the_margin(seed, criterion, decay):
    rng, D = np.random.default_rng(seed), np.array([[2.0, 1], [-1, 0]])
    free, response = free_and_response(rod(4, (0, 2)), criterion)
    for structure in structures(criterion, decay, D):
        like = next(structure.starts(free, response, rng))
        model, own_D = structure.model({name: 3 * rng.normal(size=x.shape) for name, x in like.items()})
        whole_D = D if own_D is None else own_D
        assert_structure(structure.name, model, whole_D, structure.matrices(model, whole_D))
        assert np.linalg.eigvals(model.A).real.max() <= -decay + 1e-10


@pytest.mark.parametrize("criterion", [IMPULSE, STEP])
def test_a_model_that_has_the_structure_in_another_basis_is_its_own_start(criterion):
    passive, _, rc = structures(criterion, 0.0, np.zeros((1, 1)))
    for structure, model in (passive, chain(3)), (rc, rod(5)):
        free, response = free_and_response(in_any_basis(model), criterion)
        assert (
            structure.error(next(structure.starts(free, response, np.random.default_rng(0))), response) < 1e-3
        )


@pytest.mark.parametrize("criterion", [IMPULSE, STEP])
def test_objections(criterion):
    negative, growing = (type(m := rod(5))(a * m.A, m.B, c * m.C) for a, c in [(1, -1), (-0.3, 1)])
    fast = type(m := chain(3))(10 * m.A, m.B, m.C)
    lacks = {
        rod(5): [False] * 3,
        fast: [False, False, True],
        negative: [True, False, True],
        growing: [True] * 3,
    }
    for model, expected in lacks.items():
        free, response = free_and_response(model, criterion)
        found = [each.objection(response, free) for each in structures(criterion, 0.0, model.D)]
        assert [objection is not None for objection in found] == expected


@pytest.mark.parametrize("criterion", [IMPULSE, STEP])
def test_the_convex_problem_finds_the_terms_of_two_ports_behind_resistors(criterion):
    rates, B, times = np.array([1.0, 100]), np.array([[1.0, 2], [3, -1]]), np.geomspace(1e-3, 1, 40)
    D = np.array([[2.0, 1], [1, 1]])
    values = curves.curve(times, criterion.name, -rates, np.einsum("ki,kj->kij", B, B))
    response = SampledResponse(times, np.ones(40), values + D * (criterion is STEP), UNIT)
    found, rows = best_terms(response, criterion, 10.0 ** np.arange(-1, 4), D)
    for rate, b in zip(rates, B, strict=True):
        np.testing.assert_allclose(rows[found == rate].T @ rows[found == rate], np.outer(b, b), atol=0.05)


def test_a_start_without_cv_has_the_sign_of_the_response():
    model = Dense(np.diag([-6.0, -1e-3]), np.ones((2, 1)), np.array([[3.0, -0.1]]))  # it ends below zero
    response = DenseResponse.of(STEP.response_model(model), UNIT)
    structure = SecondOrder(STEP, 0.0, np.zeros((1, 1)), False)
    start = next(structure.starts(Free(model, structure.D), response, np.random.default_rng(0)))
    assert (start["Cp"] @ start["B"]).item() > 0


def test_starts_near_a_double_pole_are_of_a_sane_size():
    model = Dense(np.array([[-1.0, 1], [0, -1]]), np.eye(2, 1, -1), np.eye(1, 2))
    response, rng = DenseResponse.of(model, UNIT), np.random.default_rng(0)
    for structure in structures(IMPULSE, 0.0, np.zeros((1, 1))):
        for start in itertools.islice(structure.starts(Free(model, structure.D), response, rng), 3):
            assert structure.error(start, response) < 1e3

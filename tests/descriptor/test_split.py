"""The polynomial and the finite part, against closed forms, and the models that cannot be split."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.descriptor.models import FAMILIES, as_dense, diagonal, hidden, rod, transfer
from tests.oracles import random_model
from tlmor_jax.models.descriptor import (
    finite_order,
    finite_part,
    polynomial_part,
    with_polynomial,
    with_ports,
)

POINT = 0.7 + 1.3j


def assert_split(system, proper, polynomial):
    assert finite_order(system) == proper.order
    np.testing.assert_allclose(polynomial_part(system), polynomial, atol=1e-9)
    expected = transfer(proper, POINT) + polynomial[0]
    np.testing.assert_allclose(transfer(finite_part(system), POINT), expected, atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_parts_have_their_closed_forms(name):
    assert_split(*FAMILIES[name](16))


@given(
    st.integers(0, 10**6), st.lists(st.integers(1, 3), min_size=1, max_size=4), st.sampled_from([1, 2, 99])
)
def test_rotations_hide_nothing(seed, chains, block):
    assert_split(*hidden(random_model(np.random.default_rng(seed), 5, 2, 3), chains, block, seed))


@pytest.mark.parametrize("name", ["index 1", "massless nodes", "rigid bar", "Stokes flow"])
def test_the_units_do_not_matter(name):
    system, proper, polynomial = FAMILIES[name](16)
    rows, columns = 10 ** np.random.default_rng(0).uniform(-6, 6, (2, system.order))
    A, E = (diagonal(rows) @ M @ diagonal(columns) for M in (system.A, system.E))
    assert_split(tl.LTI(A, rows[:, None] * system.B, system.C * columns, E=E), proper, polynomial)


@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_rotations_may_hide_poles_at_zero(order, dt):
    unit = np.eye(order)
    for seed in range(3):
        assert_split(*hidden(tl.LTI(np.eye(order, k=-1), unit[0], unit[-1], dt=dt), [3, 1], 99, seed))


def test_many_hidden_equations_are_found_among_coupled_ones():
    system, _, polynomial = hidden(rod(300), [1] * 300, block=2)
    assert finite_order(system) == 300
    np.testing.assert_allclose(polynomial_part(system), polynomial, atol=1e-9)


def test_a_model_may_have_no_finite_pole():
    system = tl.LTI(np.eye(2), [0, -1], [3, 2], E=[[0, 1], [0, 0]])
    assert finite_order(system) == 0
    assert np.ravel(polynomial_part(system)).tolist() == [2, 3]
    assert tl.h2_norm(system, 1.0) == 0


def test_other_ports_share_the_split_but_not_the_polynomial(monkeypatch):
    system, proper, polynomial = FAMILIES["index 2"](8)
    assert_split(system, proper, polynomial)
    monkeypatch.delattr("tlmor_jax.models.descriptor.parts.expand")
    other = with_ports(system, 2 * system.B, system.C)
    assert_split(other, tl.LTI(proper.A, 2 * proper.B, proper.C), 2 * np.array(polynomial))


@pytest.mark.parametrize(("ranks", "states"), [((1, 0), 2), ((2, 0), 4), ((0, 1), 3), ((3, 3), 9)])
def test_a_polynomial_gets_as_few_states_as_it_needs(ranks, states):
    rng = np.random.default_rng(0)
    proper = random_model(rng, 4, 3, 3)
    polynomial = [rng.standard_normal((3, rank)) @ rng.standard_normal((rank, 3)) for rank in (3, *ranks)]
    system = with_polynomial(proper.A, proper.B, proper.C, polynomial)
    assert system.order == 4 + states
    expected = transfer(proper, POINT) + sum(D * POINT**k for k, D in enumerate(polynomial))
    np.testing.assert_allclose(transfer(system, POINT), expected, atol=1e-12)


def repeated_constraint():
    system = tl.examples.flow(6)
    unit = scipy.sparse.eye_array(system.order, format="csr")
    twice = scipy.sparse.vstack([unit, unit[[-1]]])
    return tl.LTI(
        twice @ system.A @ twice.T, twice @ system.B, system.C @ twice.T, E=twice @ system.E @ twice.T
    )


def stiff(slowest, fastest, chains):
    proper = tl.LTI(diagonal(-np.geomspace(slowest, fastest, 12)), rod(12).B, rod(12).C)
    return hidden(proper, chains, block=99).system


def nearly_algebraic():
    E = [[1, 1, 0], [1, 1 + 1e-12, 0], [0, 0, 0]]
    return tl.LTI(-np.eye(3), np.ones(3), np.ones(3), E=E)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tl.LTI(np.diag([-1.0, 0]), [1, 1], [1, 1], E=np.diag([1.0, 0])), "singular for every s"),
        (repeated_constraint, "singular for every s"),
        (lambda: as_dense(repeated_constraint()), "singular for every s"),
        (lambda: hidden(rod(4), [4], block=1).system, "index above 3"),
        (lambda: hidden(rod(4), [4], block=99).system, "index above 3"),
        (lambda: hidden(rod(4), [12], block=1).system, "index above 3"),
        (nearly_algebraic, "in doubt"),
        (lambda: stiff(1, 1e8, [2, 1]), "in doubt.* stiff model"),
        (lambda: stiff(1e8, 1e9, [3, 2]), "in doubt.* stiff model"),
        (lambda: stiff(1e10, 1e12, [2, 1]), "in doubt.* stiff model"),
    ],
)
def test_what_cannot_be_split_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        tl.h2_norm(build(), 1.0)

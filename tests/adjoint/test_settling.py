"""The linearisation of a large model against SciPy's Fréchet derivative, and the checks that it must pass.

The small model is differentiated by SciPy too, so these tests compile nothing.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import tlmor_jax as tl
from tests.adjoint.designs import MASSES, STATES, chain, differences, exact_gradient, plate, unit
from tlmor_jax.compression.adjoint import settling, states
from tlmor_jax.compression.adjoint.linearisation import Entries, Linearisation, Patterns
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg import resolvent
from tlmor_jax.linalg.shelf import shelf_in_use
from tlmor_jax.runtime.jax_sparse import Pattern
from tlmor_jax.runtime.settings import numerics

ALL = Entries(True, True, True, True)


def band(order):
    """The places near the diagonal, and near those of the four blocks of a structure. Many hold zeros."""
    gaps = abs(np.subtract.outer(range(order), range(order))) % MASSES
    return Pattern.of(np.argwhere((gaps < 2) | (gaps == 23)), (order, order))


def gradient_of(system, time):
    """The settled gradient of the first output of h(time), in the `band` of A and E, and in B and C."""
    patterns = Patterns(*2 * [band(system.order)])

    def derivative(linearisation, order):
        A, B, C = linearisation.model(order)
        flow, in_A = scipy.linalg.expm_frechet(time * A.T, time * np.outer(C[0], B[:, 0]))
        in_model = Dense(in_A, flow @ C[0, :, None], np.outer(unit(len(C), 0), flow.T @ B))
        return linearisation.gradient(in_model, patterns, ALL)

    def distance(first, second):
        return max(abs(a - b).max() / (abs(b).max() or 1) for a, b in zip(first, second, strict=True))

    with numerics():
        return settling.settled_derivative(system, time, IMPULSE, 2.0, derivative, distance)


def assert_exact(system, time):
    in_A, in_E, in_B, in_C = exact_gradient(system, time, 0)
    _, rows, columns, _ = band(system.order)
    expected = in_A[rows, columns], in_E[rows, columns], in_B, in_C
    for found, exact in zip(gradient_of(system, time), expected, strict=True):
        assert abs(found - exact).max() <= 1e-5 * abs(exact).max()


def built(design):
    return design.model(design.start)


def cut_rod():
    """A rod in two pieces, with the input on one and the output on the other. Its response is zero."""
    G = differences(STATES)
    A = -G.T @ scipy.sparse.diags_array(1.0 * (np.arange(STATES + 1) != 200)) @ G
    return tl.LTI(A, unit(STATES, 195), unit(STATES, 203))


def with_momenta():
    """A structure whose states are its positions and its momenta, with no E."""
    system = built(chain(velocities=True))
    inverse = scipy.sparse.diags_array(1 / system.E.diagonal()[MASSES:])
    K, D = -system.A[MASSES:, :MASSES], -system.A[MASSES:, MASSES:]
    A = scipy.sparse.block_array([[None, inverse], [-K, -D @ inverse]])
    return tl.LTI(A, system.B, system.C + np.roll(system.C, MASSES))


def with_no_sensor():
    system = built(plate())
    return tl.LTI(system.A, system.B, 0 * system.C, E=system.E)


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "time"),
    [
        pytest.param(lambda: built(plate(flow=5)), 0.3, id="unsymmetric"),
        pytest.param(with_momenta, 5.0, id="momenta", marks=slow),
        pytest.param(lambda: built(plate()), 0.3, id="symmetric", marks=slow),
        pytest.param(lambda: built(plate(flow=5, growth=20)), 0.3, id="unstable", marks=slow),
        pytest.param(lambda: built(chain()), 5.0, id="structure", marks=slow),
        pytest.param(lambda: built(chain(gyroscopic=1)), 5.0, id="gyroscopic", marks=slow),
        pytest.param(cut_rod, 10.0, id="zero response", marks=slow),
        pytest.param(with_no_sensor, 0.3, id="no sensor", marks=slow),
    ],
)
def test_the_gradient_in_every_entry(model, time):
    assert_exact(model(), time)


@slow
def test_a_space_that_is_too_poor_for_the_derivative_grows(monkeypatch):
    monkeypatch.setattr(states, "FIRST_TOLERANCE", 0.5)
    monkeypatch.setattr(settling, "FIRST_TRUNCATION", 0.01)
    assert_exact(built(plate()), 0.3)


@slow
def test_a_model_that_cannot_be_projected_is_its_own_linearisation(monkeypatch):
    monkeypatch.setattr(settling, "MAX_VECTORS", 10)
    assert_exact(built(plate(flow=5)), 0.3)


@pytest.mark.parametrize("dt", [None, 1.0])
def test_the_tangent_is_the_transpose_of_the_gradient(dt):
    rng = np.random.default_rng(0)
    sides = [Dense(*map(rng.standard_normal, [(k, k), (k, ports), (9, k)])) for k, ports in ((3, 1), (4, 2))]
    linearisation = Linearisation.of_projections(*sides, rng.standard_normal((2, 9)), TimeBase(5.0, dt))
    patterns = Patterns(*(Pattern.of(rng.integers(0, 9, (20, 2)), (9, 9)) for _ in range(2)))
    change = Entries(*map(rng.standard_normal, [20, 20, (9, 1), (2, 9)]))
    in_model = Dense(*(rng.standard_normal(M.shape) for M in linearisation.model(10)))
    forward = sum(map(np.vdot, linearisation.tangent(change, patterns, 10), in_model))
    assert forward == pytest.approx(
        sum(map(np.vdot, linearisation.gradient(in_model, patterns, ALL), change))
    )


def settled(system, distance=lambda *_: 0.0):
    with numerics():
        return settling.settled_derivative(system, 0.3, IMPULSE, 2.0, lambda found, _: found, distance)


def test_a_derivative_that_keeps_changing_is_refused():
    with pytest.raises(ValueError, match="does not settle.*still changes by 1e-03"):
        settled(built(plate()), lambda *_: 1e-3)


def test_an_error_that_all_projections_share_shows_against_direct_solves(monkeypatch):
    lifted = states._FirstOrderStates.lifted
    monkeypatch.setattr(states._FirstOrderStates, "lifted", lambda *given: 1.001 * lifted(*given))
    with pytest.raises(ValueError, match="differ from direct solves by 2e-03"):
        settled(built(plate()))


def test_a_space_with_no_room_to_grow_does_not_count_as_settled(monkeypatch):
    monkeypatch.setattr("tlmor_jax.compression.krylov.basis.MAX_DIMENSION", 8)
    monkeypatch.setattr(settling, "MAX_DENSIFIED_ORDER", 100)
    with pytest.raises(ValueError, match="no room for more"):
        settled(built(plate()))


def test_too_many_ports_are_refused_before_any_factorisation(monkeypatch):
    monkeypatch.setattr(resolvent, "factorise", None)
    G = differences(3000)
    with pytest.raises(ValueError, match="201 inputs and outputs"):
        settled(tl.LTI(-G.T @ G, unit(3000, 0), np.eye(200, 3000)))


@slow
def test_thousands_of_modes_are_refused_by_name():
    G = differences(3000)
    undamped = tl.second_order(
        1e-8 * scipy.sparse.eye_array(3000), None, G.T @ G, unit(3000, 9), None, unit(3000, 9)
    )
    with pytest.raises(ValueError, match="too many lightly damped modes"):
        settled(undamped)


@pytest.mark.parametrize("flow", [0, 5])
def test_the_derivative_reuses_the_factors_of_the_value(monkeypatch, flow):
    matrices, factorise = [], resolvent.factorise
    monkeypatch.setattr(resolvent, "factorise", lambda M, *rest: matrices.append(M) or factorise(M, *rest))
    system = built(plate(flow))
    token = shelf_in_use.set({})
    try:
        tl.h2_norm(system, 0.3)
        of_value = [M for M in matrices if M.dtype == float]
        matrices.clear()
        settled(system)
    finally:
        shelf_in_use.reset(token)
    assert len([M for M in matrices if M.dtype == float]) < len(of_value)
    assert not any((old != M).nnz == 0 or (old != M.T).nnz == 0 for M in matrices for old in of_value)

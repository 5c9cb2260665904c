"""The modal form of a model, against SciPy's exponential and the dense kernel."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tlmor_jax.compression.krylov.basis import KrylovBasis
from tlmor_jax.compression.modal.counting import MAX_RESONANT_STATES, resonant_states
from tlmor_jax.compression.modal.modal_form import modal_form
from tlmor_jax.compression.response_of import Route, response_of
from tlmor_jax.kernel.criterion import IMPULSE, as_criterion
from tlmor_jax.kernel.dense import Dense, behind_integrators
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import refined_for
from tlmor_jax.responses.modal.strongest import strongest
from tlmor_jax.responses.modal.terms import NoModalForm, real_model
from tlmor_jax.runtime.settings import numerics

N, HORIZON = 40, 30.0
TIME = TimeBase(HORIZON)


@pytest.fixture(autouse=True)
def one_blas_thread():
    with numerics():
        yield


def chain(n=N, free=False, seed=0):
    """M, K, B and C of unequal masses and springs, with two inputs and three outputs."""
    rng = np.random.default_rng(seed)
    stretch = scipy.sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(n, n)).tocsr()[int(free) :]
    K = stretch.T @ scipy.sparse.diags_array(rng.uniform(1, 2, n - free)) @ stretch
    M = scipy.sparse.diags_array(rng.uniform(1, 2, n))
    return M, K, rng.standard_normal((n, 2)), rng.standard_normal((3, n))


def dampers(places, size, n=N):
    return scipy.sparse.diags_array(size * np.isin(np.arange(n), places))


def structure(damping, free=False, seed=0):
    M, K, B, C = chain(free=free, seed=seed)
    return tl.second_order(M + 0.05 * K, damping(M + 0.05 * K, K), K, B, C, Cv=C[::-1])


def first_order():
    M, K, B, C = chain()
    M, K, D = M.toarray(), K.toarray(), dampers([5], 0.3).toarray()
    A = np.block([[0 * M, np.eye(N)], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    return tl.LTI(A, np.vstack([0 * B, B]), np.hstack([C, 0 * C]))


def in_blocks(frequencies, ratio=1e-3):
    rng, n = np.random.default_rng(0), 2 * len(frequencies)
    A = scipy.sparse.block_diag([[[0, 1], [-w * w, -2 * ratio * w]] for w in frequencies], format="csc")
    return tl.LTI(A, rng.standard_normal((n, 2)), rng.standard_normal((3, n)))


def gyroscopic(M, K):
    return scipy.sparse.diags_array([0.1, -0.1], offsets=[1, -1], shape=M.shape)


def sampled():
    A, B, C = dense_form(first_order())
    return tl.LTI(scipy.linalg.expm(0.5 * A), B, C, dt=0.5)


MODELS = {
    "undamped": lambda: structure(lambda M, K: None),
    "Rayleigh, into overdamping": lambda: structure(lambda M, K: 0.01 * M + 1.5 * K),
    "dampers": lambda: structure(lambda M, K: 0.01 * K + dampers([3, 17, 30], 0.4)),
    "stiff dampers": lambda: structure(lambda M, K: dampers([3, 17], 200.0)),
    "dampers everywhere": lambda: structure(lambda M, K: scipy.sparse.diags_array(np.linspace(0, 0.1, N))),
    "rigid body": lambda: structure(lambda M, K: 0.01 * K, free=True),
    "rigid body and a damper": lambda: structure(lambda M, K: dampers([3], 0.4), free=True),
    "gyroscopic": lambda: structure(gyroscopic),
    "first order": first_order,
    "blocks": lambda: in_blocks([0, 0.5, 1, 1, 2.5]),
    "discrete": sampled,
}


def assert_close(actual, expected, tol=1e-8):
    assert np.linalg.norm(actual - expected) <= tol * np.linalg.norm(expected)


def assert_same_response(modes, model, time):
    A, B, C = model
    times = np.array([0.0, 3, 17, time.horizon - 1])
    step = np.linalg.matrix_power
    states = [step(np.eye(len(A)) + A, int(t)) if time.discrete else scipy.linalg.expm(A * t) for t in times]
    assert_close(modes.sample(times), C @ np.array(states) @ B)
    dense = DenseResponse.of(model, time)
    assert modes.norm == pytest.approx(dense.norm, rel=1e-8)
    poles = np.r_[0, -0.3, 0.1 + 0.5j, modes.poles[:2].conj(), -modes.poles[-1] / 2]
    for actual, expected in zip(modes.moments(poles, True), dense.moments(poles, True), strict=True):
        assert_close(actual, expected)
    part = strongest(modes, 12)
    assert dense.error(part.model) / dense.norm == pytest.approx(part.error, rel=1e-5, abs=1e-5)
    assert modes.error(part.model) == pytest.approx(dense.error(part.model), rel=1e-5, abs=1e-5 * dense.norm)


@pytest.mark.parametrize("kind", MODELS)
def test_impulse_and_step_responses_are_those_of_the_model(kind):
    system = MODELS[kind]()
    time, model, D = TimeBase.of(system, HORIZON), dense_form(system), np.arange(6.0).reshape(3, 2)
    modes = modal_form(system, time)
    assert modes.accuracy < 1e-7
    assert_same_response(modes, model, time)
    assert_same_response(modes.integrated(time, D), behind_integrators(model, D), time)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sets(st.integers(0, N - 1), min_size=1, max_size=6),
    st.floats(-4, 3),
    st.booleans(),
)
def test_any_dampers(seed, places, exponent, free):
    system = structure(lambda M, K: dampers(list(places), 10**exponent), free, seed)
    modes, dense = modal_form(system, TIME), DenseResponse.of(dense_form(system), TIME)
    assert dense.error(real_model(modes.terms)) < 1e-10 * dense.norm


def test_error_against_a_defective_model_in_resonance():
    system = MODELS["undamped"]()
    modes = modal_form(system, TIME)
    w = modes.terms.poles[7].imag
    A = np.kron(np.eye(2), [[0, w], [-w, 0]]) + 0.1 * np.eye(4, k=2)
    other = Dense(A, np.ones((4, 2)), np.ones((3, 4)))
    assert modes.error(other) == pytest.approx(
        DenseResponse.of(dense_form(system), TIME).error(other), rel=1e-10
    )
    assert modes.error(other._replace(A=A + 100 * np.eye(4))) == math.inf


def test_coordinates_with_no_mass_are_condensed():
    M, K, B, C = chain()
    heavy = np.arange(N) % 3 > 0
    M, K, B = np.diag(M.diagonal() * heavy), K.toarray(), B * heavy[:, None]
    follow = np.eye(N)[:, heavy]
    follow[~heavy] = -np.linalg.solve(K[~heavy][:, ~heavy], K[~heavy][:, heavy])
    small = tl.second_order(follow.T @ M @ follow, None, follow.T @ K @ follow, follow.T @ B, C @ follow)
    assert_same_response(modal_form(tl.second_order(M, None, K, B, C), TIME), dense_form(small), TIME)


@pytest.mark.parametrize("turned", [False, True], ids=["zero rows", "no zero row"])
@pytest.mark.parametrize("beta", [0, 0.2])
@pytest.mark.parametrize("damper", [0.0, 0.3])
def test_ports_at_motions_with_no_mass(turned, beta, damper, monkeypatch):
    monkeypatch.delattr("tlmor_jax.compression.modal.modal_form.dense_form")  # the general way
    M, K, B, C = chain()
    M, K, Q = np.diag(M.diagonal() * (np.arange(N) % 7 > 0)), K.toarray(), np.eye(N)
    D = 0.01 * M + beta * K + dampers([3], damper)
    plain = tl.second_order(M, D, K, B, C, Cv=C[::-1])
    for k in range(0, N, 7) if turned else []:
        Q[k : k + 2, k : k + 2] = [[0.8, -0.6], [0.6, 0.8]]
    system = tl.second_order(*(Q.T @ X @ Q for X in (M, D, K)), Q.T @ B, C @ Q, Cv=C[::-1] @ Q)
    modes = modal_form(system, TIME)
    assert modes.accuracy < 1e-7
    assert_same_response(modes, dense_form(plain), TIME)


def test_a_circuit_with_a_singular_mass_matrix():
    A, B, C = dense_form(MODELS["gyroscopic"]())
    chained = np.eye(2, k=1)  # which adds a constant and a term in s
    improper = [scipy.linalg.block_diag(*pair) for pair in ((A, np.eye(2)), (np.eye(2 * N), chained))]
    left, right = (np.eye(2 * N + 2) + 0.5 * np.eye(2 * N + 2, k=k) for k in (2, -2))
    ports = left @ np.vstack([B, np.ones((2, 2))]), np.hstack([C, np.ones((3, 2))]) @ right
    system = tl.LTI(left @ improper[0] @ right, *ports, E=left @ improper[1] @ right)
    assert_same_response(modal_form(system, TIME), Dense(A, B, C), TIME)


def test_repeated_poles_with_dampers():
    M, K, B, C = chain()
    twice = [scipy.sparse.block_diag([X, X]) for X in (M, dampers([3, 17], 0.4), K)]
    Q = scipy.sparse.kron([[0.8, -0.6], [0.6, 0.8]], scipy.sparse.eye_array(N))
    system = tl.second_order(*(Q.T @ X @ Q for X in twice), np.vstack([B, B[::-1]]), np.hstack([C, -2 * C]))
    assert_same_response(modal_form(system, TIME), dense_form(system), TIME)


def test_an_infinite_horizon_agrees_with_lyapunov():
    system = structure(lambda M, K: 0.02 * M)
    A, B, C = dense_form(system)
    square = np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)
    assert modal_form(system, TimeBase(math.inf)).norm == pytest.approx(square**0.5, rel=1e-9)
    with pytest.raises(ValueError, match="unstable"):
        modal_form(MODELS["undamped"](), TimeBase(math.inf))


def test_the_strongest_part_beats_the_strongest_modes():
    modes = modal_form(in_blocks(np.linspace(1, 3, 150)), TIME)
    kept = np.argsort(-modes.energies[:150])[:20]
    poles, B, C, _ = modes.terms
    plain = modes.error(real_model(modes.terms._replace(poles=poles[kept], B=B[kept], C=C[:, kept])))
    part = strongest(modes, 40)
    assert len(part.model[0]) <= 41 and part.error < 0.7 * plain / modes.norm
    assert strongest(modes, 300, tol=0.3).error == pytest.approx(0.28, abs=0.02)


def test_wrong_modes_are_found_out(monkeypatch):
    monkeypatch.setattr("tlmor_jax.compression.modal.structure_modes.NEGLIGIBLE_COUPLING", math.inf)
    with pytest.raises(NoModalForm, match="uncertain"):
        modal_form(structure(lambda M, K: scipy.sparse.diags_array(np.linspace(0, 0.3, N))), TIME)


@pytest.mark.parametrize("match", ["impulse", "step"])
def test_a_structure_that_is_too_large_is_refused_early_with_new_advice(match, monkeypatch):
    monkeypatch.setattr("tlmor_jax.compression.response_of.MAX_RESONANT_STATES", 40)
    sizes, extend = [], KrylovBasis.extend
    monkeypatch.setattr(
        KrylovBasis, "extend", lambda basis, *how: (extend(basis, *how), sizes.append(basis.size))
    )
    monkeypatch.setattr("tlmor_jax.compression.modal.structure_modes.MAX_MASS_COORDINATES", 2000)
    M, K, _, _ = chain(2400)
    port = np.eye(1, 2400, 1200)[0]
    with pytest.raises(NoModalForm, match="2400 coordinates.*shorter horizon") as refusal:
        response_of(tl.second_order(M, None, K, K @ port, None, Cv=port), 1e5, as_criterion(match), "fom")
    assert ('match="step"' in str(refusal.value)) == (match == "impulse")
    assert max(sizes) < 100


def test_a_search_takes_the_modes_sooner_and_leaves_them_if_it_must(monkeypatch):
    system = in_blocks(np.linspace(1, 3, 15))
    monkeypatch.setattr("tlmor_jax.compression.response_of.SMALL_ORDER", 10)
    monkeypatch.setattr("tlmor_jax.compression.refinable.SMALL_ORDER", 10)
    monkeypatch.setattr(
        "tlmor_jax.compression.response_of.resonant_states", lambda *_: 0.9 * MAX_RESONANT_STATES
    )
    modes = Route(system, HORIZON, IMPULSE, "fom").response_to_search()
    assert modes.rings and not response_of(system, HORIZON, IMPULSE, "fom").rings
    assert refined_for(modes, 0.1) is modes
    closer = refined_for(modes, 1e-7)
    assert closer.error(dense_form(system)) < 1e-10 * closer.norm and not closer.resolution


@pytest.mark.parametrize(
    ("damping", "horizon", "expected"),
    [(0, 2000, True), (0, 50, False), (1, 2000, False), (1e-4, math.inf, True), (0, 1e6, True)],
)
def test_many_modes_takes_light_damping_and_a_long_horizon(damping, horizon, expected):
    M, K, B, C = chain(1000)
    states = resonant_states(tl.second_order(M, damping * K, K, B, None, Cv=C), TimeBase(horizon))
    assert (states > MAX_RESONANT_STATES) == expected


def test_diffusion_has_no_such_modes():
    _, K, B, C = chain(1000)
    assert resonant_states(tl.LTI(-K, B, C), TimeBase(1e3)) <= MAX_RESONANT_STATES
    drifting = tl.LTI(0.1 * scipy.sparse.eye_array(1000, k=1) - K, B, C)
    assert resonant_states(drifting, TimeBase(1e3)) <= MAX_RESONANT_STATES


def test_a_step_response_has_an_accuracy_of_its_own(monkeypatch):
    system, exact = in_blocks([0.1, 1e4]), modal_form(in_blocks([0.1, 1e4]), TIME)
    poles, _, C, _ = exact.terms
    wrong = exact.terms._replace(C=C * np.where(abs(poles) < 1, 1.001, 1))
    monkeypatch.setattr("tlmor_jax.compression.modal.modal_form.joined", lambda _: wrong)
    modes = modal_form(system, TIME)
    step = modes.integrated(TIME, np.zeros(system.D.shape))
    error = step.error(real_model(exact.integrated(TIME, np.zeros(system.D.shape)).terms)) / step.norm
    assert 10 * modes.accuracy < error < 3 * step.accuracy < 100 * error

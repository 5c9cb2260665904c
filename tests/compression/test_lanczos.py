"""Structures compressed in second-order form, against sums over SciPy's eigenvalues and a sine series."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import relative_error
from tlmor_jax.compression import response_of as routes
from tlmor_jax.compression.lanczos import quadratic
from tlmor_jax.compression.lanczos.space import MAX_CHECKED_BANDS, LanczosSpace
from tlmor_jax.compression.mechanical.companion import CompanionResolvent
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring, as_structure
from tlmor_jax.compression.refinable import SecondOrderCompression
from tlmor_jax.kernel.criterion import IMPULSE, as_criterion
from tlmor_jax.models.transfer import sparse_pencil
from tlmor_jax.responses.interface import refined_for
from tlmor_jax.runtime.settings import numerics

N, HORIZON = 90, 40.0
diagonal = scipy.sparse.diags_array


@pytest.fixture(autouse=True)
def one_blas_thread():
    with numerics():
        yield


def at(*places, n=N):
    return np.eye(n)[list(places)]


def stretch(n=N, free=False):
    return scipy.sparse.csr_array(diagonal([1.0, -1], offsets=[0, -1], shape=(n, n)))[int(free) :]


def chain(n=N, free=False, seed=0):
    """Unequal masses and springs with Rayleigh damping. The fourth mass is pushed, and the ninth measured."""
    rng = np.random.default_rng(seed)
    M = diagonal(rng.uniform(1, 2, n))
    K = stretch(n, free).T @ diagonal(rng.uniform(1, 2, n - free)) @ stretch(n, free)
    return MassDamperSpring(M, 0.01 * M + 0.05 * K, K, at(3, n=n).T, at(8, n=n), np.zeros((1, n)))


def with_dampers(structure, *places):
    return structure._replace(D=structure.D + diagonal(2 * at(*places, n=len(structure.B)).sum(axis=0)))


def massless(structure, beta):
    """Every third coordinate loses its mass, the loaded one among them."""
    M = diagonal(structure.M.diagonal() * (np.arange(N) % 3 > 0))
    return structure._replace(M=M, D=0.01 * M + beta * structure.K)


def mixed(structure):
    """The same response in coordinates that mix neighbours, so that a singular M has no row of zeros."""
    S = scipy.sparse.eye_array(N) + diagonal(0.5 * (np.arange(N - 1) % 3 != 1), offsets=1)
    M, D, K, B, C, Cv = structure
    return MassDamperSpring(S.T @ M @ S, S.T @ D @ S, S.T @ K @ S, S.T @ B, C @ S, Cv @ S)


def damped_region(structure):
    return structure._replace(D=stretch().T @ diagonal(1.0 * (np.arange(N) > 12)) @ stretch())


def two_bands(light, places):
    """A chain with every second mass tiny. Those ring in one very narrow band, far above the others."""
    M = diagonal(np.where(np.arange(N) % 2, 1, light))
    load, sensor = places
    return MassDamperSpring(M, 0.1 * M, stretch().T @ stretch(), at(load).T, 0 * at(0), at(sensor))


STRUCTURES = {
    "Rayleigh damping": chain,
    "no damping": lambda: chain()._replace(D=0 * chain().D),
    "overdamped": lambda: chain()._replace(D=7 * chain().K),
    "consistent mass": lambda: chain()._replace(M=chain().M + 0.1 * abs(chain().K)),
    "dampers": lambda: with_dampers(chain(), 6, 20),
    "a damped region": lambda: damped_region(chain()),
    "free": lambda: chain(free=True),
    "free with dampers": lambda: with_dampers(chain(free=True)._replace(D=0 * chain().D), 0, 11),
    "velocities": lambda: chain()._replace(C=0 * at(0), Cv=at(3)),
    "more outputs": lambda: chain()._replace(B=at(3, 15).T, C=at(1, 8, 20), Cv=at(2, 2, 9)),
    "more inputs": lambda: chain()._replace(B=at(0, 3, 10, 15).T, Cv=at(5)),
    "massless": lambda: massless(chain(), 0)._replace(C=at(6)),
    "massless with creep": lambda: massless(chain(), 0.05)._replace(C=at(3), Cv=at(4)),
    "a damper on a massless node": lambda: with_dampers(massless(chain(), 0), 6, 7)._replace(C=at(6)),
    "massless with no zero row": lambda: mixed(with_dampers(massless(chain(), 0.05), 6)),
}


def modal_sum(A, B, C, E):
    """The finite poles of a dense model, and their residues."""
    poles, left, right = scipy.linalg.eig(A, E, left=True)
    poles, left, right = (X[..., abs(poles) < 1e6] for X in (poles, left, right))
    inputs = np.linalg.solve(left.conj().T @ E @ right, left.conj().T @ B)
    return poles, np.einsum("pk,km->kpm", C @ right, inputs)


def exact_values(structure, match, times):
    M, D, K = (X.toarray() for X in structure[:3])
    zero, unit = 0 * M, np.eye(len(M))
    A, E = np.block([[zero, unit], [-K, -D]]), np.block([[unit, zero], [zero, M]])
    B, C = np.vstack([0 * structure.B, structure.B]), np.hstack([structure.C, structure.Cv])
    poles, residues = modal_sum(A, B, C, E)
    if match == "impulse":
        return np.tensordot(np.exp(np.outer(times, poles)), residues, 1).real
    at_one = C @ np.linalg.solve(E - A, B)  # the transfer function at s = 1
    jump = at_one - np.tensordot(1 / (1 - poles), residues, 1)
    return (jump + np.tensordot(np.expm1(np.outer(times, poles)) / (poles + 1e-300), residues, 1)).real


def true_error(structure, response, match):
    """The relative error at times that crowd towards 0, where the fast poles are."""
    times = HORIZON * np.linspace(0, 1, 1500) ** 2
    exact, weights = exact_values(structure, match, times), times[:, None, None] ** 0.25
    return np.linalg.norm((response.sample(times) - exact) * weights) / np.linalg.norm(exact * weights)


def compression(structure, match="impulse", horizon=HORIZON):
    system = tl.second_order(*structure)
    A, E = sparse_pencil(system)
    recognised = as_structure(A, system.B, system.C, E)
    return SecondOrderCompression(system, recognised, horizon, as_criterion(match), "fom", 2.0)


@pytest.mark.parametrize("match", ["impulse", "step"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_response_is_within_its_uncertainty(name, match):
    structure = STRUCTURES[name]()
    response = refined_for(compression(structure, match).response(1e-5), 2e-2)
    assert response.uncertainty.size <= 1e-5
    assert true_error(structure, response, match) <= 1.2 * response.uncertainty.size + 1e-9


@given(st.integers(0, 1000), st.integers(-90, 90), st.integers(0, 4))
def test_units_change_nothing(seed, decades_of_time, decades_of_length):
    structure, unit = with_dampers(chain(40, seed=seed), 6), 10.0**decades_of_time
    S = diagonal(10 ** (decades_of_length * np.random.default_rng(seed).uniform(-1, 1, 40)))
    M, D, K, B, C, Cv = structure
    other = MassDamperSpring(S @ M @ S * unit**2, S @ D @ S * unit, S @ K @ S, S @ B * unit, C @ S, Cv)
    response = compression(other, horizon=5 * unit).response(1e-6)
    times = np.linspace(0, 5, 50)
    exact = exact_values(structure, "impulse", times)
    assert np.linalg.norm(response.sample(times * unit) - exact) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("light", [1e-2, 1e-4])
@pytest.mark.parametrize("places", [(4, 6), (4, 10), (5, 8)])
def test_a_narrow_band_of_modes_is_found(light, places):
    structure = two_bands(light, places)
    small = compression(structure, horizon=12.0).response(1e-6).model
    assert relative_error(tl.second_order(*structure), tl.LTI(*small), 12.0) < 2e-6


def test_an_infinite_horizon_gives_the_norm_of_a_lyapunov_equation():
    structure = with_dampers(chain(), 6)
    system = tl.second_order(*structure)
    poles, residues = modal_sum(system.A.toarray(), system.B, system.C, system.E.toarray())
    squared = residues.ravel() @ (-1 / np.add.outer(poles, poles)) @ residues.ravel()
    assert compression(structure, horizon=math.inf).response(1e-8).norm == pytest.approx(
        squared.real**0.5, rel=1e-7
    )


def test_a_wrong_projection_is_found_out_by_the_direct_solves(monkeypatch):
    first_order = LanczosSpace._first_order
    monkeypatch.setattr(LanczosSpace, "_first_order", lambda *a: first_order(*a).times(1.001))
    wrong = compression(chain())
    assert not wrong.space.settles(1e-6)
    assert wrong.response(1e-6).uncertainty.size > 1e-4


UNSUITED = {
    "stiffness is not positive": lambda: chain()._replace(K=chain().K - 0.1 * chain().M),
    "mass or its": lambda: chain()._replace(
        M=chain().M + 0.9 * abs(chain().K) - diagonal(chain().K.diagonal())
    ),
    "damping may be negative": lambda: chain()._replace(D=chain().D - diagonal(at(40)[0])),
    "hardly see": lambda: chain()._replace(K=chain().K + 100 * chain().M),
    "damper and no mass": lambda: damped_region(massless(chain(), 0)),
}


@pytest.mark.parametrize("cause", UNSUITED)
def test_what_the_energy_does_not_prove_is_left_to_the_first_order_form(cause, monkeypatch):
    monkeypatch.setattr(quadratic, "MAX_MASSLESS_DAMPERS", 10)
    with pytest.raises(quadratic.Unsuited, match=cause):
        compression(UNSUITED[cause]())


def test_the_companion_resolvent_solves_with_its_own_matrices():
    resolvent, shift = CompanionResolvent(STRUCTURES["a damper on a massless node"]()), 0.1 + 0.7j
    R = np.random.default_rng(0).standard_normal((2 * N, 2)) + 0j
    np.testing.assert_allclose(
        (shift * resolvent.E - resolvent.A) @ resolvent.at(shift).solve(R), R, atol=1e-11
    )


# The route of a large model

POINTS, BETA = 30, 0.01


@pytest.fixture(scope="module")
def drum():
    """A square membrane with a point load and a point sensor, and the norm of its response on [0, 5]."""
    line = diagonal([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(POINTS, POINTS)) * POINTS**2
    K = scipy.sparse.csc_array(scipy.sparse.kronsum(line, line))
    B, C = at(10 * POINTS + 13, 25 * POINTS + 20, n=POINTS**2)

    angles = np.pi * np.arange(1, POINTS + 1) / (POINTS + 1)
    squares = np.add.outer(*[(2 * POINTS * np.sin(angles / 2)) ** 2] * 2).ravel()
    along, across = (
        np.sin(i * angles) * np.sin(j * angles) * 2 / (POINTS + 1) for i, j in ((11, 26), (14, 21))
    )
    half_gaps = np.sqrt((BETA * squares / 2) ** 2 - squares + 0j)
    poles = np.r_[half_gaps, -half_gaps] - np.tile(BETA * squares / 2, 2)
    residues = np.tile(np.outer(along, across).ravel(), 2) / (2 * np.r_[half_gaps, -half_gaps])
    sums = np.add.outer(poles, poles)
    norm = (residues @ (np.expm1(5 * sums) / sums) @ residues).real ** 0.5
    return scipy.sparse.eye_array(POINTS**2, format="csc"), BETA * K, K, B, C, norm


@pytest.fixture
def factorisations(monkeypatch):
    """The orders of the matrices that SuperLU factorises."""
    orders, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda M, **how: orders.append(M.shape[0]) or splu(M, **how)
    )
    return orders


def from_a_file(M, D, K, B, C, folder):
    scipy.io.savemat(folder / "drum.mat", {"M": M, "D": D, "K": K, "B": B[:, None], "C": C[None]})
    return tl.load(folder / "drum.mat")


def interleaved(M, D, K, B, C, _):
    A = scipy.sparse.block_array([[None, M], [-K, -D]], format="csr")
    order = np.arange(2 * len(B)).reshape(2, -1).T.ravel()
    return tl.LTI(A[order][:, order], np.r_[0 * B, B][order], np.r_[C, 0 * C][order])


@pytest.mark.parametrize("form", [lambda *a: tl.second_order(*a[:-1]), from_a_file, interleaved])
def test_a_membrane_in_any_form_takes_a_few_factorisations_of_half_the_order(
    form, drum, factorisations, tmp_path
):
    *matrices, norm = drum
    response = routes.response_of(form(*matrices, tmp_path), 5.0, IMPULSE, "fom")
    assert response.norm == pytest.approx(norm, rel=2e-6)
    # One tests K in second_order, two start the basis, and three more shifts span the frequencies 4 to 85.
    assert set(factorisations) == {POINTS**2} and len(factorisations) <= 6 + MAX_CHECKED_BANDS


def test_a_structure_with_many_modes_is_handed_over_early(monkeypatch):
    sizes, advance = [], LanczosSpace._advance
    monkeypatch.setattr(LanczosSpace, "_advance", lambda space: (advance(space), sizes.append(space.size)))
    M, D, K, B, *_ = chain(600)
    assert routes.response_of(tl.second_order(M, 0 * D, K, B, None, B.T), 5000.0, IMPULSE, "fom").rings
    assert 0 < max(sizes) < 600 / 10


def test_a_refinement_that_does_not_settle_is_handed_over(drum, monkeypatch):
    *matrices, norm = drum
    coarse = routes.response_of(tl.second_order(*matrices), 5.0, IMPULSE, "fom", tol=1e-2)
    monkeypatch.setattr(LanczosSpace, "settles", lambda *_: False)
    monkeypatch.delattr(LanczosSpace, "_checked_model")
    assert abs(coarse.norm / norm - 1) > 1e-7
    assert refined_for(coarse, 2e-4).norm == pytest.approx(norm, rel=1e-7)

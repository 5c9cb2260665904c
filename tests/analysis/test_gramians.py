"""The Gramians solve the paper's Sylvester equations, and agree with SciPy and SLICOT at infinity."""

import math

import jax
import mpmath
import numpy as np
import pytest
import scipy.io
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_lyapunov, solve_sylvester

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, HARD, ROM, with_mass
from tests.oracles import random_model


def equations(fom, rom):
    """(A₁, K₁, A₂, K₂) for each Gramian, as in A₁ X + X A₂ᵀ = −K₁ K₂ᵀ + exp(A₁T) K₁ K₂ᵀ exp(A₂ᵀT)."""
    P, P_hat, Q, Q_hat = (fom.A, fom.B), (rom.A, rom.B), (fom.A.T, fom.C.T), (rom.A.T, rom.C.T)
    return {
        "P": P + P,
        "P2": P + P_hat,
        "P_hat": P_hat + P_hat,
        "Q": Q + Q,
        "Q2": Q_hat + Q,
        "Q_hat": Q_hat + Q_hat,
    }


def assert_solves(fom, rom, horizon):
    gramians = tl.gramians(fom, rom, horizon)
    for name, (A1, K1, A2, K2) in equations(fom, rom).items():
        X, final = getattr(gramians, name), expm(A1 * horizon) @ K1 @ K2.T @ expm(A2.T * horizon)
        assert_close(A1 @ X + X @ A2.T, final - K1 @ K2.T, 1e-10)


@given(seed=st.integers(0, 2**32), horizon=st.floats(0.01, 10))
def test_sylvester_equations(seed, horizon):
    rng = np.random.default_rng(seed)
    assert_solves(random_model(rng, 5, 2, 3), random_model(rng, 3, 2, 3), horizon)


@pytest.mark.parametrize("family", ["jordan blocks", "integrators", "unstable", "mirrored poles"])
def test_sylvester_equations_on_hard_models(family):
    assert_solves(*HARD[family])


def test_the_integral_where_the_sylvester_operator_is_singular():
    fom, rom, _ = HARD["mirrored poles"]  # the poles −2 and 2 make the integrand constant
    assert_close(tl.gramians(fom, rom, 3.0).P2[2, 2], 3 * fom.B[2] @ rom.B[2], 1e-12)


def test_infinite_horizon_agrees_with_scipy():
    expected = [solve_sylvester(A1, A2.T, -K1 @ K2.T) for A1, K1, A2, K2 in equations(FOM, ROM).values()]
    assert_close(tl.gramians(FOM, ROM, math.inf), expected, 1e-12)
    assert_close(tl.gramians(with_mass(FOM), ROM, math.inf), expected, 1e-12)


@pytest.mark.parametrize("name", ["build", "CDplayer", "iss", "beam", "heat-cont"])
def test_norm_at_infinity_agrees_with_scipy(data, name):
    fom = tl.load(data / "models" / f"{name}.mat")
    P = solve_continuous_lyapunov(fom.A @ np.eye(fom.order), -fom.B @ fom.B.T)
    assert_close(tl.h2_norm(fom, math.inf) ** 2, np.trace(fom.C @ P @ fom.C.T), 1e-8)


def test_hankel_singular_values_agree_with_slicot(data):
    path = data / "models" / "build.mat"
    gramians = tl.gramians(tl.load(path), tl.LTI(-1, 1, 1), math.inf)
    found = np.sort(np.sqrt(abs(np.linalg.eigvals(gramians.P @ gramians.Q))))[::-1]
    assert_close(found, scipy.io.loadmat(path, spmatrix=False)["hsv"].ravel(), 1e-8)


@mpmath.workdps(80)
def exact_gramian(A1, K1, A2, K2, horizon, dt):
    """The Gramian that `equations` describes, from the eigenvectors of A₁ and A₂ in many digits."""
    (left, X), (right, Y) = (mpmath.eig(mpmath.matrix(A.tolist())) for A in (A1, A2))
    G = X**-1 * mpmath.matrix(K1.tolist()) * (Y**-1 * mpmath.matrix(K2.tolist())).T
    for i, j in np.ndindex(G.rows, G.cols):
        z, s = left[i] * right[j], left[i] + right[j]
        G[i, j] *= (1 - z**horizon) / (1 - z) if dt else mpmath.expm1(s * horizon) / s
    return np.array((X * G * Y.T).tolist(), complex).real


LOW_PASS = tl.as_lti(scipy.signal.dlti(*scipy.signal.butter(8, 0.05), dt=1))
BAND_PASS = tl.as_lti(scipy.signal.lti(*scipy.signal.butter(4, [990, 1010], "band", analog=True)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fom", "rom", "horizon"),
    [
        (LOW_PASS, tl.LTI(np.diag([0.5, 0.96]), [1, 1], [1, -2], dt=1), 200),
        (BAND_PASS, tl.LTI([[-9, 995], [-995, -9]], [0, 1], [1, 0]), 1),
    ],
)
def test_a_filter_that_is_given_by_its_polynomials(fom, rom, horizon):
    exact = {name: exact_gramian(*pair, horizon, fom.dt) for name, pair in equations(fom, rom).items()}
    found, swapped = tl.gramians(fom, rom, horizon), tl.gramians(rom, fom, horizon)
    for name, expected in exact.items():
        assert_close(getattr(found, name), expected, 1e-9)
    assert_close([swapped.P_hat, swapped.P2.T, swapped.Q_hat], [exact["P"], exact["P2"], exact["Q"]], 1e-9)
    energy = tl.h2_norm(fom, horizon) ** 2
    assert_close([(fom.C @ found.P @ fom.C.T).item(), (fom.B.T @ found.Q @ fom.B).item()], [energy] * 2, 1e-9)


@pytest.mark.slow
def test_a_constant_filter_keeps_its_digits_beside_a_traced_model(x64):
    rom = tl.LTI([[-9, 995], [-995, -9]], [0, 1], [1, 0])
    found = jax.jit(lambda rom: tl.gramians(BAND_PASS, rom, 1.0))(rom)
    for name, pair in equations(BAND_PASS, rom).items():
        assert_close(getattr(found, name), exact_gramian(*pair, 1, None), 1e-8)


@pytest.mark.parametrize(
    ("polynomials", "message"),
    [
        (scipy.signal.butter(12, 0.05), "fom is so sensitive to rounding.*Its Gramians are uncertain"),
        (scipy.signal.butter(7, 0.05, "high"), "In the states of fom, the terms of C P Cᵀ or Bᵀ Q B cancel"),
    ],
)
def test_a_filter_whose_gramians_cannot_be_trusted_draws_a_warning(polynomials, message):
    with pytest.warns(tl.ConvergenceWarning, match=message):
        tl.gramians(scipy.signal.dlti(*polynomials, dt=1), tl.LTI(0.5, 1, 1, dt=1), 200)


@pytest.mark.filterwarnings("error")
def test_hidden_states_have_their_gramians_too():
    unseen = tl.LTI(np.diag([-1, 2]), [1, 1], [1, 0])
    gramians = tl.gramians(unseen, tl.LTI(-1, 1, 0), 3)
    assert_close(gramians.P[1], np.expm1([3, 12]) / [1, 4], 1e-13)
    assert not gramians.Q[1].any() and not gramians.Q_hat.any()


def test_a_gramian_that_overflows_is_an_error():
    with pytest.raises(ValueError, match="A Gramian of fom or rom grows past the range of float64"):
        tl.gramians(tl.LTI(-1, 1e200, 1e-200), tl.LTI(-1, 1, 1), 1)

"""The Gramians solve the paper's Sylvester equations, and agree with SciPy and SLICOT at infinity."""

import math

import numpy as np
import pytest
import scipy.io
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

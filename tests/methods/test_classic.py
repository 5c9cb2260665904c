"""TL-BT, IRKA and TL-IRKA against SciPy and pyMOR."""

import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import random_model, relative_error


def model(seed):
    return random_model(np.random.default_rng(seed), 12, inputs=2, outputs=3)


def scipy_gramian(A, B, horizon):
    end = scipy.linalg.expm(A * horizon) @ B if horizon < math.inf else 0 * B
    return scipy.linalg.solve_continuous_lyapunov(A, end @ end.T - B @ B.T)


@given(st.integers(0, 1000), st.sampled_from([0.3, 2.0, math.inf]))
def test_singular_values_are_scipys(seed, horizon):
    fom = model(seed)
    product = scipy_gramian(fom.A, fom.B, horizon) @ scipy_gramian(fom.A.T, fom.C.T, horizon)
    expected = np.sqrt(np.sort(abs(np.linalg.eigvals(product)))[::-1][:6])
    result = tl.tl_bt(fom, 6, horizon)
    np.testing.assert_allclose(result.singular_values[:6], expected, rtol=1e-6)
    assert result.relative_error == pytest.approx(relative_error(fom, result.rom, horizon), rel=1e-7)
    assert result.error == pytest.approx(result.relative_error * tl.h2_norm(fom, horizon), rel=1e-10)


def test_truncation_at_infinite_horizon_is_pymors():
    reductors = pytest.importorskip("pymor.reductors.bt")
    fom = model(0)
    theirs = reductors.BTReductor(tl.to_pymor(fom)).reduce(6)
    assert tl.h2_error(theirs, tl.tl_bt(fom, 6, math.inf).rom, math.inf, relative=True) < 1e-9


def test_a_fixed_point_is_one_of_algorithm_1_as_printed():
    fom, T = model(0), 0.7
    rom = tl.tl_irka(fom, 6, T, tol=1e-11).rom
    poles, X = np.linalg.eig(rom.A)

    def basis(A, G):
        right = G - scipy.linalg.expm(A * T) @ G * np.exp(poles * T)
        return scipy.linalg.orth(scipy.linalg.solve_sylvester(-A + 0j, -np.diag(poles), right))

    V, W = basis(fom.A, fom.B @ np.linalg.solve(X, rom.B).T), basis(fom.A.T, fom.C.T @ rom.C @ X)
    moved = scipy.linalg.eigvals(W.T @ fom.A @ V, W.T @ V)
    assert abs(moved[:, None] - poles).min(0).max() < 1e-8 * abs(poles).max()


def test_irka_interpolates_at_the_mirrored_poles(heat):
    result = tl.irka(heat, 5)
    assert result.converged
    for pole in np.linalg.eigvals(result.rom.A):
        full, reduced = (
            G.C @ np.linalg.solve(-pole * np.eye(G.order) - G.A, G.B) for G in (heat, result.rom)
        )
        assert reduced == pytest.approx(full, rel=1e-6)


@pytest.mark.parametrize("init", ["irka", "random", tl.LTI(-np.diag([1.0, 2, 4, 8, 16]), [1] * 5, [1] * 5)])
def test_every_start_leads_to_the_same_fixed_point(heat, init):
    assert tl.tl_irka(heat, 5, 1, init=init).relative_error == pytest.approx(1.3897e-3, rel=1e-4)


def test_a_start_that_would_overflow_is_mirrored(heat):
    wild = tl.LTI(np.diag([5000.0, -1, -3, -9, -27]), [1] * 5, [1] * 5)
    assert tl.tl_irka(heat, 5, 1, init=wild).relative_error == pytest.approx(1.3897e-3, rel=1e-4)


def test_a_cycle_is_damped(monkeypatch):
    fom = model(14)
    assert tl.tl_irka(fom, 3, 1).converged
    monkeypatch.setattr("tlmor_jax.kernel.irka.DAMPINGS", (0.0,))
    with pytest.warns(tl.ConvergenceWarning, match="ran out of steps"):
        tl.tl_irka(fom, 3, 1)


def test_out_of_steps_warns_and_returns_the_best_iterate(heat):
    with pytest.warns(tl.ConvergenceWarning, match="tl_irka: ran out of steps") as caught:
        result = tl.tl_irka(heat, 5, 1, init="random", max_steps=4)
    assert caught[0].filename == __file__
    assert (result.status, result.converged, result.steps) == (tl.Status.MAX_STEPS, False, 4)
    assert relative_error(heat, result.rom, 1) == pytest.approx(result.history.min(), rel=1e-4)


def test_rounding_is_told_from_slow_convergence(heat):
    with pytest.warns(tl.ConvergenceWarning, match="precision limit"):
        result = tl.tl_irka(heat, 5, 1, tol=1e-17)
    assert result.relative_error <= 1.3898e-3


def test_a_fixed_point_worse_than_no_model_is_not_called_converged():
    """One real pole cannot follow this oscillation, and the fixed point at 2.765 attracts the iteration."""
    fom, near = tl.LTI([[-1, 7], [-7, -1]], [1, 0], [-2, -1]), tl.LTI(2.7, 1, 1)
    for init in "tl_bt", near:
        with pytest.warns(tl.ConvergenceWarning, match="stopped making progress"):
            result = tl.tl_irka(fom, 1, 1, init)
        start = near if init is near else tl.tl_bt(fom, 1, 1).rom
        assert (result.status, result.converged) == (tl.Status.STALLED, False)
        assert result.history[-3:-1] == pytest.approx([17.11574] * 2, rel=1e-5)  # it had settled
        assert relative_error(fom, result.rom, 1) <= relative_error(fom, start, 1) * (1 + 1e-10)


def test_all_of_a_coarsely_compressed_model_is_not_called_exact(heat):
    small = tl.compress(heat, 1, tol=1e-2)
    with pytest.warns(tl.ConvergenceWarning):
        assert tl.tl_bt(small, small.order, 1).status == tl.Status.PRECISION_LIMIT

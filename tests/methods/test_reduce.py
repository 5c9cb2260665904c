"""The search: its promises, its settings and its indifference to units."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import random_model, relative_error
from tlmor_jax.optimize import moves

HEAT_OPTIMUM = 2.3061e-4
unconverged = pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")


@unconverged
@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(-4, 6), st.sampled_from([0.2, 1.0, 3.0]))
def test_never_worse_than_the_other_methods(seed, shift, horizon):
    base = random_model(np.random.default_rng(seed), 12, inputs=2, outputs=3)
    fom = tl.LTI(base.A + shift * np.eye(12), base.B, base.C, D=np.ones((3, 2)))
    result = tl.reduce(fom, 6, horizon=horizon, effort=0.1)
    assert result.relative_error == pytest.approx(
        relative_error(fom, result.rom, horizon), rel=1e-5, abs=1e-11
    )
    for method in tl.tl_bt, tl.tl_irka:
        assert result.relative_error <= method(fom, 6, horizon).relative_error * (1 + 1e-8)
    assert result.rom.E is None
    np.testing.assert_array_equal(result.rom.D, fom.D)


def test_the_search_leaves_a_poor_local_minimum(data):
    fom = tl.load(data / "models" / "beam.mat")
    local = tl.minimize(fom, tl.tl_bt(fom, 10, 2).rom, 2)
    assert local.converged
    assert (
        tl.reduce(fom, 10, horizon=2, stable=True).relative_error < 1.001 * 1.2502e-2 < local.relative_error
    )


@pytest.mark.slow
def test_a_seed_repeats_and_effort_counts(heat):
    first, again, other = (tl.reduce(heat, 5, horizon=1, seed=seed, effort=0.2) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.rom.A, again.rom.A)
    assert first.steps == again.steps != other.steps
    starts, short, long = (  # rounding decides how long any one search takes
        sum(tl.reduce(heat, 5, horizon=1, seed=seed, effort=effort).steps for seed in range(8))
        for effort in (1e-9, 0.5, 1.5)
    )
    assert long - starts > 2 * (short - starts) > 0


@pytest.mark.parametrize(("speed", "gain"), [(1e9, 1e-12), (1e-7, 1e100)])
def test_units_and_basis_do_not_matter(heat, speed, gain):
    S = np.random.default_rng(0).normal(size=(200, 200)) * np.logspace(-7, 7, 200)[:, None]
    fom = tl.LTI(speed * S @ heat.A @ np.linalg.inv(S), gain * S @ heat.B, heat.C @ np.linalg.inv(S))
    assert tl.reduce(fom, 5, horizon=1 / speed, effort=0.2).relative_error == pytest.approx(
        HEAT_OPTIMUM, rel=1e-4
    )


def test_scipy_simulates_the_reported_error(heat):
    result = tl.reduce(heat, 5, horizon=1, effort=0.2)
    times = np.linspace(0, 1, 20001)
    full, reduced = (scipy.signal.impulse(tl.to_scipy(model), T=times)[1] for model in (heat, result.rom))
    assert math.sqrt(np.trapezoid((full - reduced) ** 2, times)) == pytest.approx(result.error, rel=1e-4)


def test_stable(heat):
    result = tl.reduce(heat, 5, horizon=1, stable=True, effort=0.2)
    assert result.stable
    assert np.linalg.eigvals(result.rom.A).real.max() < 0
    assert relative_error(heat, result.rom, 1) == pytest.approx(7.1823e-4, rel=1e-3)


@unconverged
@pytest.mark.parametrize(("shift", "margin"), [(0, 2.0), (3, 0.0)])
def test_poles_that_crowd_on_the_bound_keep_to_it_and_do_not_cancel(heat, shift, margin):
    fom = tl.LTI(heat.A + shift * np.eye(200), heat.B, heat.C)
    result = tl.reduce(fom, 6, horizon=1, stable=True, margin=margin, effort=0.3)
    assert np.linalg.eigvals(result.rom.A).real.max() < -margin
    assert relative_error(fom, result.rom, 1) == pytest.approx(result.relative_error, rel=1e-7)
    assert result.relative_error < 2e-3
    assert np.linalg.norm(result.rom.B) * np.linalg.norm(result.rom.C) < 100 * tl.h2_norm(fom, 1)


def test_infinite_horizon_is_as_good_as_irka(heat):
    result = tl.reduce(heat, 5, horizon=math.inf, effort=0.2)
    assert result.stable
    assert result.relative_error == pytest.approx(
        relative_error(heat, tl.irka(heat, 5).rom, math.inf), rel=1e-6
    )


@pytest.mark.parametrize(("tol", "order"), [(3e-4, 5), (2e-4, 6), (2e-3, 4)])
def test_tol_gives_the_least_order(heat, tol, order):
    result = tl.reduce(heat, horizon=1, tol=tol, effort=0.2)
    assert result.rom.order == order
    assert relative_error(heat, result.rom, 1) <= tol


def test_tol_out_of_reach_says_so(heat):
    with pytest.warns(tl.ConvergenceWarning, match="no order that meets tol"):
        result = tl.reduce(heat, 4, horizon=1, tol=1e-4, effort=0.2)
    assert (result.status, result.converged, result.rom.order) == (tl.Status.TOL_NOT_MET, False, 4)


def test_errors_far_below_the_trace_formulas_noise(heat):
    result = tl.reduce(heat, 12, horizon=1, effort=0.3)
    assert result.relative_error == pytest.approx(relative_error(heat, result.rom, 1), rel=0.02)
    assert result.relative_error < tl.tl_bt(heat, 12, 1).relative_error / 10 < 2e-9


def test_a_search_goes_on_past_a_model_with_too_few_eigenvectors(heat, monkeypatch):
    monkeypatch.setattr(moves, "eig", lambda A: (np.linalg.eigvals(A) + 0j, np.ones(A.shape, complex)))
    assert tl.reduce(heat, 3, horizon=1, effort=0.2).relative_error < 1e-2


def test_a_parasitic_spike_in_a_step_response_gets_a_state():
    """The spike 1e4 exp(−1e9 t) has the norm 0.22, yet truncation prefers fifteen weak resonances to it."""
    rates = 9.0 * np.arange(1, 16)
    A = scipy.linalg.block_diag(*([[-1, w], [-w, -1]] for w in rates), -1e9)
    fom = tl.LTI(A, np.r_[np.repeat(rates, 2) / 100, 1e9], np.r_[np.ones(30), -1e4], D=1e4)
    for seed in range(3):
        result = tl.reduce(fom, 4, horizon=1, match="step", seed=seed)
        assert result.converged and result.error < 0.03

"""A large model is simulated step by step where that is cheap, with no compression and no modes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.stats

import tlmor_jax as tl
from tests.simulation.test_responses import assert_close
from tlmor_jax.analysis.simulation.stepping import stepped_if_cheap
from tlmor_jax.kernel.criterion import IMPULSE


@pytest.fixture(autouse=True)
def no_compression(monkeypatch):
    monkeypatch.delattr("tlmor_jax.compression.response_of.many_modes")
    monkeypatch.delattr("tlmor_jax.compression.response_of.FirstOrderCompression")


def test_a_delay_line_gives_its_taps():
    taps, k = np.random.default_rng(0).normal(size=2000), np.arange(301)
    line = tl.LTI(scipy.sparse.eye_array(2000, k=-1), np.eye(2000, 1), taps, D=3, dt=0.5)
    h, u = np.r_[3, taps[:300]], np.sin(k)
    assert_close(tl.impulse(line, 0.5 * k).ravel(), h)
    assert_close(tl.step(line, 0.5 * k[5::7]).ravel(), h.cumsum()[5::7])
    assert_close(tl.simulate(line, 0.5 * k, u).ravel(), scipy.signal.lfilter(h, 1, u))


def test_a_chain_of_lags_gives_erlangs_distribution():
    A, t = (
        50 * (scipy.sparse.eye_array(2000, k=-1) - scipy.sparse.eye_array(2000)),
        np.linspace(0, 9, 40) ** 1.1,
    )
    chain, erlang = (
        tl.LTI(A, 50 * np.eye(2000, 1), np.eye(1, 2000, 299)),
        scipy.stats.gamma(300, scale=1 / 50),
    )
    assert_close(tl.impulse(chain, t).ravel(), erlang.pdf(t), 1e-11)
    assert_close(tl.step(chain, t).ravel(), erlang.cdf(t), 1e-11)


@pytest.mark.parametrize(("inputs", "outputs"), [(2, 3), (3, 2)])
@pytest.mark.parametrize(("dt", "mass"), [(None, None), (None, 0.0), (0.25, None), (0.25, 0.0), (0.25, 0.2)])
def test_a_small_model_among_hidden_states_that_overflow(dt, mass, inputs, outputs):
    rng, t = np.random.default_rng(0), np.array([0.5, 0.75, 2, 2.25, 6])
    A, B, C, D = (rng.normal(size=shape) for shape in ((5, 5), (5, inputs), (outputs, 5), (outputs, inputs)))
    E = np.eye(5) if mass is None else np.diag(rng.uniform(1, 2, 5)) + mass * np.eye(5, k=1)
    small = tl.LTI(np.linalg.solve(E, A / 2), np.linalg.solve(E, B), C, D, dt=dt)
    A, E = (
        scipy.sparse.block_diag([M, size * scipy.sparse.eye_array(600)])
        for M, size in ((A / 2, 1e90), (E, 1))
    )
    B, C = np.vstack([B, np.ones((600, inputs))]), np.pad(C, ((0, 0), (0, 600)))
    large = tl.LTI(A, B, C, D, None if mass is None else E, dt=dt)
    u, x0 = rng.normal(size=(5, inputs)), rng.normal(size=605)
    assert_close(tl.impulse(large, t), tl.impulse(small, t), 1e-12)
    assert_close(tl.step(large, t), tl.step(small, t), 1e-12)
    assert_close(tl.simulate(large, t, u, x0), tl.simulate(small, t, u, x0[:5]), 1e-12)


def test_an_overflow_is_an_error():
    system = tl.LTI(10 * scipy.sparse.eye_array(600), np.ones(600), np.ones(600), dt=1)
    with pytest.raises(ValueError, match="grows past the range"):
        tl.impulse(system, [0, 400])


def test_a_stiff_model_or_a_late_sample_is_left_to_compression():
    A, ones = scipy.sparse.diags_array(np.geomspace(1e-9, 1, 600)), np.ones(600)
    assert stepped_if_cheap(tl.LTI(-A, ones, ones), 100.0, IMPULSE)
    assert not stepped_if_cheap(tl.LTI(-A, ones, ones), 1e7, IMPULSE)
    assert not stepped_if_cheap(tl.LTI(A, ones, ones, dt=1), 1e7, IMPULSE)


def test_a_span_so_short_that_its_steps_underflow():
    ones = np.ones(600)
    lags = tl.LTI(-scipy.sparse.eye_array(600), ones, ones)
    assert tl.impulse(lags, [0, 1e-323]).ravel() == pytest.approx([600, 600])


@pytest.mark.filterwarnings("error")
def test_a_form_that_magnifies_rounding_draws_a_warning():
    def among_idle_states(order):
        A, B, C, D = scipy.signal.tf2ss(*scipy.signal.butter(order, 0.05))
        A = scipy.sparse.block_diag([A, scipy.sparse.csr_array((600, 600))])
        return tl.LTI(A, np.pad(B, ((0, 600), (0, 0))), np.pad(C, ((0, 0), (0, 600))), D, dt=1)

    k, ones = np.arange(200), np.ones(200)
    expected = scipy.signal.sosfilt(scipy.signal.butter(4, 0.05, output="sos"), ones)
    assert_close(tl.step(among_idle_states(4), k).ravel(), expected, 1e-10)
    for simulation in tl.impulse, tl.step, lambda system, k: tl.simulate(system, k, ones):
        with pytest.warns(tl.ConvergenceWarning, match="two simulations in different units disagree"):
            simulation(among_idle_states(12), k)


@pytest.mark.filterwarnings("error")
def test_an_output_that_cancels_to_zero_draws_no_warning():
    bridge = tl.LTI(-scipy.sparse.eye_array(600), np.tile([0.1, 0.3], 300), np.tile([3, -1], 300))
    t = np.linspace(0, 3, 7)
    for y in tl.impulse(bridge, t), tl.step(bridge, t), tl.simulate(bridge, t, np.cos(t)):
        assert abs(y).max() < 1e-12

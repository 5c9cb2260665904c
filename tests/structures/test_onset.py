"""What samples show above their noise: a jump, and an h(0). The fits are given, so there is no search."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.samples import curves
from tests.structures.checks import battery, chain, oscillation
from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.problem.request import Request
from tlmor_jax.problem.sampled_problem import SampledProblem
from tlmor_jax.runtime.progress import Progress
from tlmor_jax.structures.onset import jump, starts_at_zero

SECONDS = np.arange(600.0)
BOTH_PAIRS = Dense(np.diag([-1 / 9, -1 / 140]), np.ones((2, 1)), np.array([[0.012 / 9, 0.02 / 140]]))
SLOW_PAIR = Dense(np.array([[-0.01]]), np.ones((1, 1)), np.array([[2.4e-4]]))
KINDS = ["impulse", "step"]


def with_fit(samples, fit):
    request = Request("reduce", samples, fit.order, samples.times[-1], as_criterion(samples.kind))
    problem = SampledProblem.of(samples, request, Progress())
    return samples, problem, problem.criterion.scaled(fit)


def oscillator(h0):
    return Dense(np.array([[-0.2, 3], [-3, -0.2]]), np.eye(2, 1, -1), np.array([[1, h0]]))


@pytest.mark.parametrize("fit", [BOTH_PAIRS, SLOW_PAIR])
@pytest.mark.parametrize(
    ("series", "noise", "is_shown"),
    [(1e-6, 0, True), (1e-17, 0, False), (2e-3, 1e-4, True), (2e-3, 1e-3, False), (0, 1e-4, False)],
)
def test_a_jump_counts_against_the_noise_and_not_against_the_error_of_the_fit(series, noise, is_shown, fit):
    assert jump(*with_fit(battery(SECONDS, noise, series), fit)).is_shown == is_shown


@pytest.mark.parametrize(
    ("times", "weights", "is_shown"),
    [(SECONDS, "log", True), (SECONDS, np.sign(SECONDS), False), (SECONDS[1:], None, False)],
)
def test_a_jump_needs_a_sample_at_zero_that_is_not_left_out(times, weights, is_shown):
    assert jump(*with_fit(battery(times, weights=weights), BOTH_PAIRS)).is_shown == is_shown


def test_filtered_noise_shows_neither_a_jump_nor_an_h0():
    times = np.linspace(0, 10, 300)
    for seed in range(20):
        noise = scipy.signal.lfilter([1], [1, -0.8], curves.noisy(np.zeros(350), 0.01, seed))[50:]
        values = oscillation(times, "step", 0).values.ravel() + noise
        case = with_fit(tl.Samples(times, values, "step"), oscillator(0))
        assert starts_at_zero(*case) and not jump(*case).is_shown


@given(st.integers(0, 1000), st.sampled_from(KINDS), st.sampled_from([0, 0.05, 2]), st.floats(-8, -2))
def test_an_h0_counts_against_the_noise_and_not_against_the_peak(seed, kind, first, log_noise):
    times, noise = np.linspace(first, 10, 300), 10**log_noise
    for h0 in 0, 30 * noise:
        samples = oscillation(times, kind, h0, noise, seed)
        assert starts_at_zero(*with_fit(samples, oscillator(h0))) == (h0 == 0)


def test_all_samples_together_show_an_h0_that_is_below_the_noise_of_each():
    samples = oscillation(np.linspace(0, 10, 5000), "impulse", 0.09, noise=0.1)
    assert not starts_at_zero(*with_fit(samples, oscillator(0.09)))


@pytest.mark.parametrize("first", [0, 0.02])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("velocity", [True, False])
def test_the_first_samples_decide_where_the_fit_is_poor(velocity, kind, first):
    times = np.linspace(first, 8, 400)
    samples = tl.Samples(times, curves.noisy(curves.response(chain(8, velocity), times, kind), 1e-4), kind)
    assert starts_at_zero(*with_fit(samples, oscillator(1.0 - velocity))) != velocity


@pytest.mark.parametrize("kind", KINDS)
def test_a_fast_mode_that_the_fit_lacks_takes_the_response_from_zero(kind):
    times = np.linspace(0, 10, 1000)
    values = oscillation(times, kind, 0.5).values.ravel() + curves.curve(times, kind, np.array([-15]), [-0.5])
    assert starts_at_zero(*with_fit(tl.Samples(times, values, kind), oscillator(0.5)))


def test_each_channel_has_its_own_noise():
    times, (A, B, _) = np.linspace(0, 10, 300), oscillator(0)
    for h0 in 0, 1e-3:
        outputs = [oscillation(times, "impulse", 0, 0.1), oscillation(times, "impulse", h0, 1e-5)]
        samples = tl.Samples(times, np.hstack([output.values for output in outputs]), "impulse")
        assert starts_at_zero(*with_fit(samples, Dense(A, B, np.array([[1, 0], [1, h0]])))) == (h0 == 0)

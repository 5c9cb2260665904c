"""No model gets below the bound, and the best ones come close to it."""

import itertools
import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.analysis.families import jordan, rescaled
from tests.oracles import random_model, relative_error
from tlmor_jax.analysis.bounds.hankel import gram_factor, proven_distance
from tlmor_jax.analysis.bounds.intervals import peak_of_convolution, quick_bounds, tight_bound
from tlmor_jax.kernel.criterion import STEP
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.uncertainty import Uncertainty
from tlmor_jax.runtime.settings import numerics

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(autouse=True, scope="module")
def as_in_a_public_call():
    with numerics():
        yield


def response_of(model, horizon=1.0):
    return DenseResponse.of(Dense(model.A, model.B, model.C), TimeBase(horizon))


def convolutions(u, v):
    """Φ as a matrix, written out."""
    phi = np.zeros((u.shape[2], v.shape[2], len(u) + len(v) - 1, u.shape[1], v.shape[1]))
    for s, t in np.ndindex(len(u), len(v)):
        phi[:, :, s + t] += np.einsum("ai,bj->ijab", u[s], v[t])
    return phi.reshape(u.shape[2] * v.shape[2], -1)


@given(seeds, st.integers(1, 9), st.integers(1, 9))
def test_the_proof_divides_by_the_norm_of_the_convolutions(seed, rows, columns):
    rng = np.random.default_rng(seed)
    u, v = rng.standard_normal((rows, 2, 4)), rng.standard_normal((columns, 3, 4))
    g, phi = rng.standard_normal((rows + columns - 1, 2, 3)), convolutions(u, v)
    F, rest = gram_factor(u, v, 1.0)
    left = np.linalg.eigvalsh(phi @ phi.T - np.tensordot(F, F, (0, 0)).reshape(16, 16))
    assert left.min() > -1e-10 and left.sum() == pytest.approx(rest, abs=1e-9)
    tail = np.linalg.norm(np.linalg.svd((phi @ g.ravel()).reshape(4, 4))[1][1:])
    assert 0.99 < proven_distance(g, u, v, 1) / (tail / np.linalg.norm(phi, 2)) < 1 + 1e-10


@given(seeds)
def test_the_peak_of_a_convolution_of_boxes(seed):
    rng = np.random.default_rng(seed)
    lengths, heights = rng.integers(1, 40, 5), rng.exponential(size=5)
    weight = heights @ (np.arange(40) < lengths[:, None])
    assert peak_of_convolution(lengths, heights) == pytest.approx(np.convolve(weight, weight).max())


@settings(max_examples=4)
@given(seeds, st.sampled_from([0.1, 1.0, 30.0, math.inf]))
def test_no_method_gets_below_the_bound(seed, horizon):
    fom = random_model(np.random.default_rng(seed), 5, 2, 3)
    bound = tl.lower_bound(fom, 3, horizon)
    with warnings.catch_warnings(action="ignore", category=tl.ConvergenceWarning):
        truncated = tl.tl_bt(fom, 3, horizon)
        results = [truncated, tl.irka(fom, 3), tl.tl_irka(fom, 3, horizon)]
        results += [tl.minimize(fom, truncated.rom, horizon), tl.reduce(fom, 3, horizon=horizon, effort=0.1)]
    least = min(
        relative_error(fom, result.rom, horizon) for result in results if result.stable or horizon < 2
    )
    assert least / 3 < bound <= least


@settings(max_examples=8)
@given(seeds, st.integers(1, 3), st.integers(1, 3), st.floats(-12, -1))
def test_a_planted_model_is_never_ruled_out(seed, inputs, outputs, exponent):
    rng = np.random.default_rng(seed)
    rom, rest = (random_model(rng, order, inputs, outputs) for order in (3, 4))
    A = scipy.linalg.block_diag(rom.A + 4 * np.eye(3), 20 * rest.A)
    rom = tl.LTI(A[:3, :3], rom.B, rom.C)
    fom = tl.LTI(A, np.vstack([rom.B, rest.B]), np.hstack([rom.C, 10**exponent * rest.C]))
    error = relative_error(fom, rom, 1.0)
    assert quick_bounds(response_of(fom))[3] <= tl.lower_bound(fom, 3, 1.0) * (1 + 1e-6) <= error


@pytest.mark.parametrize("horizon", [0.3, 5.0, math.inf])
def test_it_is_close_to_the_optimum_of_order_one(horizon):
    rates = np.array([1.0, 4.0, 9.0])

    def inner(rate):
        return -np.expm1(-rate * horizon) / rate

    def captured(rate):
        return inner(rates + rate).sum() ** 2 / inner(2 * rate) / inner(rates[:, None] + rates).sum()

    best = math.sqrt(1 + scipy.optimize.minimize_scalar(lambda rate: -captured(rate), bounds=(0.5, 9)).fun)
    assert best / 1.3 < tl.lower_bound(tl.LTI(-np.diag(rates), [1, 1, 1], [1, 1, 1]), 1, horizon) <= best


def sampled(model, dt=0.1):
    return tl.LTI(scipy.linalg.expm(dt * model.A), model.B, model.C, dt=dt)


def markov(model, steps):
    """C B, C A B, …, one step at a time."""
    states = itertools.accumulate(range(steps - 1), lambda X, _: model.A @ X, initial=model.B)
    return model.C @ np.array(list(states))


def discrete_error(fom, rom, steps):
    return np.linalg.norm(markov(fom, steps) - markov(rom, steps)) / np.linalg.norm(markov(fom, steps))


def quick(model, horizon):
    return quick_bounds(DenseResponse.of(dense_form(model), TimeBase.of(model, horizon)))


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds, st.sampled_from([4, 7, 30, 700, math.inf]))
def test_no_method_gets_below_the_bound_in_discrete_time(seed, steps):
    fom, horizon = sampled(random_model(np.random.default_rng(seed), 5, 2, 3)), 0.1 * steps
    with warnings.catch_warnings(action="ignore", category=tl.ConvergenceWarning):
        truncated = tl.tl_bt(fom, 3, horizon)
        results = [truncated, tl.tl_irka(fom, 3, horizon), tl.minimize(fom, truncated.rom, horizon)]
        results.append(tl.reduce(fom, 3, horizon=horizon, effort=0.1))
    least = min(discrete_error(fom, result.rom, min(steps, 700)) for result in results)
    assert least / 3 < tl.lower_bound(fom, 3, horizon) <= least
    assert least / 10 < results[-1].lower_bound <= least


@given(seeds, st.integers(1, 40) | st.integers(500, 1100), st.floats(-10, -1))
def test_a_planted_discrete_model_is_never_ruled_out(seed, steps, exponent):
    rng = np.random.default_rng(seed)
    poles = np.append([0, -1.002], rng.uniform(-1, 1, 4))
    B, C = rng.standard_normal((6, 2)), rng.standard_normal((3, 6))
    rom = tl.LTI(np.diag(poles[:2]), B[:2], C[:, :2], dt=1)
    fom = tl.LTI(np.diag(poles), B, C * np.repeat([1, 10**exponent], [2, 4]), dt=1)
    error = discrete_error(fom, rom, steps)
    assert quick(fom, steps)[2] <= tl.lower_bound(fom, 2, steps) * (1 + 1e-6) + 1e-13 <= error + 1e-13


@pytest.mark.parametrize("steps", [1, 2, 3, 6, 13, 37])
def test_the_quick_discrete_bound_is_that_of_the_weighted_hankel_matrix(steps):
    fom = sampled(random_model(np.random.default_rng(2), 5, 2, 3))
    lengths = {(steps + 1) // 2, *(steps >> level for level in range(2, 9))}
    weight = np.array([(min(a for a in lengths if a > k) - 0.5) ** -0.5 for k in range(max(lengths))])
    h = markov(fom, steps)
    hankel = np.block(
        [[h[s + t] * (a * b) ** 0.5 for t, b in enumerate(weight)] for s, a in enumerate(weight)]
    )
    sigma = np.linalg.svd(hankel)[1] / np.linalg.norm(h) / np.convolve(weight, weight).max() ** 0.5
    assert quick(fom, 0.1 * steps) == pytest.approx([np.linalg.norm(sigma[r:]) for r in range(6)], abs=1e-10)


def test_one_step_has_the_bound_of_a_matrix_of_low_rank():
    fom = tl.LTI(np.eye(3) / 2, np.eye(3), np.diag([12, 4, 3]), dt=1)
    assert tl.lower_bound(fom, 1, 1) == pytest.approx(5 / 13)


@pytest.mark.parametrize("steps", [9, 10**6, math.inf])
def test_a_dead_time_needs_all_its_states(steps):
    delay = tl.LTI(np.eye(5, k=-1), np.eye(5)[0], np.eye(5)[4], dt=1)
    assert 0.3 < tl.lower_bound(delay, 4, steps) < 1 and tl.lower_bound(delay, 5, steps) == 0


def test_a_million_steps_have_the_bound_of_continuous_time():
    fom = random_model(np.random.default_rng(3), 5, 2, 1)
    assert tl.lower_bound(sampled(fom, 1e-6), 2, 1) == pytest.approx(tl.lower_bound(fom, 2, 1), rel=0.05)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_the_bound_of_a_step_response(dt):
    fom = random_model(np.random.default_rng(4), 5, 2, 3)
    fom = sampled(fom, dt) if dt else fom
    rom = tl.tl_bt(fom, 3, 1).rom
    error = tl.h2_error(fom, rom, 1, relative=True, match="step")
    assert error / 30 < tl.lower_bound(fom, 3, 1, match="step") < error
    assert tl.lower_bound(tl.LTI(fom.A, fom.B, fom.C, np.ones((3, 2)), dt=dt), 5, 1, match="step") == 0


def test_a_free_constant_is_projected_out():
    t, weights = np.polynomial.legendre.leggauss(40)
    t, roots = (t + 1) / 2, np.sqrt(weights)
    s = roots * (50 + np.exp(-t) + np.exp(-7 * t))

    def error(rate):
        modes = np.c_[roots, roots * np.exp(-rate * t)]
        return math.sqrt(np.linalg.lstsq(modes, s)[1][0]) / np.linalg.norm(s)

    best = scipy.optimize.minimize_scalar(error, bounds=(0.5, 9)).fun
    response = response_of(tl.LTI(np.diag([0, -1, -7]), [1, 1, 1], [50, 1, 1]))
    assert best / 1.3 < tight_bound(response, 1, STEP) <= best
    assert 0.7 < tight_bound(response, 0) <= 1


def test_the_quick_bounds_rule_out_order_four_of_heat(heat):
    bounds = quick_bounds(response_of(heat))
    assert len(bounds) == 201 and (np.diff(bounds) <= 0).all() and bounds[0] <= 1 and bounds[-1] == 0
    assert 3e-4 < bounds[4] < 1.15e-3 and bounds[5] < 2.3e-4


def test_reduce_says_that_heat_needs_five_states(heat):
    result = tl.reduce(heat, horizon=1, tol=3e-4)
    assert result.least_order and "order 5 is the least possible" in str(result)


def test_compression_is_taken_off(heat):
    coarse = tl.compress(heat, 1.0, tol=1e-2)
    order = coarse.order - 1
    unaware = tl.lower_bound(tl.LTI(coarse.A, coarse.B, coarse.C), order, 1.0)
    assert tl.lower_bound(coarse, order, 1.0) <= max(unaware - coarse.error, 0) < unaware
    assert not quick_bounds(DenseResponse(response_of(coarse).propagators, "fom", Uncertainty(0.6))).any()


def test_a_large_sparse_model_has_the_bound_of_its_small_twin():
    rates = np.array([1.0, 5.0, 20.0, 90.0])
    large = tl.LTI(scipy.sparse.diags_array(-np.repeat(rates, 200)), np.ones(800), np.ones(800))
    small = tl.LTI(-np.diag(rates), np.ones(4), np.ones(4))
    assert tl.lower_bound(large, 2, 1) == pytest.approx(tl.lower_bound(small, 2, 1), rel=0.1)
    assert tl.lower_bound(large, 4, 1) == tl.lower_bound(large, 9, 1) == 0


@pytest.mark.parametrize("A", [jordan(0, 3), jordan(30, 3), -np.diag([1, 1e6, 1e12]), jordan(-1, 3, 1e5)])
def test_rounding_is_not_taken_for_a_bound(A):
    """Two copies of three states, in mixed and badly scaled coordinates, need only three."""
    mix = np.kron([[0.6, 0.8], [-0.8, 0.6]], np.eye(3))
    twice = tl.LTI(np.kron(np.eye(2), A), mix @ np.ones(6), np.repeat([1, 0.3], 3) @ mix.T)
    fom = rescaled(twice, np.logspace(-6, 6, 6))
    assert tl.lower_bound(fom, 3, 1.0) == 0 < tl.lower_bound(fom, 1, 1.0)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(unit):
    fom = random_model(np.random.default_rng(1), 5, 2, 1)
    scaled = tl.LTI(fom.A / unit, fom.B * unit, fom.C)
    assert tl.lower_bound(scaled, 2, unit) == pytest.approx(tl.lower_bound(fom, 2, 1), rel=0.05)


def test_a_zero_response_has_the_bound_zero():
    assert tl.lower_bound(tl.LTI(-np.eye(2), [1, 0], [0, 1]), 1, 1) == 0


@pytest.mark.parametrize(
    ("order", "horizon", "message"),
    [(0, 1, "order"), (1.5, 1, "order"), (1, 0, "horizon"), (1, math.inf, "fom is unstable")],
)
def test_bad_input_is_refused(order, horizon, message):
    with pytest.raises(ValueError, match=message):
        tl.lower_bound(tl.LTI(np.diag([1, -1]), [1, 1], [1, 1]), order, horizon)

"""`reduce` and `minimize` on samples. Orders stay at 6 or below, so that few programs are compiled."""

import re

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.samples.curves import EVEN, POLES, curve, error, noisy, poles_of, response
from tlmor_jax.optimize import hopping, on_samples

GRIDS = {
    "even": (EVEN, None),
    "random": (np.sort(np.random.default_rng(0).uniform(0, 5, 300)), None),
    "logarithmic": (np.geomspace(1e-3, 5, 200), "log"),
}
NOISY = tl.Samples(EVEN, noisy(curve(EVEN, "step"), 0.01), "step")


def reduce(samples, order=None, **options):
    return tl.reduce(samples, order, **{"effort": 0.3} | options)


@pytest.mark.parametrize("kind", ["impulse", "step"])
@pytest.mark.parametrize("grid", GRIDS)
def test_exact_samples_give_back_the_poles_and_no_more(grid, kind):
    times, weights = GRIDS[grid]
    result = reduce(tl.Samples(times, curve(times, kind), kind, weights=weights), 5)
    assert result.status == tl.Status.EXACT and result.noise < 1e-12
    assert poles_of(result) == pytest.approx(np.sort_complex(POLES), rel=1e-8)


@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
@settings(max_examples=4)
@given(st.integers(0, 999))
def test_a_smooth_curve_is_not_taken_to_swing_between_clumps_of_samples(seed):
    times = np.cumsum(10 ** np.random.default_rng(seed).uniform(-9, -0.5, 100))
    values = noisy(np.exp(-2.5 * times), 1e-6, seed)
    result = reduce(tl.Samples(times, values, "impulse", weights="linear"), 3, stable=True)
    assert result.relative_error <= error(tl.LTI(-2.5, 1, 1), times, values, "impulse")


def test_thirty_decades():
    times, rates = np.geomspace(1e-15, 1e15, 300), 10.0 ** np.array([13, 8, 2, -3, -9, -14])
    values = 7 + curve(times, "step", -rates, -rates)
    result = reduce(tl.Samples(times, values, "step", weights="log"), 6, stable=True)
    assert result.stable and result.rom.D.item() == pytest.approx(7)
    assert poles_of(result).real / -rates == pytest.approx(1, rel=1e-6)
    assert error(result.rom, times, values, "step", np.log) < 1e-10


def test_several_inputs_and_outputs_with_their_names():
    rng, poles = np.random.default_rng(1), np.array([-0.7, -3, -11])
    residues = rng.normal(size=(3, 2, 1)) * rng.normal(size=(3, 1, 3))
    values = curve(EVEN, "step", poles, residues) + (D := rng.normal(size=(2, 3)) / 10)
    rom = reduce(tl.Samples(EVEN, values, "step", input_names=list("abc"), output_names=["y", "z"]), 3).rom
    assert error(rom, EVEN, values, "step") < 1e-10 and np.allclose(rom.D, D)
    assert (rom.input_names, rom.output_names) == (("a", "b", "c"), ("y", "z"))


@pytest.mark.slow
def test_discrete_time_keeps_d_and_any_pole():
    poles, times = np.array([-0.8, 0.5 - 0.8j, 0.5 + 0.8j, 0.999]), np.arange(2000) / 8
    values = scipy.signal.lfilter([2, 1, 0, 3, 1], np.poly(poles), times == 0)
    result = reduce(tl.Samples(times, values, "impulse", dt=1 / 8), 4)
    assert (result.rom.dt, result.rom.D.item()) == (1 / 8, 2)
    assert poles_of(result) == pytest.approx(poles, abs=1e-9)


def test_dense_samples_of_a_large_model_give_the_optimum_of_its_matrices(heat):
    times = np.linspace(0, 1, 2001)
    rom = tl.reduce(tl.Samples(times, tl.impulse(heat, times), "impulse"), 5).rom
    assert tl.h2_error(heat, rom, 1, relative=True) == pytest.approx(2.3061e-4, rel=1e-4)


def test_a_noisy_fit_is_the_least_squares_one_and_claims_no_more():
    def terms(t, a, b, c, d, *residues):
        waves = np.exp(c * t) * [np.cos(d * t), np.sin(d * t)]
        return np.dot(residues, [t**0, np.exp(a * t), np.exp(b * t), *waves])

    values, start = NOISY.values.ravel(), [-0.5, -6, -1, 9, 1, -1, -0.5, 0.5, 0.2]
    best = scipy.optimize.curve_fit(terms, EVEN, values, start, sigma=NOISY.weights**-0.5)[0]
    least = np.trapezoid((values - terms(EVEN, *best)) ** 2, EVEN) ** 0.5
    for result in reduce(NOISY, 4), tl.minimize(NOISY, reduce(NOISY, 4, horizon=3).rom):
        assert result.converged and result.error == pytest.approx(least, rel=1e-6)
        assert result.relative_error == pytest.approx(error(result.rom, EVEN, values, "step"), rel=1e-9)
        assert result.noise == pytest.approx(0.01 / np.mean(values**2) ** 0.5, rel=0.15)
        assert (result.match, result.horizon, result.lower_bound, result.optimality) == (
            "step",
            5,
            None,
            None,
        )
        assert "noise" in str(result) and "bound" not in str(result) and "optimality" not in str(result)


def test_the_samples_past_the_horizon_do_not_count():
    result = reduce(tl.Samples(EVEN, curve(EVEN, "step") + (EVEN > 3), "step"), 4, horizon=3)
    assert result.horizon == 3 and result.relative_error < 1e-10


@pytest.mark.parametrize(("times", "values"), [(1e-12, 1e200), (1e100, 1e-200)])
def test_units_do_not_matter(times, values):
    result = reduce(tl.Samples(EVEN * times, NOISY.values * values, "step"), 2)
    assert result.relative_error == pytest.approx(reduce(NOISY, 2).relative_error, rel=1e-8)


def test_stable_and_margin():
    growing = tl.Samples(EVEN, np.exp(0.3 * EVEN), "impulse")
    assert poles_of(reduce(growing, 1)) == pytest.approx([0.3])
    assert reduce(growing, 1, stable=True).stable
    assert poles_of(reduce(growing, 1, stable=True, margin=0.2)) == pytest.approx([-0.2], rel=1e-4)


def test_tol_finds_the_least_order_and_proves_nothing():
    result = reduce(NOISY, tol=0.012)
    assert result.converged and result.relative_error <= 0.012 and not result.least_order
    assert reduce(NOISY, result.rom.order - 1).relative_error > 0.012


def test_a_tol_below_the_noise_ends_where_the_error_stops_falling():
    samples = tl.Samples(EVEN, noisy(curve(EVEN, "step", [-0.5, -6], [0.4, 3]), 0.001), "step")
    with pytest.warns(tl.ConvergenceWarning, match="noise in the samples is about"):
        result = reduce(samples, 6, tol=1e-6)
    assert result.status == tl.Status.TOL_NOT_MET and result.rom.order == 2


@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
@pytest.mark.parametrize("values", [EVEN == 0, (-1) ** np.arange(300), noisy(0 * EVEN, 1)])
def test_no_pole_is_past_what_the_grid_resolves(values):
    poles = poles_of(reduce(tl.Samples(EVEN, values, "impulse"), 4, stable=True))
    assert poles.real.min() >= -10.0001 / EVEN[1] and poles.imag.max() < 0.951 * np.pi / EVEN[1]


@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
def test_a_fit_that_would_swing_between_the_samples_is_held(monkeypatch):
    times, fine = np.linspace(0, 5, 60), np.linspace(0, 5, 6000)
    values = 1 - np.exp(-times) + 0.02 * (times == times[1]) - 0.02 * (times == times[2])

    def swing():
        rom = tl.reduce(tl.Samples(times, values, "step"), 4, stable=True).rom
        return abs(response(rom, fine, "step").ravel() - (1 - np.exp(-fine))).max()

    assert swing() < 0.1
    monkeypatch.setattr(on_samples, "MAX_OVERSHOOT", np.inf)
    assert swing() > 0.5


def late_decay(seed):
    """exp(−t) from t = 5 on, with a little noise. Regularising flattens its steep course before that."""
    times = np.linspace(5, 10, 200)
    return tl.Samples(times, np.exp(-times) + 1e-6 * np.random.default_rng(seed).normal(size=200), "impulse")


def test_a_lower_order_takes_the_place_of_a_regularised_fit_that_is_worse():
    first, second = (tl.reduce(late_decay(0), order) for order in (1, 2))
    assert second.relative_error == first.relative_error and poles_of(second) == pytest.approx([-1], rel=1e-3)
    assert "order 2 did no better" in str(second) and "once it was regularised" in str(second)
    assert "regularised" not in str(first) and "asked for" not in str(first)


@pytest.mark.parametrize("structure", [None, pytest.param("second_order", marks=pytest.mark.slow)])
def test_a_regularised_fit_says_so(structure):
    start = tl.LTI(np.diag([-1, -1.5]), [1, 1], [1, 1])
    samples = late_decay(0)
    result = tl.reduce(samples, 2, structure=structure) if structure else tl.minimize(samples, start)
    before = float(re.search(r"regularised +because a fit with the error (\S+) overshoots", str(result))[1])
    assert before < result.relative_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
@pytest.mark.parametrize(("seed", "structure"), [(0, None), (1, None), (2, None), (0, "rc")])
def test_the_error_never_rises_with_the_order(seed, structure):
    times = np.linspace(2, 10, 60)
    values = 1 - np.exp(-times / 2) + 1e-3 * np.random.default_rng(seed).normal(size=60)
    for samples in late_decay(seed), tl.Samples(times, values, "step", baseline=0):
        errors = [tl.reduce(samples, order, structure=structure).relative_error for order in range(1, 5)]
        assert np.diff(errors).max() <= 1e-6 * errors[0]


def test_a_wave_across_a_dropout_is_not_held():
    times = np.delete(EVEN, range(100, 130))
    values = noisy(curve(times, "impulse"), 1e-7)
    assert poles_of(reduce(tl.Samples(times, values, "impulse"), 4)) == pytest.approx(
        np.sort_complex(POLES), 1e-5
    )


@pytest.mark.slow
def test_a_long_record_of_fast_waves_is_searched_on_a_part_and_fitted_on_all():
    times, poles = np.linspace(0, 1, 20_000), np.array([-2 - 9000j, -2 + 9000j])
    values = noisy(curve(times, "impulse", poles, [1, 1]), 0.01)
    result = reduce(tl.Samples(times, values, "impulse"), 2)
    assert result.converged and poles_of(result) == pytest.approx(poles, abs=2e-3)
    assert result.history[-1] == pytest.approx(error(result.rom, times, values, "impulse"), rel=1e-9)


@pytest.mark.parametrize(("kind", "level"), [("impulse", 0), ("step", 3)])
def test_a_response_with_no_dynamics(kind, level):
    with pytest.warns(tl.ConvergenceWarning, match="zero"):
        result = reduce(tl.Samples(EVEN, level + 0 * EVEN, kind), 2)
    assert (result.rom.D.item(), result.error) == (level, 0)


def test_a_batch_is_the_single_calls():
    results = tl.batch(tl.reduce, fom=NOISY, order=[1, 2], effort=0.3)
    singles = [reduce(NOISY, order).relative_error for order in (1, 2)]
    assert [result.relative_error for result in results] == pytest.approx(singles, rel=1e-9)


def test_ctrl_c_keeps_the_best_fit(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(hopping.BasinHopping, "hop", interrupt)
    with pytest.raises(tl.Interrupted) as caught:
        reduce(NOISY, 2)
    result = caught.value.result
    assert result.relative_error == pytest.approx(error(result.rom, EVEN, NOISY.values, "step"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tl.reduce(NOISY, 4, horizon=0.1), "too few samples for order 4.*at most 2"),
        (lambda: tl.reduce(tl.Samples([0, 1], np.ones((2, 3, 3)), "impulse"), 1), "too few samples"),
        (lambda: tl.reduce(NOISY, 2, stable=True, margin=1e3), "smaller margin"),
        (lambda: tl.minimize(NOISY, tl.LTI(-1, 1, 1), optimizer=optax.adam(0.1)), "Leave optimizer out"),
        (lambda: jax.jit(lambda samples: tl.reduce(samples, 2))(NOISY), "cannot be traced"),
    ],
)
def test_refusals(call, message, x64):
    with pytest.raises(ValueError, match=message):
        call()

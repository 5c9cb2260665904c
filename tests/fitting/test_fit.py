"""`fit`, called plainly, against parameters that are known and against SciPy."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import tlmor_jax as tl
from tests.filters import biquads, polynomials
from tests.oracles import relative_error, step_error
from tests.samples.curves import EVEN, noisy
from tlmor_jax.optimize.least_squares import marquardt
from tlmor_jax.runtime import memory

TARGET = tl.LTI(-4, 4, 3, input_names=["power"])


def lag(p):
    return tl.LTI(-p[0], p[0], p[1])


def lags(p):
    """Four lags in series."""
    return tl.LTI(jnp.diag(-p) + jnp.diag(p[1:], -1), p[0] * jnp.eye(4)[0], jnp.eye(4)[3])


def test_a_network_with_an_e_in_raw_units_is_recovered():
    def ladder(p):
        (g1, g2), B = 1 / p["R"], jnp.array([1.0, 0])
        return tl.LTI(jnp.array([[-g1, g1], [g1, -g1 - g2]]), B, B, E=jnp.diag(p["C"]))

    true = {"R": np.array([4.7e3, 2.2e4]), "C": np.array([3.3e-12, 1e-10])}
    start = {name: values * [2, 0.4] for name, values in true.items()}
    target = tl.LTI(np.array([[-1, 1], [1, -1 - 4.7 / 22]]) / 4.7e3, [1, 0], [1, 0], E=np.diag(true["C"]))
    result = tl.fit(ladder, start, target, 1e-5, match="step")
    for name, values in true.items():
        np.testing.assert_allclose(result.params[name], values, rtol=1e-9)
        np.testing.assert_array_equal(start[name], values * [2, 0.4])
    assert result.status == tl.Status.CONVERGED and result.relative_error < 1e-12
    assert (np.diff(result.history[:-1]) < 0).all() and len(result.history) == result.steps + 1
    assert "step response" in str(result) and "optimality" not in str(result)
    assert pickle.loads(pickle.dumps(result)).params["R"][0] == result.params["R"][0]


def test_the_history_holds_the_errors_of_the_iterates_down_to_an_exact_fit(monkeypatch):
    step, visited = marquardt.step, []

    def recorded(before, here, *arguments):
        visited.append(here.cost**0.5)
        return step(before, here, *arguments)

    monkeypatch.setattr(marquardt, "step", recorded)
    history = tl.fit(lag, [1, 1], TARGET, 1).history[1:-1]
    assert history[-1] < 1e-6
    np.testing.assert_array_equal(history, visited[1 : len(history) + 1])


def test_an_error_far_below_that_of_the_gramians_is_resolved_at_a_fourfold_pole():
    A = -3 * np.eye(5) + 3 * np.eye(5, k=-1)
    A[4] = [0, 0, 0, 0, -40]
    target = tl.LTI(A, [3, 0, 0, 0, 1], [0, 0, 0, 1, 1e-8])
    result = tl.fit(lags, np.ones(4), target, 4)
    assert result.relative_error == pytest.approx(relative_error(target, result.rom, 4), rel=1e-3)
    assert (
        1e-9 < result.relative_error <= 1.001 * relative_error(target, tl.LTI(A, target.B, np.eye(5)[3]), 4)
    )


def test_the_minimum_on_noisy_samples_is_scipys():
    values = noisy(-3 * np.expm1(-4 * EVEN), 0.1)
    samples = tl.Samples(EVEN, values, "step")
    result = tl.fit(lag, [1, 1], samples)
    expected = scipy.optimize.least_squares(
        lambda p: samples.weights**0.5 * (values + p[1] * np.expm1(-p[0] * EVEN)),
        [1, 1],
        xtol=1e-14,
        ftol=1e-14,
    )
    np.testing.assert_allclose(result.params, expected.x, rtol=1e-6)
    assert result.error == pytest.approx((2 * expected.cost) ** 0.5, rel=1e-10)
    assert result.noise == pytest.approx(result.relative_error, rel=0.2)


def test_a_list_of_targets_has_the_mean_of_their_squared_relative_errors():
    """Against gains of 1 and 2, the mean of (g − 1)² and (g − 2)² / 4 is least at 1.2, where it is 0.1."""
    targets = [tl.LTI(-1, 1, 1), tl.Samples(EVEN, -2 * np.expm1(-EVEN), "step")]
    result = tl.fit(lambda g: [tl.LTI(-1, 1, g)] * 2, 5, targets, [3, None])
    assert (result.params, result.relative_error**2) == pytest.approx((1.2, 0.1))
    assert [rom.C[0, 0] for rom in result.rom] == pytest.approx([1.2, 1.2])
    assert result.horizon == [3, 5] and result.stable and "2 models" in str(result)


@pytest.mark.slow
def test_a_large_sparse_target_is_refined_as_the_error_needs():
    fom = tl.examples.heat_2d(24)
    start = tl.tl_bt(fom, 14, 1)
    with pytest.warns(tl.ConvergenceWarning, match="ran out of steps"):
        result = tl.fit(lambda rom: rom, start.rom, fom, 1, max_steps=3)
    assert result.steps == 3 and result.trusted and result.relative_error < start.relative_error < 1e-3
    assert result.relative_error == pytest.approx(relative_error(fom, result.rom, 1), rel=1e-3)


def test_an_infinite_horizon_and_the_names():
    result = tl.fit(lag, [0.1, 1], TARGET, math.inf)
    assert result.params == pytest.approx([4, 3], rel=1e-10) and result.rom.input_names == ("power",)


def test_discrete_time_with_the_feedthrough_that_build_gives():
    result = tl.fit(
        lambda p: tl.LTI(p[0], p[1], 1, p[2], dt=0.1),
        [0.1, 1, 0],
        tl.LTI(0.9, 2, 1, 0.5, dt=0.1),
        5.1,
        match="step",
    )
    assert result.params == pytest.approx([0.9, 2, 0.5], rel=1e-10)


def test_a_feedthrough_that_build_lacks_counts_in_a_step():
    target = tl.LTI(-4, 4, 3, 1)
    result = tl.fit(lag, [1, 1], target, 2, match="step")
    assert not result.rom.D.any() and result.relative_error > 0.01
    assert result.relative_error == pytest.approx(step_error(target, result.rom, 2))


@pytest.mark.parametrize("gain", [1e-12, 1e20])
def test_a_start_that_is_off_by_many_decades(gain):
    assert tl.fit(lambda p: tl.LTI(-p[0], p[1], gain), [1, 1], TARGET, 1).relative_error < 1e-10


def test_a_minimum_where_a_square_vanishes_is_reached_quickly():
    result = tl.fit(lambda p: tl.LTI(-5 - p[0] ** 2, p[1], 1), [1, 1], TARGET, 1)
    assert abs(result.params[0]) < 1e-5 and result.steps < 12


def test_what_the_error_does_not_see_is_named():
    def build(p):
        return tl.LTI(-p["a"], p["b"][0] * p["basis"], 1 / p["basis"])

    start = {"a": 1, "b": np.ones(2), "basis": 1.3, "unused": np.ones(3)}
    with pytest.warns(
        UserWarning, match=r"\['b'\]\[1\], params\['basis'\], params\['unused'\]\. .* another D"
    ):
        result = tl.fit(build, start, tl.LTI(-4, 4, 3, 1), 1)
    assert result.params["basis"] == 1.3 and result.params["a"] == pytest.approx(4)


def test_a_kink_is_no_minimum():
    with pytest.warns(tl.ConvergenceWarning, match="stopped making progress"):
        tl.fit(lambda p: tl.LTI(-5 - abs(p[0]), p[1], 1), [1, 1], TARGET, 1)


def test_a_useless_minimum_draws_a_warning():
    with pytest.warns(UserWarning, match="hardly better than a model that is zero"):
        tl.fit(lambda p: tl.LTI(-4, p**2, -1), 1, TARGET, 1)


def with_gain(model):
    """The `build` whose one parameter is a gain on the C of `model`."""
    return lambda gain: tl.LTI(model.A, model.B, gain * model.C, model.D, dt=1)


@pytest.mark.filterwarnings("ignore:This is hardly better")
@pytest.mark.parametrize("cutoff", [0.05, 0.08])
def test_a_descent_that_rounding_misleads_has_not_converged(cutoff):
    target = polynomials(8, cutoff).to_ss()
    with pytest.warns(tl.ConvergenceWarning, match="Rounding misled the descent.*sections"):
        result = tl.fit(with_gain(target), 0.5, target, 200)
    assert not result.converged
    assert result.relative_error == pytest.approx(abs(result.params - 1), rel=1e-3)


def test_the_same_filter_in_sections_is_fitted():
    target = biquads(8, 0.05)
    result = tl.fit(with_gain(target), 0.5, target, 200)
    assert result.converged and result.params == pytest.approx(1, abs=1e-9)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    step = marquardt.step

    def interrupted(before, *arguments):
        if before.steps == 2:
            raise KeyboardInterrupt
        return step(before, *arguments)

    monkeypatch.setattr(marquardt, "step", interrupted)
    with pytest.raises(tl.Interrupted) as caught:
        tl.fit(lag, [1, 1], TARGET, 1)
    result = caught.value.result
    assert result.steps == 2 and result.status == tl.Status.INTERRUPTED
    assert result.relative_error == pytest.approx(relative_error(TARGET, result.rom, 1))


def test_what_cannot_fit_into_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    wide = tl.LTI(-1, np.ones((1, 300)), np.ones((300, 1)))
    with pytest.raises(ValueError, match="Least squares needs about"):
        tl.fit(lambda rom: rom, wide, wide, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda p: tl.LTI(-jnp.log(p), 1, 1), -1, TARGET, 1), "cannot start from params: A has NaN"),
        ((lag, [1, np.nan], TARGET, 1), r"params\[1\] has NaN"),
        ((lambda p: tl.LTI(-jnp.sqrt(p), 1, 1), 0, TARGET, 1), "derivative in params is NaN or infinite"),
        ((lag, [-1e4, 1], TARGET, 1), "error is not finite"),
        ((lag, [-1, 1], TARGET, math.inf), "is unstable"),
        ((lambda p: tl.LTI(-p, 1, [1, 1]), 1, TARGET, 1), r"build\(params\) has 1 inputs .* 2 outputs"),
        ((lambda p: tl.LTI(p, 1, 1, dt=1), 1, TARGET, 1), "Time bases cannot be mixed"),
        ((lambda p: None, 1, TARGET, 1), r"build\(params\) must be an LTI"),
        ((lag, [1, 1], [TARGET, TARGET], 1), "must return a list of 2 models"),
        ((lag, [1, 1], [TARGET], [1, 2]), "1 targets and 2 horizons"),
        ((lambda p: tl.LTI(-np.exp(p), 1, 1), 1, TARGET, 1), "Write it with jax.numpy"),
        ((lambda p: tl.LTI(-jnp.eye(2), [1, p], [1, 1], E=np.diag([1, 0])), 1, TARGET, 1), "singular E"),
        ((lambda p: TARGET, 1, TARGET, 1), "No parameter has any effect"),
        ((lag, {}, TARGET, 1), "params holds no number"),
        ((TARGET, [1, 1], TARGET, 1), "build must be a function"),
        ((lag, [1, 1], TARGET), "horizon must be given"),
        ((lag, [1, 1], tl.LTI(-1, 0, 1), 1), "target is zero"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tl.fit(*arguments)

"""A sample of weight 0 is left out, whatever it holds: the results are those of the record without it."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.samples.curves import EVEN, curve, response

pytestmark = pytest.mark.filterwarnings("error")

ROM = tl.LTI(-2, 3, 1, 0.1)
JUNK = [np.nan, np.inf, -np.inf, 1.7e308]
WEIGHTS = np.ones(len(EVEN))
WEIGHTS[[0, 1, 17, 18, -2, -1]] = 0
KEPT = WEIGHTS > 0


def spoiled(values):
    values = np.array(values)
    values[~KEPT] = np.resize(JUNK, (~KEPT).sum())
    return values


@given(st.integers(0, 999), st.sampled_from(["impulse", "step"]), st.sampled_from(JUNK))
def test_the_cost_is_the_sum_over_the_other_samples(seed, kind, junk):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=len(EVEN)), rng.random(len(EVEN)) * rng.integers(0, 2, len(EVEN))
    expected = weights @ (2 * values - response(ROM, EVEN, kind).ravel()) ** 2
    samples = tl.Samples(EVEN, np.where(weights > 0, values, junk), kind, weights=weights, amplitude=0.5)
    assert tl.cost(pickle.loads(pickle.dumps(samples)), ROM) == pytest.approx(expected)


def test_reduce_and_fit_find_the_model_behind_the_gaps():
    samples = tl.Samples(EVEN, spoiled(1.5 - 1.5 * np.exp(-2 * EVEN)), "step", weights=WEIGHTS)
    for result in tl.reduce(samples, 1), tl.fit(lambda rate: tl.LTI(-rate, 3, 1), 1.0, samples):
        assert result.rom.A.item() == pytest.approx(-2) and result.relative_error < 1e-9


def test_masked_entries_and_rows_without_a_time_are_gaps_too():
    values = np.ma.masked_equal([0, 3, -1, 4, 5, -1], -1)
    samples = tl.Samples([0, 1, 2, 3, 4, np.nan], values, "step", weights=~values.mask, dt=1)
    np.testing.assert_array_equal(samples.values.ravel(), [0, 3, np.nan, 4, 5])
    assert tl.h2_norm(samples) == pytest.approx(50**0.5)


def test_the_first_sample_of_a_baseline_is_the_first_that_is_finite_in_all_channels():
    values = [[np.nan, 7], [20, 30], [21, 33], [22, 34]]
    samples = tl.Samples([0, 1, 2, 3], values, "step", weights=[0, 0, 1, 1], baseline="first")
    assert samples.values[1:, :, 0].tolist() == [[0, 0], [1, 3], [2, 4]]


def test_the_rule_in_the_logarithm_allows_a_singularity_at_time_zero():
    samples = tl.Samples([0, 1, 4], [np.inf, 1, 0.5], "impulse", weights="log")
    assert tl.h2_norm(samples) ** 2 == pytest.approx(np.log(4) * 1.25 / 2)


@pytest.mark.parametrize(("first", "D"), [(np.nan, 0), (-9999, 0), (3, 3)])
def test_a_missing_first_sample_of_a_discrete_impulse_response_is_not_taken_for_d(first, D):
    times = np.arange(20.0)
    samples = tl.Samples(times, np.r_[first, 0.5 ** times[:-1]], "impulse", weights=times > 0, dt=1)
    rom = tl.reduce(samples, 1).rom
    assert (rom.A.item(), rom.D.item()) == pytest.approx((0.5, D))


@pytest.mark.parametrize("other", [np.nan, 9, 3])
@pytest.mark.parametrize("place", [1, 2])
def test_at_a_repeated_time_the_sample_with_weight_counts(other, place):
    values, weights = np.insert([0.0, 3, 4], place, other), np.insert([1, 2, 3], place, 0)
    samples = tl.Samples([0, 1, 1, 2], values, "step", weights=weights)
    assert (samples.values.ravel().tolist(), samples.weights.tolist()) == ([0, 3, 4], [1, 2, 3])


@pytest.mark.parametrize("junk", [np.nan, 0, 1e20])
def test_a_gap_does_not_hide_an_offset(junk):
    with pytest.warns(UserWarning, match="reaches 298 but changes by only 5"):
        tl.Samples([0, 1, 2, 3], [junk, 293, 297, 298], "step", weights=[0, 1, 1, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": [np.nan, 1, np.inf, 2]}, "Row 2.*values has a gap.*weight of 0"),
        ({"values": np.ma.masked_equal([0, 1, 2, 3], 2)}, "Row 2.*masked.*weight of 0"),
        ({"values": [np.nan, 1, 2, np.nan], "weights": "log"}, "Row 3.*weight of 0"),
        ({"times": [0, 1, np.nan, 3]}, "Row 2.*times has a gap"),
        ({"times": [2, np.nan, 1, 3], "weights": [1, 0, 1, 1]}, "Row 2.*1 comes after 2"),
        ({"times": [0, np.nan, 2, 3], "weights": [1, 0, 1, 1], "dt": 1}, "Row 2.*gap from 0"),
        ({"weights": [1, np.nan, 1, 1]}, "Row 1.*weight is nan"),
        ({"values": [np.nan] * 4, "weights": [0] * 4, "baseline": "first"}, "No sample has any weight"),
        ({"amplitude": 1e-310}, "overflow"),
    ],
)
def test_a_gap_that_counts_is_refused(changes, message):
    arguments = {"times": [0, 1, 2, 3], "values": [0, 1, 2, 3], "kind": "step", "weights": [0, 1, 1, 1]}
    with pytest.raises(ValueError, match=message):
        tl.Samples(**arguments | changes)


def test_the_traced_cost_and_its_gradients_leave_gaps_out(x64):
    def cost(values, weights, amplitude):
        return tl.cost(tl.Samples(EVEN, values, "step", weights=weights, amplitude=amplitude), ROM)

    values = curve(EVEN, "step").ravel()
    found, slopes = jax.jit(jax.value_and_grad(cost, (0, 1, 2)))(spoiled(values), WEIGHTS, 1.0)
    residual = KEPT * (values - response(ROM, EVEN, "step").ravel())
    assert found == pytest.approx(residual @ residual)
    for slope, expected in zip(slopes, [2 * residual, residual**2, -2 * residual @ values], strict=True):
        assert np.allclose(slope, expected)


@pytest.mark.slow
def test_a_traced_fit_has_the_gradient_of_the_record_without_its_gaps(x64):
    def rate(values, weights, times):
        samples = tl.Samples(times, values, "step", weights=weights, baseline="first")
        return tl.fit(lambda rate: tl.LTI(-rate, 3, 1), 1.0, samples).params

    values = np.where(KEPT, curve(EVEN, "step").ravel(), np.nan)
    found, slope = jax.jit(jax.value_and_grad(rate))(values, WEIGHTS, EVEN)
    expected, expected_slope = jax.value_and_grad(rate)(values[KEPT], WEIGHTS[KEPT], EVEN[KEPT])
    assert found == pytest.approx(expected)
    assert np.allclose(slope[KEPT], expected_slope) and not slope[~KEPT].any()

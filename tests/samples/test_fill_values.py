"""Padding with a fill value draws a warning, and the repeated values of real responses draw none."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 10, 200)
RISE = -np.expm1(-T)
NOISE = np.random.default_rng(0).normal(size=len(T))
PLACES = {
    "end": np.s_[150:],
    "start": np.s_[:9],
    "middle": np.s_[70:72],
    "most": np.s_[12:],
    "all over": np.s_[::7],
}


@pytest.mark.parametrize(
    "fill", [1e20, np.float32(9.96921e36), -9999, -999, np.float32(-999.9), -1e10, 77777, -8888]
)
@pytest.mark.parametrize("place", PLACES)
def test_padding_is_quoted_as_it_was_given_and_the_weight_zero_cures_it(fill, place):
    values = 293 + 40 * RISE + 0.1 * NOISE
    padded = values.copy()
    padded[PLACES[place]] = fill
    kept, options = padded == values, {"baseline": "first", "amplitude": 2}
    message = re.escape(f"{fill:.7g} lies far outside the rest, in {(~kept).sum()} of") + ".*weight of 0"
    with pytest.warns(UserWarning, match=message):
        tl.Samples(T, padded, "step", **options)
    cured = tl.Samples(T, padded, "step", weights=kept, **options)
    assert np.array_equal(cured.values[kept].ravel(), (values[kept] - values[kept][0]) / 2)


@pytest.mark.parametrize("rows", [np.s_[190:], np.s_[-1], np.s_[:]])
def test_a_channel_is_judged_by_its_own_size_and_is_named(rows):
    values = RISE[:, None, None] * np.array([[1e6, -1e5], [3, 1e9]])
    values[rows, 1, 0] = -9999
    with pytest.warns(UserWarning, match="-9999 .* to 10, of output 'case', for input 0"):
        tl.Samples(T, values, "step", output_names=["chip", "case"])


@pytest.mark.parametrize("fill", [1e20, -9999, 65535, 1e12, 9.9e37 * np.sign(NOISE), np.finfo(float).max])
def test_padding_is_found_beside_a_rough_response(fill):
    with pytest.warns(UserWarning, match="fill value"):
        tl.Samples(T, np.where(T > 8, fill, NOISE), "impulse")


ORDINARY = {
    "dead time": np.where(T < 4, 0, 300 + RISE),
    "dead time at an offset": np.where(T < 4, 3.7, 3.6 - 0.001 * RISE),
    "pure delay": 1.0 * (T > 4),
    "settled": -np.expm1(-100 * T),
    "quantised": np.round(4 * RISE + 0.3 * NOISE),
    "saturated": np.minimum(5 * RISE, 1),
    "saturated at once": np.where(T < 4, 1e-4 * NOISE, 1),
    "pulse": np.where(abs(T - 5) < 1, 1, 1e-17 * NOISE),
    "growing": np.exp(60 * T),
    "growing to a rail": np.minimum(np.exp(20 * T), 1e20),
    "decaying": np.exp(-300 * T),
    "decaying from a rail": np.minimum(1e4 * np.exp(-80 * T), 1),
    "constant": np.ones(len(T)),
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize("unit", [1, -1e-12, 4095])
def test_ordinary_responses_draw_no_warning(name, unit):
    tl.Samples(T, unit * ORDINARY[name], "step", baseline=0)


@given(st.sampled_from([999, -9999, -32768, 1e20]), st.floats(0.01, 5), st.floats(1, 3))
def test_a_response_may_settle_or_saturate_at_a_customary_fill_value(level, rate, overdrive):
    tl.Samples(T, level * np.minimum(np.round(-overdrive * np.expm1(-rate * T), 3), 1), "step")

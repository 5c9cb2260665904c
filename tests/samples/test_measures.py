"""`h2_norm`, `h2_error` and `cost` of samples are their weighted sums, plain and traced."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import random_model
from tests.samples.curves import EVEN, curve, error, response

ROM = tl.LTI(-2, 3, 1, 0.1)


@given(st.integers(0, 999), st.sampled_from(["impulse", "step"]), st.booleans(), st.integers(3, 40))
def test_the_error_is_the_trapezoidal_rule_over_the_samples_within_the_horizon(seed, kind, log, count):
    rng = np.random.default_rng(seed)
    times, values, rom = np.cumsum(rng.random(40)), rng.normal(size=(40, 2, 3)), random_model(rng, 3, 3, 2)
    samples, horizon = tl.Samples(times, values, kind, weights="log" if log else None), times[count - 1]
    expected = error(rom, times[:count], values[:count], kind, np.log if log else np.array)
    assert tl.h2_error(samples, rom, horizon, relative=True) == pytest.approx(expected, rel=1e-10)
    assert tl.cost(samples, rom, horizon) == pytest.approx((expected * tl.h2_norm(samples, horizon)) ** 2)


@pytest.mark.parametrize("kind", ["impulse", "step"])
@pytest.mark.parametrize(("dt", "tolerance"), [(None, 1e-6), (0.25, 1e-12)])
def test_dense_samples_of_a_model_give_its_error(kind, dt, tolerance):
    fom, rom = (tl.LTI(a, 1, 2, 0.5, dt=dt) for a in (-0.9, -0.4))
    times = np.arange(0, 3.0001, dt or 1e-3)
    samples = tl.Samples(times, getattr(tl, kind)(fom, times), kind, dt=dt)
    assert tl.h2_error(samples, rom, 2) == pytest.approx(tl.h2_error(fom, rom, 2, match=kind), rel=tolerance)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 5.1}, "past the last sample at 5"),
        ({"horizon": 1e-3}, "too few samples"),
        ({"match": "impulse"}, "samples are of the step response"),
        ({"rom": tl.LTI(0.5, 1, 1, dt=1)}, "Time bases"),
        ({"rom": tl.LTI(-1, [1, 1], 1)}, "shapes must match"),
        ({"fom": ROM}, "horizon must be given"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tl.h2_error(**{"fom": tl.Samples(EVEN, EVEN, "step"), "rom": ROM} | arguments)


def test_the_cost_is_traced_in_the_model_the_samples_and_the_horizon_and_lowers_for_cuda(x64):
    samples = tl.Samples(EVEN, curve(EVEN, "step"), "step")
    traced = jax.jit(jax.value_and_grad(tl.cost, (0, 1)))
    cost, (in_samples, in_rom) = traced(samples, ROM, 5.0)
    pull = 2 * samples.weights[:, None, None] * (samples.values - response(ROM, EVEN, "step"))
    assert cost == pytest.approx(tl.cost(samples, ROM), rel=1e-12)
    assert np.allclose(in_samples.values, pull, atol=1e-14) and in_rom.D.item() == pytest.approx(-pull.sum())
    assert traced(samples, ROM, 2.0)[0] == pytest.approx(tl.cost(samples, ROM, 2), rel=1e-12)
    assert traced(samples, ROM, 6.0)[0] == np.inf
    lowered = traced.trace(samples, ROM, 5.0).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


def test_the_traced_cost_holds_over_thirty_decades(x64):
    times, rates = np.geomspace(1e-15, 1e15, 61), np.array([1e14, 1, 1e-14])
    samples = tl.Samples(times, np.log(times), "step", weights="log")
    rom = tl.LTI(np.diag(-rates), rates, np.ones(3))
    expected = error(rom, times, np.log(times), "step", np.log)
    assert jax.jit(lambda rom: tl.h2_error(samples, rom, relative=True))(rom) == pytest.approx(expected)

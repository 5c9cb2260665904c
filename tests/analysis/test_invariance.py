"""The measures follow a change of units or basis as the mathematics says."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, ROM, rescaled, with_mass
from tests.oracles import error_and_norm, random_model


def in_units(rate, gain_in, gain_out):
    return [tl.LTI(model.A * rate, model.B * gain_in, model.C * gain_out) for model in (FOM, ROM)]


@pytest.mark.parametrize("horizon", [1.0, math.inf])
@pytest.mark.parametrize(
    ("rate", "gain_in", "gain_out"),
    [(1e9, 1, 1), (1e-30, 1, 1), (1, 1e-150, 1), (1e9, 1e-150, 1e20), (1, 1e-170, 1e170), (1, 1e170, 1e-170)],
)
def test_units(rate, gain_in, gain_out, horizon):
    (fom, rom), T, size = in_units(rate, gain_in, gain_out), horizon / rate, gain_in * gain_out / rate**0.5
    error, norm = error_and_norm(FOM, ROM, horizon)
    assert_close(tl.cost(fom, rom, T), (size * error) ** 2, 1e-7 if size < 1e-140 else 1e-12)
    assert_close([tl.h2_error(fom, rom, T), tl.h2_norm(fom, T)], [size * error, size * norm], 1e-12)
    assert_close(tl.optimality(fom, rom, T), tl.optimality(FOM, ROM, horizon), 1e-10)
    gradient = tl.wilson_gradients(FOM, ROM, horizon)
    expected = [
        M * (size**2 / unit)
        for M, unit in ((gradient.A, rate), (gradient.B, gain_in), (gradient.C, gain_out))
    ]
    assert_close(tl.wilson_gradients(fom, rom, T), expected, 1e-10)


@pytest.mark.parametrize("gain", [1e-200, 1e200])
def test_errors_whose_squares_are_out_of_range(gain):
    assert_close(tl.h2_error(*in_units(1, gain, 1), 1.0), gain * error_and_norm(FOM, ROM, 1.0)[0], 1e-12)


@given(seed=st.integers(0, 2**32), horizon=st.floats(0.01, 100))
def test_any_realisation_gives_the_integral(seed, horizon):
    rng = np.random.default_rng(seed)
    fom, rom = random_model(rng, 5, 2, 3), random_model(rng, 3, 2, 3)
    expected = error_and_norm(fom, rom, horizon)[0]
    fom, rom = with_mass(fom), rescaled(rom, 10 ** rng.uniform(-7, 7, 3))
    assert_close(tl.cost(fom, rom, horizon), expected**2, 1e-11)
    assert_close([tl.h2_error(fom, rom, horizon), tl.h2_error(rom, fom, horizon)], [expected] * 2, 1e-11)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (4, 1), (1, 4), (7, 6)])
def test_any_number_of_ports(inputs, outputs):
    rng = np.random.default_rng(0)
    fom, rom = random_model(rng, 4, inputs, outputs), random_model(rng, 6, inputs, outputs)
    assert_close([tl.h2_error(fom, rom, 1.0), tl.h2_norm(fom, 1.0)], error_and_norm(fom, rom, 1.0), 1e-12)

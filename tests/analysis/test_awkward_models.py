"""Models that other tools refuse, crash on or lose digits on."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, ROM, with_mass


def test_integrators_and_oscillators_on_a_finite_horizon():
    assert_close(tl.h2_norm(([[0, 1], [0, 0]], [0, 1], [1, 0]), 3.0), 3.0, 1e-13)
    assert_close(tl.h2_norm(([[0, 1], [-1, 0]], [0, 1], [1, 0]), 100 * math.pi) ** 2, 50 * math.pi, 1e-12)


def test_a_long_chain_of_integrators():
    chain = np.eye(30, k=1), np.eye(30)[-1], np.eye(30)[0]  # h(t) = t²⁹ / 29!
    assert_close(tl.h2_norm(chain, 2.0), math.sqrt(2**59 / 59) / math.factorial(29), 1e-10)


@pytest.mark.parametrize("order", [8, 16, 20])
def test_a_butterworth_filter_in_companion_form(order):
    numerator, denominator = scipy.signal.butter(order, 100, analog=True)
    model = scipy.linalg.companion(denominator), np.eye(order)[0], numerator[-1] * np.eye(order)[-1]
    assert_close(tl.h2_norm(model, math.inf) ** 2, 100 / (2 * order * math.sin(math.pi / 2 / order)), 1e-8)


def test_a_zero_response():
    silent, lag = tl.LTI(np.diag([-1, -2]), [1, 0], [0, 1]), tl.LTI(-1, 1, 1)
    assert tl.h2_norm(silent, 1.0) == 0
    assert_close(tl.h2_error(silent, lag, math.inf), math.sqrt(0.5), 1e-13)
    with pytest.raises(ValueError, match="response of fom is zero"):
        tl.h2_error(silent, lag, 1.0, relative=True)


def test_equal_feedthroughs_cancel_and_different_ones_are_refused():
    fom, rom = (tl.LTI(model.A, model.B, model.C, np.ones((3, 2))) for model in (FOM, ROM))
    for measure in (tl.cost, tl.h2_error, tl.optimality):
        assert_close(measure(fom, rom, 1.0), measure(FOM, ROM, 1.0), 1e-12)
        with pytest.raises(ValueError, match="different D.*not finite"):
            measure(fom, ROM, 1.0)
    assert_close(tl.h2_norm(fom, 1.0), tl.h2_norm(FOM, 1.0), 1e-12)


def test_traced_feedthroughs_that_differ_cost_inf(x64):
    costs = jax.vmap(lambda D: tl.cost(FOM, tl.LTI(ROM.A, ROM.B, ROM.C, D), 1.0))
    same, different = costs(np.array([np.zeros((3, 2)), np.ones((3, 2))]))
    assert_close(same, tl.cost(FOM, ROM, 1.0), 1e-12)
    assert different == math.inf


def test_the_callers_arrays_are_untouched():
    model = with_mass(FOM)
    originals = model.A, model.B, model.C, model.D, model.E
    given = [np.array(M, order="F") for M in originals]
    fom = tl.LTI(*given)
    tl.h2_norm(fom, math.inf), tl.compress(fom, 1.0)
    for measure in (tl.cost, tl.gramians, tl.h2_error, tl.optimality, tl.wilson_gradients):
        measure(fom, ROM, 1.0)
    assert all(M.flags.writeable for M in given)
    np.testing.assert_equal([given, [fom.A, fom.B, fom.C, fom.D, fom.E]], [list(originals)] * 2)

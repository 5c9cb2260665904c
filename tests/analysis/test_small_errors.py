"""`h2_error` resolves what the trace formula cannot."""

import math

import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import assert_close, autodiff
from tests.analysis.exact import exact_cost, exact_norm
from tests.analysis.families import FOM, HARD, ROM, jordan, rescaled
from tests.oracles import relative_error


@pytest.mark.parametrize(
    "family",
    [
        "plain",
        "endless",
        "jordan blocks",
        "integrators",
        "undamped",
        "unstable",
        "stiff fom",
        "scaled states",
    ],
)
def test_a_relative_error_of_1e_10(family):
    fom, _, horizon = HARD[family]
    reversed_states = tl.LTI(fom.A[::-1, ::-1], fom.B[::-1] * (1 + 1e-10), fom.C[:, ::-1])
    assert_close(tl.h2_error(fom, reversed_states, horizon, relative=True), 1e-10, 0.02)


def test_a_tiny_error_between_different_dynamics():
    fom = tl.LTI(FOM.A, FOM.B * [[1], [1], [1], [1e-10], [1e-10]], FOM.C)
    fom = tl.LTI(np.triu(fom.A), fom.B, fom.C)
    rom = tl.LTI(fom.A[:3, :3], fom.B[:3], fom.C[:, :3])
    expected = math.sqrt(exact_cost(fom, rom, 1.0)[0]) / exact_norm(fom, 1.0)
    assert expected < 1e-9
    assert_close(tl.h2_error(fom, rom, 1.0, relative=True), expected, 0.02)


def test_a_tiny_error_on_the_heat_model():
    fom = tl.examples.heat()
    rom = tl.compress(fom, 1.0, tol=1e-8)
    expected = relative_error(fom, rom, 1.0)
    assert expected < 1e-8
    assert_close(tl.h2_error(fom, rom, 1.0, relative=True), expected, 0.02)
    assert_close(tl.h2_norm(fom, 1.0), 3.78667400558099e-4, 1e-11)


def test_the_cost_of_an_exact_model_is_not_negative():
    rng = np.random.default_rng(0)
    fom = tl.LTI(np.pad(ROM.A, (0, 2)), np.pad(ROM.B, ((0, 2), (0, 0))), np.pad(ROM.C, ((0, 0), (0, 2))))
    for _ in range(20):
        assert 0 <= autodiff(fom, rescaled(ROM, rng.uniform(0.1, 1, 3)), 1.0)[0] < 1e-13


def test_a_breakdown_is_not_passed_off_as_an_exact_fit():
    for Q in np.linalg.qr(np.random.default_rng(0).standard_normal((6, 5, 5)))[0]:
        hopeless = tl.LTI(Q @ jordan(-3, 5, 1e3) @ Q.T, FOM.B, FOM.C)
        assert autodiff(hopeless, ROM, 1.0)[0] > 0

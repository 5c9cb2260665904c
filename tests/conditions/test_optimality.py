"""`optimality` is the largest relative difference between the sides of each condition."""

import math

import numpy as np
import pytest
import scipy.optimize

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, HARD, ROM, jordan, rescaled, with_mass
from tests.conditions.kronecker import diagonal_form, differences, fixed_point, sides
from tests.oracles import random_model


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 3), (3, 2)])
def test_agrees_with_the_kronecker_forms(inputs, outputs):
    rng = np.random.default_rng(4)
    fom, rom = random_model(rng, 6, inputs, outputs), random_model(rng, 3, inputs, outputs)
    form, _ = diagonal_form(rom)
    expected = [
        (np.linalg.norm(gap.reshape(3, -1), axis=1) / np.linalg.norm(left.reshape(3, -1), axis=1)).max()
        for gap, left in zip(differences(fom, rom, form, 0.7), sides(rom, form, 0.7), strict=True)
    ]
    for same in (rom, with_mass(rom), rescaled(rom, np.logspace(-7, 7, 3))):
        found = tl.optimality(fom, same, 0.7)
        assert_close([found.e_c, found.e_b, found.e_lambda], expected, 1e-10)


def test_is_zero_at_an_optimum_found_in_closed_form():
    def moment(rate, power):  # ∫₀¹ t^power exp(rate t) dt
        return (math.exp(rate) - moment(rate, 0)) / rate if power else math.expm1(rate) / rate

    def gain(pole, power):
        return (moment(pole - 1, power) + moment(pole - 5, power)) / moment(2 * pole, power)

    pole = scipy.optimize.brentq(lambda pole: gain(pole, 0) - gain(pole, 1), -5, -1, xtol=1e-15)
    fom = tl.LTI(np.diag([-1, -5]), [1, 1], [1, 1])
    assert max(tl.optimality(fom, tl.LTI(pole, 1, gain(pole, 0)), 1.0)) < 1e-12
    assert_close(tl.optimality(fom, tl.LTI(pole, 1, 2 * gain(pole, 0)), 1.0), [0.5] * 3, 1e-12)


def test_irka_meets_the_conditions_on_an_infinite_horizon_only():
    rom, *_ = fixed_point(FOM, ROM, 100.0)
    assert max(tl.optimality(FOM, rom, math.inf)) < 1e-9
    assert min(tl.optimality(FOM, rom, 0.3)) > 1e-3


def test_exists_where_a_pole_mirrors_another():
    fom, rom, T = HARD["mirrored poles"]
    nearby = tl.LTI(rom.A + 1e-7 * np.eye(3), rom.B, rom.C)
    assert_close(tl.optimality(fom, rom, T), tl.optimality(fom, nearby, T), 1e-6)


@pytest.mark.parametrize("function", [tl.optimality, tl.deviations])
@pytest.mark.parametrize("basis", [np.eye(3), ROM.A], ids=["triangular", "full"])
@pytest.mark.parametrize("A", [jordan(-1, 3), jordan(0, 3), [[-1, 1, 0], [0, -1, 0], [0, 0, -4]]])
def test_says_when_rom_is_not_diagonalisable(function, basis, A):
    with pytest.raises(ValueError, match="rom is not diagonalisable.*do not apply"):
        function(FOM, tl.LTI(basis @ A @ np.linalg.inv(basis), ROM.B, ROM.C), 1.0)


@pytest.mark.parametrize("family", ["repeated poles", "no dynamics", "nearly a jordan block", "non-normal"])
def test_takes_close_poles_that_have_their_eigenvectors(family):
    _, rom, T = HARD[family]
    assert_close(tl.optimality(tl.LTI(rom.A, rom.B, 3 * rom.C), rom, T), [2.0] * 3, 1e-5)

"""At a fixed point of TL-IRKA, the second theorem's terms are what the conditions are missed by."""

import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, ROM, with_mass
from tests.conditions.kronecker import differences, fixed_point, theorem
from tests.oracles import random_model

T = 0.7


@pytest.fixture(scope="module", params=[(1, 1), (2, 3), (3, 2)], ids=str)
def settled(request):
    rng = np.random.default_rng(0)
    fom = random_model(rng, 6, *request.param)
    return fom, *fixed_point(fom, random_model(rng, 2, *request.param), T)


def test_the_theorem_as_printed(settled):
    fom, rom, V, W = settled
    for same in (rom, with_mass(rom)):
        found = tl.deviations(fom, same, T)
        form, terms = (
            (np.diag(found.poles), found.B_tilde, found.C_tilde),
            (found.E_c.T, found.E_b, found.E_lambda),
        )
        assert_close(terms, theorem(fom, V, W, form, T), 1e-9)
        assert_close(terms, differences(fom, rom, form, T), 1e-9)


def test_the_poles_of_a_fixed_point_are_not_enough(settled):
    fom, rom, *_ = settled
    with pytest.raises(ValueError, match="not a fixed point"):
        tl.deviations(fom, tl.LTI(rom.A, rom.B, 2 * rom.C), T)


def test_another_horizon_is_refused(settled):
    with pytest.raises(ValueError, match="not a fixed point"):
        tl.deviations(*settled[:2], T / 2)


def test_a_zero_response_is_refused():
    with pytest.raises(ValueError, match="response of fom is zero"):
        tl.deviations(tl.LTI(FOM.A, 0 * FOM.B, FOM.C), ROM, T)


def test_mirrored_poles_are_refused():
    with pytest.raises(ValueError, match="mirrors"):
        tl.deviations(tl.LTI(0, 1, 1), tl.LTI(0, 1, 1), T)

"""A horizon that float64 cannot resolve is refused by every function, and any other gives the right value."""

import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import tlmor_jax as tl

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SINE, DECAY = tl.LTI([[0, 1], [-1, 0]], [0, 1], [1, 0]), tl.LTI(-1, 1, 1)
FREQUENCIES = np.linspace(1, 3, 30)
SINES = tl.LTI(scipy.linalg.block_diag(*(w * SINE.A for w in FREQUENCIES)), [0, 1] * 30, [1, 0] * 30)

FUNCTIONS = {
    "h2_norm": tl.h2_norm,
    "h2_error": lambda fom, T: tl.h2_error(fom, DECAY, T),
    "h2_error of rom": lambda rom, T: tl.h2_error(DECAY, rom, T),
    "cost": lambda fom, T: tl.cost(fom, DECAY, T),
    "gramians": lambda fom, T: tl.gramians(fom, DECAY, T),
    "optimality": lambda fom, T: tl.optimality(fom, DECAY, T),
    "impulse": lambda fom, T: tl.impulse(fom, [0, T]),
    "step": lambda fom, T: tl.step(fom, [0, T]),
    "simulate": lambda fom, T: tl.simulate(fom, [0, T], [1, 1]),
    "lift": lambda fom, T: tl.lift(fom, DECAY, T),
    "compress": tl.compress,
    "lower_bound": lambda fom, T: tl.lower_bound(fom, 1, T),
    "tl_bt": lambda fom, T: tl.tl_bt(fom, 1, T),
    "reduce": lambda fom, T: tl.reduce(fom, 1, horizon=T),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_refuses_what_it_cannot_resolve(name):
    for horizon in 1e16, 1e18, 1e30:
        with pytest.raises(ValueError, match="too long for float64 to resolve"):
            FUNCTIONS[name](SINE, horizon)
    with pytest.raises(ValueError, match="horizon is .*less than float64 can resolve"):
        FUNCTIONS[name](SINE, 1e-320)


def test_every_kind_of_model_is_refused():
    plate = tl.examples.heat_2d(24)
    large = tl.LTI(
        scipy.sparse.block_diag([plate.A, SINE.A]), np.r_[plate.B[:, 0], 0, 1], np.r_[plate.C[0], 1, 0]
    )
    with_mass = tl.LTI(3 * SINE.A, SINE.B, SINE.C, E=3 * np.eye(2))
    for fom in SINES, large, with_mass, tl.LTI(scipy.linalg.expm(SINE.A), SINE.B, SINE.C, dt=1):
        with pytest.raises(ValueError, match="too long for float64 to resolve"):
            tl.h2_norm(fom, 1e17)


@pytest.mark.parametrize(("fom", "frequencies"), [(SINE, [1.0]), (SINES, FREQUENCIES)])
def test_before_that_the_loss_of_digits_draws_a_warning(fom, frequencies):
    def expected(t):
        with mpmath.workdps(40):
            return float(sum(mpmath.sin(mpmath.mpf(w) * t) for w in frequencies))

    # Where there is no warning, rounding has changed the exponential by less than 1e-5.
    assert tl.impulse(fom, [1e8]).item() == pytest.approx(expected(1e8), abs=1e-5)
    with pytest.warns(tl.ConvergenceWarning, match="shorter horizon"):
        assert tl.impulse(fom, [1e12]).item() == pytest.approx(expected(1e12), abs=1e-2)


def test_a_response_that_has_died_out_is_resolved_on_any_horizon():
    stiff = tl.LTI([[-1e9, 0], [1e9, -1]], [1, 0], [0, 1])
    assert tl.h2_norm(stiff, 1e300) == pytest.approx(0.5**0.5, rel=1e-8)
    assert tl.step(tl.LTI(0, 1, 1), [1e100]).item() == pytest.approx(1e100, rel=1e-14)
    assert tl.impulse(tl.LTI(0.5, 1, 1, dt=1), [1, 1e19, 1e30]).ravel().tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="past the limit of 1e19"):
        tl.lower_bound(stiff, 1, 1e300)


def test_a_response_that_underflows_is_blamed_on_the_horizon(heat):
    for horizon in 1e-6, 1e-300:  # the response grows as t⁶⁶
        for name in "reduce", "lower_bound":
            with pytest.raises(ValueError, match="too small for float64 on this horizon"):
                FUNCTIONS[name](heat, horizon)
    assert tl.h2_norm(DECAY, 1e-300) == pytest.approx(1e-150, rel=1e-14, abs=0)
    assert tl.tl_bt(DECAY, 1, 1e-300).status == tl.Status.EXACT


def test_the_discrete_norm_leaves_out_the_feedthrough_that_others_count():
    control, _ = (pytest.importorskip(name) for name in ("control", "pymor"))
    system = tl.LTI([[0.5, 1], [0, -0.2]], np.eye(2), [1, 2], D=[3, 4], dt=0.1)
    theirs = np.hypot(tl.h2_norm(system, math.inf), np.linalg.norm(system.D))
    assert theirs == pytest.approx(control.norm(tl.to_control(system), 2), rel=1e-12)
    assert theirs == pytest.approx(tl.to_pymor(system).h2_norm(), rel=1e-12)

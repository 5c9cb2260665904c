"""`check` gives the slope and the curvature of their definitions, and decides only what it can know."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.checking.oracle import SADDLE, TWO_RATES, slope_and_curvature
from tests.oracles import random_model, sampled
from tlmor_jax.checking import gradients

pytestmark = pytest.mark.filterwarnings("error")

FOM = random_model(np.random.default_rng(0), 10)


def assert_as_defined(fom, rom, horizon, match="impulse"):
    report = tl.check(fom, rom, horizon, match=match)
    slope, curvature = slope_and_curvature(fom, rom, horizon, match)
    assert report.slope == pytest.approx(slope, abs=1e-5)
    assert report.curvature == pytest.approx(curvature, rel=1e-3, abs=1e-3)
    return report


@given(st.integers(0, 1000), st.sampled_from([(2, 3), (3, 2)]))
@pytest.mark.slow
def test_any_model_has_the_slope_and_curvature_of_the_definition(seed, ports):
    rng = np.random.default_rng(seed)
    report = assert_as_defined(random_model(rng, 8, *ports), random_model(rng, 3, *ports), 1)
    assert report.kind == "not stationary"
    assert report.gradient_mismatch < 1e-11


@pytest.mark.parametrize("match", ["impulse", "step"])
@pytest.mark.parametrize("dt", [None, pytest.param(0.05, marks=pytest.mark.slow)])
def test_a_minimum_and_a_model_near_it(dt, match):
    fom = sampled(FOM, dt) if dt else FOM
    rom = tl.minimize(fom, tl.tl_bt(fom, 2, 1).rom, 1, match=match).rom
    report = assert_as_defined(fom, rom, 1, match)
    assert report.kind == "minimum"
    assert (report.gradient_mismatch is None) == (match == "step")
    near = tl.LTI(rom.A, rom.B, rom.C * 1.01, rom.D * 1.1, dt=dt)
    assert assert_as_defined(fom, near, 1, match).kind == "not stationary"


def test_a_saddle_meets_the_papers_conditions_and_is_no_minimum():
    report = assert_as_defined(TWO_RATES, SADDLE, 1)
    assert max(report.optimality) < 1e-9
    assert report.kind == "saddle"
    assert "saddle: the conditions hold" in str(report)


def test_the_other_fields_are_those_of_their_functions(heat):
    rom = tl.tl_irka(heat, 3, 1).rom
    report = pickle.loads(pickle.dumps(tl.check(heat, rom, 1)))
    assert report.relative_error == tl.h2_error(heat, rom, 1, relative=True)
    assert report.optimality == tl.optimality(heat, rom, 1)
    assert report.lower_bound == tl.lower_bound(heat, 3, 1)
    assert str(report).isascii()


def test_a_wrong_gradient_would_be_seen(monkeypatch):
    right = gradients._compiled_gradient
    monkeypatch.setattr(gradients, "_compiled_gradient", lambda *arguments: right(*arguments).times(1.01))
    assert tl.check(FOM, tl.LTI(-1, 1, 1), 1).gradient_mismatch > 1e-3


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(-30, 30), st.integers(-30, 30))
def test_neither_the_basis_nor_the_units_matter(seed, time_exponent, size_exponent):
    rng, speed, size = np.random.default_rng(seed), 10.0**time_exponent, 10.0**size_exponent
    rom = random_model(rng, 3)
    S = np.linalg.qr(rng.standard_normal((3, 3)))[0] * 10 ** rng.uniform(-6, 6, 3)
    fom = tl.LTI(FOM.A * speed, FOM.B * size, FOM.C)
    other = tl.LTI(np.linalg.solve(S, rom.A @ S) * speed, np.linalg.solve(S, rom.B), rom.C @ S * size)
    found, expected = tl.check(fom, other, 1 / speed), tl.check(FOM, rom, 1)
    assert (found.slope, found.curvature) == pytest.approx((expected.slope, expected.curvature), rel=1e-5)


@pytest.mark.parametrize("order", [2, 3])
def test_a_jordan_block(order):
    rom = tl.LTI(4 * np.eye(order, k=1) - 5 * np.eye(order), np.ones(order), np.ones(order))
    report = tl.check(FOM, rom, 1)
    assert (report.kind, report.optimality) == ("not stationary", None)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((order, order)))[0]
    rotated = tl.LTI(Q @ rom.A @ Q.T, Q @ rom.B, rom.C @ Q.T)  # SciPy's triangular expm spoils a complex step
    assert report.slope == pytest.approx(slope_and_curvature(FOM, rotated, 1)[0], abs=1e-4)


@pytest.mark.slow
def test_poles_that_symmetry_repeats():
    def twice(model):
        return tl.LTI(*(scipy.linalg.block_diag(M, M) for M in (model.A, model.B, model.C)))

    fom, rom = twice(FOM), twice(tl.minimize(FOM, tl.tl_bt(FOM, 2, 1).rom, 1).rom)
    assert assert_as_defined(fom, rom, 1).kind in ("minimum", "saddle")


@pytest.mark.parametrize(
    ("pole", "b", "c"), [(-3, 0, 1), (-3, 1, 0), (-3, 0, 0), (None, 1, 1)], ids=["B", "C", "both", "twin"]
)
def test_a_state_that_does_nothing_leaves_it_undecided(pole, b, c):
    best = tl.minimize(FOM, tl.LTI(-1, 1, 1), 1).rom
    A = np.diag([best.A.item(), pole or best.A.item()])
    report = tl.check(FOM, tl.LTI(A, [best.B.item(), b], [best.C.item() - b * c / best.B.item(), c]), 1)
    assert report.kind == "undecided"
    assert "a state that does nothing" in str(report)


def test_the_zero_model_and_an_exact_one_are_undecided():
    assert tl.check(FOM, tl.LTI(-1, 0, 0), 1).kind == "undecided"
    exact = tl.check(FOM, FOM, 1)
    assert (exact.kind, exact.slope, exact.curvature) == ("undecided", 0, 1)
    assert "exact to rounding" in str(exact)


def test_a_coarse_compression_leaves_a_minimum_undecided(heat):
    small = tl.compress(heat, 1, tol=1e-3)
    rom = tl.minimize(tl.LTI(small.A, small.B, small.C), tl.tl_bt(heat, 3, 1).rom, 1).rom
    with pytest.warns(tl.ConvergenceWarning, match="compressed too coarsely"):
        report = tl.check(small, rom, 1)
    assert (report.kind, report.lower_bound) == ("undecided", None)
    assert "+-" in str(report)


def test_a_model_past_the_limit_is_measured_but_not_judged(monkeypatch):
    monkeypatch.setattr("tlmor_jax.checking.geometry.MAX_CHECKED_ORDER", 2)
    report = tl.check(FOM, tl.tl_bt(FOM, 3, 1).rom, 1)
    assert (report.kind, report.slope) == ("undecided", None)
    assert 0 < report.lower_bound < report.relative_error < 1


def test_an_infinite_horizon_where_irka_is_optimal():
    rom = tl.irka(FOM, 2, tol=1e-11).rom
    report, long = tl.check(FOM, rom, math.inf), tl.check(FOM, rom, 200)
    assert report.kind == long.kind == "minimum"
    assert report.curvature == pytest.approx(long.curvature, rel=1e-6)


def test_a_steeply_growing_mode():
    fom = tl.LTI(np.diag([-1.0, -4, -20, 50]), [1, 1, 1, math.exp(-50)], [1, -2, 1, 3])
    start = tl.LTI(np.diag([-2.0, 45]), [1, math.exp(-45)], [1, 1])
    report = tl.check(fom, tl.minimize(fom, start, 1).rom, 1)
    assert report.kind == "minimum"
    assert report.gradient_mismatch < 1e-10


def test_a_large_sparse_descriptor_model_gives_what_its_small_part_does():
    rom, hidden = tl.minimize(FOM, tl.tl_bt(FOM, 2, 1).rom, 1).rom, 2000
    rod = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (hidden, hidden))
    A = scipy.sparse.block_diag([FOM.A, rod], "csc")
    E = scipy.sparse.diags(np.r_[np.ones(FOM.order + hidden - 5), np.zeros(5)])
    large = tl.LTI(A, np.r_[FOM.B.ravel(), np.ones(hidden)], np.r_[FOM.C.ravel(), np.zeros(hidden)], E=E)
    report = tl.check(large, rom, 1)
    assert report.kind == "minimum"
    assert report.curvature == pytest.approx(slope_and_curvature(FOM, rom, 1)[1], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((tl.examples.heating_curve(), SADDLE, 1), "[Ss]amples"),
        ((FOM, SADDLE, -1), "horizon must be positive"),
        ((FOM, tl.LTI(1, 1, 1), math.inf), "not stable|unstable"),
        ((tl.LTI(-1, 0, 1), SADDLE, 1), "response of fom is zero"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        tl.check(*arguments)

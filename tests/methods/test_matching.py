"""Step responses, the DC gain and initial states."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import error_and_norm, markov, random_model, sampled, step_error, summed_error

FOM = random_model(np.random.default_rng(0), 12, inputs=2, outputs=3)


def gain(model):
    A = model.A if model.dt is None else model.A - np.eye(model.order)
    return model.D - model.C @ np.linalg.solve(A, model.B)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
@settings(max_examples=6)
@given(st.integers(0, 1000), st.booleans())
def test_the_step_optimum_is_never_worse_than_the_impulse_optimum(seed, integrator):
    base = random_model(np.random.default_rng(seed), 12, inputs=2, outputs=3)
    fom = tl.LTI(base.A * (np.arange(12) >= integrator), base.B, base.C, D=np.ones((3, 2)))
    step, impulse = (tl.reduce(fom, 6, horizon=1, match=match, effort=0.2) for match in ("step", "impulse"))
    assert step.relative_error == pytest.approx(step_error(fom, step.rom, 1), rel=1e-6)
    assert step.lower_bound <= step.relative_error <= step_error(fom, impulse.rom, 1)


def test_models_whose_feedthroughs_differ_are_compared_by_their_steps():
    fom, rom = tl.LTI(-1, 1, 1), tl.LTI(-1, 0, 0, D=1)  # they differ by exp(−t)
    assert tl.h2_error(fom, rom, 2, match="step") ** 2 == pytest.approx(-math.expm1(-4) / 2, rel=1e-12)
    assert tl.cost(fom, rom, 2, match="step") == pytest.approx(-math.expm1(-4) / 2, rel=1e-12)


def test_minimize_matches_a_step():
    result = tl.minimize(FOM, tl.tl_bt(FOM, 6, 1).rom, 1, match="step")
    assert result.converged and max(result.optimality) < 1e-7
    assert result.relative_error == pytest.approx(step_error(FOM, result.rom, 1), rel=1e-7)
    assert "step response" in str(result)


def test_the_dc_gain_is_kept():
    result = tl.reduce(FOM, 6, horizon=1, match="step", dc_gain=True, effort=0.2)
    np.testing.assert_allclose(gain(result.rom), gain(FOM), rtol=1e-10)
    assert result.stable
    assert result.relative_error == pytest.approx(step_error(FOM, result.rom, 1), rel=1e-7)


def test_the_dc_gain_is_kept_in_discrete_time():
    fom = sampled(FOM, 0.05)
    result = tl.reduce(fom, 6, horizon=1, match="step", dc_gain=True, effort=0.2)
    np.testing.assert_allclose(gain(result.rom), gain(fom), rtol=1e-10)
    full, reduced = (np.cumsum([model.D, *markov(model, 20)], axis=0) for model in (fom, result.rom))
    assert result.error == pytest.approx(np.linalg.norm(full - reduced), rel=1e-8)
    assert result.relative_error == pytest.approx(result.error / np.linalg.norm(full), rel=1e-8)


def test_a_free_response_counts_like_an_input():
    fom, x0 = tl.LTI(2 * FOM.A, 2 * FOM.B[:, 0], FOM.C, E=2 * np.eye(12)), FOM.B[:, 1]
    result = tl.reduce(fom, 6, horizon=1, x0=x0, effort=0.2)
    assert (result.x0.shape, result.rom.inputs) == ((6,), 1)
    both = tl.LTI(result.rom.A, np.c_[result.rom.B, result.x0], result.rom.C)
    assert result.error == pytest.approx(error_and_norm(FOM, both, 1)[0], rel=1e-8)


def test_a_discrete_free_response_is_covered_up_to_the_horizon():
    fom, x0 = tl.LTI(np.eye(3, k=-1), [0, 0, 1], [0, 0, 1], dt=0.1), [1, 0, 0]
    result = tl.reduce(fom, 3, horizon=0.2, x0=x0)
    free = scipy.signal.dlsim(tl.to_tuple(result.rom), np.zeros(3), x0=result.x0)[1]
    np.testing.assert_allclose(free.ravel(), [0, 0, 1], atol=1e-12)
    assert (result.status, result.horizon) == (tl.Status.EXACT, 0.2)

    V = tl.lift(fom, result.rom, 0.2, x0=(x0, result.x0))
    np.testing.assert_allclose(V @ result.rom.A @ result.rom.A @ result.x0, [0, 0, 1], atol=1e-12)


def test_the_error_with_a_discrete_free_response_sums_one_more_sample():
    both = sampled(FOM, 0.05)
    result = tl.reduce(
        tl.LTI(both.A, both.B[:, 0], both.C, dt=0.05), 6, horizon=1, x0=both.B[:, 1], effort=0.2
    )
    rom = tl.LTI(result.rom.A, np.c_[result.rom.B, result.x0], result.rom.C, dt=0.05)
    assert result.error == pytest.approx(summed_error(both, rom, 21), rel=1e-8)


def test_the_reduced_state_fits_an_improper_model():
    E, A = (scipy.linalg.block_diag(*pair) for pair in ((np.eye(12), np.eye(2, k=1)), (FOM.A, np.eye(2))))
    fom = tl.LTI(A, np.r_[FOM.B[:, 0], 0, 1], np.c_[FOM.C, np.ones((3, 2))], E=E)
    result = tl.reduce(fom, 6, horizon=1, x0=np.r_[FOM.B[:, 1], 0, 0], effort=0.2)
    assert result.x0.shape == (result.rom.order,) == (8,)


@pytest.mark.parametrize("D", [0, 2])
def test_a_step_response_that_is_constant(D):
    with pytest.warns(tl.ConvergenceWarning, match="response is zero"):
        assert tl.reduce(tl.LTI(-1, 0, 0, D), 1, horizon=1, match="step").rom.D.item() == D


def test_a_compressed_model_has_no_gain_or_states_to_keep(heat):
    small = tl.compress(heat, 1)
    for options in {"match": "step", "dc_gain": True}, {"x0": np.ones(small.order)}:
        with pytest.raises(ValueError, match="Pass the original model"):
            tl.reduce(small, 3, horizon=1, **options)


def test_parasitic_poles_are_pointed_out():
    fom = tl.LTI(np.diag([-1e12, -1, -2]), [1e9, 1, 1], [1, 1, 1])
    with pytest.warns(UserWarning, match='parasitic.*match="step"'):
        assert "parasitic" in str(tl.tl_bt(fom, 1, 1))
    assert "parasitic" not in str(tl.tl_bt(tl.LTI(np.diag([-1e12, -2e12]), [1, 1], [1, 1]), 1, 1))


@pytest.mark.parametrize(
    ("fom", "options", "message"),
    [
        (tl.LTI(np.diag([0, -1]), [1, 1], [1, 1]), {"match": "step", "dc_gain": True}, "no finite DC gain"),
        (tl.LTI(np.diag([1, 0]), [1, 1], [1, 1], dt=1), {"match": "step", "dc_gain": True}, "z = 1"),
        (FOM, {"dc_gain": True}, 'Pass match="step"'),
        (FOM, {"match": "ramp"}, "match must be"),
        (FOM, {"match": "step", "horizon": math.inf}, "does not die out"),
        (sampled(FOM, 2), {"x0": np.ones(12)}, "less than one step"),
        (FOM, {"x0": np.ones(5)}, "x0 must have 12 rows"),
    ],
)
def test_refusals(fom, options, message):
    with pytest.raises(ValueError, match=message):
        tl.reduce(fom, 1, **{"horizon": 1} | options)


def test_the_bound_with_a_dc_gain_holds_for_models_that_do_not_keep_it():
    """The slow pole hardly shows within the horizon, but doubles the DC gain."""
    fom = tl.LTI(np.diag([-1, -1e-4]), [1, 1], [1, 1e-4])
    kept, free = (tl.reduce(fom, 1, horizon=5, match="step", dc_gain=keep) for keep in (True, False))
    assert kept.lower_bound <= free.relative_error < kept.relative_error / 100

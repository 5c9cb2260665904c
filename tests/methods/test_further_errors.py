"""`output_errors` and `extended_error` against quadrature on the given matrices, and in print."""

import dataclasses
import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import output_errors_and_norms, random_model, sampled
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.driver.further_errors import further_errors
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.problem.request import Request

slow = pytest.mark.slow

SMALL = random_model(np.random.default_rng(0), 8, 2, 2)
UNEVEN = tl.LTI(SMALL.A, SMALL.B, SMALL.C * [[1], [1e-6]], output_names=["force", "Weg ü"])

NODES = 520
ROD = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(NODES, NODES)) * (NODES**2 / 100)
AT = np.eye(NODES)


def assert_further_errors(fom, result, rtol=1e-8):
    rom, horizon = result.rom, result.horizon
    errors, norms = output_errors_and_norms(fom, rom, horizon, result.match)
    np.testing.assert_allclose(result.output_errors, errors / norms, rtol)
    errors, norms = output_errors_and_norms(fom, rom, 2 * horizon, result.match)
    assert result.extended_error == pytest.approx(np.linalg.norm(errors) / np.linalg.norm(norms), rtol)


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.floats(0.3, 2))
def test_any_ports_units_and_time_base(seed, inputs, outputs, is_discrete, horizon):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 6, inputs, outputs)
    model = tl.LTI(model.A, model.B, model.C * 10 ** rng.uniform(-30, 30, (outputs, 1)))
    fom = sampled(model, 0.07) if is_discrete else model
    assert_further_errors(fom, tl.tl_bt(fom, 2, horizon))


@pytest.mark.parametrize("options", [{"match": "step"}, {"match": "step", "dc_gain": True}], ids=str)
@pytest.mark.parametrize("dt", [None, pytest.param(0.07, marks=slow)])
def test_steps_count_their_feedthrough(options, dt):
    model = sampled(SMALL, dt) if dt else SMALL
    fom = tl.LTI(model.A, model.B, model.C * [[1], [1e-3]], [[1, 0], [0.5, 0]], dt=dt)
    assert_further_errors(fom, tl.reduce(fom, 2, horizon=0.6, effort=0.1, **options))


@slow
def test_in_discrete_time_a_free_response_runs_to_the_last_sample_of_2t():
    fom, x0 = sampled(SMALL, 0.1), np.arange(8.0)
    result = tl.reduce(fom, 2, horizon=0.5, x0=x0, effort=0.1)
    rom = result.rom
    wider = (
        tl.LTI(fom.A, np.c_[fom.B, x0], fom.C, dt=0.1),
        tl.LTI(rom.A, np.c_[rom.B, result.x0], rom.C, dt=0.1),
    )
    errors, norms = output_errors_and_norms(*wider, 1.1)
    assert result.extended_error == pytest.approx(np.linalg.norm(errors) / np.linalg.norm(norms), 1e-8)


@slow
@pytest.mark.parametrize(
    "fom",
    [
        pytest.param(tl.LTI(ROD, AT[90], AT[[100, 140, 190]] * [[1], [1e-5], [1e-12]]), id="units"),
        pytest.param(tl.LTI(ROD, AT[90], AT[[100, 350, 510]]), id="far sensors"),
        pytest.param(
            tl.LTI(
                scipy.sparse.block_diag([ROD, 3 * ROD]),
                np.r_[AT[90], 1e-9 * AT[120]],
                scipy.linalg.block_diag(AT[100], AT[140]),
            ),
            id="a faint part",
        ),
    ],
)
def test_an_output_that_compression_drops_is_measured_against_the_given_matrices(fom):
    assert_further_errors(fom, tl.tl_bt(fom, 4, 1), rtol=1e-2)


@slow
@pytest.mark.parametrize("match", ["impulse", "step"])
def test_a_sum_of_modes(match):
    rng, rates = np.random.default_rng(0), np.linspace(10, 3000, 400)
    A = scipy.sparse.block_diag([[[-0.1, rate], [-rate, -0.1]] for rate in rates])
    fom = tl.LTI(A, rng.normal(size=800) / np.repeat(rates, 2), rng.normal(size=(2, 800)) * [[1], [1e-9]])
    assert_further_errors(fom, tl.reduce(fom, 4, horizon=1, match=match, effort=0.1), rtol=1e-5)


@pytest.mark.parametrize("match", ["impulse", pytest.param("step", marks=slow)])
def test_more_ports_than_states(match):
    rng = np.random.default_rng(0)
    model = random_model(rng, 4, 40, 50)
    fom = tl.LTI(model.A, model.B, model.C, rng.normal(size=(50, 40)))
    result = tl.tl_bt(fom, 2, 0.5) if match == "impulse" else tl.reduce(fom, 2, horizon=0.5, match=match)
    assert_further_errors(fom, result)


@slow
def test_a_batch_does_not_share_a_compression_that_drops_an_output():
    rod = tl.examples.heat()
    far = np.eye(rod.order)[[70, 199]] * [[1], [1e-13]]
    fom = tl.LTI(rod.A, rod.B, far)
    for result in tl.batch(tl.tl_irka, fom=fom, order=3, horizon=[1, 2]):
        assert_further_errors(fom, result, rtol=1e-2)


def test_an_output_that_does_not_respond():
    fom = tl.LTI(SMALL.A, SMALL.B, SMALL.C * [[1], [0]])
    result = tl.tl_bt(fom, 2, 1)
    assert result.output_errors[1] == 0 and "worst" not in str(result)
    target = tl.LTI(-1, 1, [1, 0])
    fitted = tl.fit(lambda p: tl.LTI(-1, p, [1, 1]), 1.0, target, 1)
    assert list(fitted.output_errors) == [pytest.approx(0.5), math.inf]
    assert fitted.extended_error == pytest.approx(0.5**0.5)


def test_a_response_that_is_zero():
    with pytest.warns(tl.ConvergenceWarning):
        result = tl.tl_bt(tl.LTI(-np.eye(2), [1, 0], [0, 1]), 1, 1)
    assert list(result.output_errors) == [0] and result.extended_error == 0


def test_a_response_that_overflows_after_the_horizon():
    result = tl.tl_bt(tl.LTI(np.diag([-1.0, -9]), [1, 1], [1, 1]), 1, 1)
    request, steep = (
        Request("fit", tl.LTI(-1, 1, 1), 1, 1.0),
        Dense(*np.array([[[500.0]], [[1]], [[1e-220]]])),
    )
    found = further_errors(request, steep, response_of(request.fom, 1.0, IMPULSE, "fom"), IMPULSE, True)
    assert found["output_errors"] == pytest.approx(1, 1e-3) and found["extended_error"] == math.inf
    assert "inf on [0, 2]" in str(dataclasses.replace(result, **found))


def test_an_infinite_horizon_has_no_extension():
    result = tl.irka(SMALL, 2)
    errors, norms = output_errors_and_norms(SMALL, result.rom, math.inf)
    assert result.extended_error is None and "extended" not in str(result)
    np.testing.assert_allclose(result.output_errors, errors / norms, 1e-8)


def test_a_result_that_went_through_jax_has_neither():
    result = jax.tree.map(lambda leaf: leaf, tl.tl_bt(SMALL, 2, 1))
    assert result.output_errors is None and result.extended_error is None


def test_print_names_an_output_that_is_far_worse_and_the_remedy():
    result = tl.tl_bt(UNEVEN, 6, 1)
    assert result.output_errors[1] > 5 * result.relative_error
    text = str(result)
    assert text.isascii() and f"{result.extended_error:.2e} on [0, 2]" in text
    assert f"{result.output_errors[1]:.2e} in output 1, 'Weg \\xfc'" in text
    assert 'output_weights="equal"' in text
    assert "worst" not in str(tl.tl_bt(SMALL, 6, 1))


def test_ctrl_c_while_they_are_measured_keeps_the_model(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("tlmor_jax.driver.further_errors.resolved_errors", interrupt)
    with pytest.raises(tl.Interrupted) as caught:
        tl.tl_bt(SMALL, 2, 1)
    assert caught.value.result.rom.order == 2 and caught.value.result.output_errors is None

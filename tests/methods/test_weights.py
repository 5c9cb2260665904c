"""`input_weights` and `output_weights`, against models that are scaled by hand."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.oracles import explicit, output_errors_and_norms, random_model
from tests.structures.checks import assert_structure
from tlmor_jax.analysis.equal_weights import as_numbers
from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.models.weighting import Weights

slow = pytest.mark.slow

BASE = random_model(np.random.default_rng(0), 8, 2, 2)
FOM = tl.LTI(BASE.A, BASE.B, BASE.C * [[1], [1e-3]], [[0.1, 0], [0, 1e-3 / 3]], output_names=["p", "T"])
INPUTS, OUTPUTS = np.array([1.0, 3.0]), np.array([0.7, 1100.0])
WEIGHTS = {"input_weights": INPUTS, "output_weights": OUTPUTS}
QUICK = {"horizon": 0.6, "effort": 0.1}


def scaled(system, inputs=INPUTS, outputs=OUTPUTS):
    left = outputs[:, None]
    return tl.LTI(system.A, system.B * inputs, left * system.C, left * system.D * inputs, system.E)


def relative_error(fom, rom, horizon, match="impulse"):
    errors, norms = output_errors_and_norms(fom, rom, horizon, match)
    return np.linalg.norm(errors) / np.linalg.norm(norms)


@pytest.mark.parametrize("options", [{}, {"match": "step"}, {"match": "step", "dc_gain": True}], ids=str)
def test_the_result_is_that_of_the_scaled_model_in_the_users_units(options):
    result = tl.reduce(FOM, 2, **QUICK, **WEIGHTS, **options)
    by_hand = tl.reduce(scaled(FOM), 2, **QUICK, **options)
    for name in "error", "relative_error", "lower_bound", "extended_error", "output_errors":
        assert getattr(result, name) == pytest.approx(getattr(by_hand, name), 1e-6)
    measured = relative_error(scaled(FOM), scaled(result.rom), 0.6, result.match)
    assert result.relative_error == pytest.approx(measured, 1e-8)
    assert result.rom.output_names == ("p", "T") and list(result.output_weights) == list(OUTPUTS)
    assert f"in the weighted {result.match} response" in str(result)
    assert "|output_weights * (y - y_rom)|" in str(result) and "/ input_weights|" in str(result)
    if options.get("dc_gain"):
        gains = [each.D - each.C @ np.linalg.solve(each.A, each.B) for each in (FOM, result.rom)]
        np.testing.assert_allclose(*gains, 1e-9)
    if not options:
        assert (result.rom.D == FOM.D).all()


@given(st.integers(0, 1000), st.sampled_from(["impulse", "step"]))
def test_equal_weights_give_each_input_and_then_each_output_the_norm_one(seed, match):
    rng = np.random.default_rng(seed)
    fom = scaled(random_model(rng, 5, 3, 2), 10 ** rng.uniform(-8, 8, 3), 10 ** rng.uniform(-8, 8, 2))
    inputs, outputs = as_numbers(Weights("equal", "equal"), fom, 0.6, as_criterion(match))
    by_input = scaled(fom, inputs, np.ones(2))
    for model in tl.LTI(by_input.A.T, by_input.C.T, by_input.B.T), scaled(fom, inputs, outputs):
        np.testing.assert_allclose(output_errors_and_norms(model, model, 0.6, match)[1], 1, 1e-9)


@slow
def test_equal_weights_find_a_far_sensor_of_a_large_model_and_pass_over_a_hidden_one():
    n, at = 600, np.eye(600)
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n**2 / 1000)
    fom = tl.LTI(A, at[100] + at[499], [at[110], at[240], at[80] - at[519]])
    result = tl.reduce(fom, 4, horizon=1, output_weights="equal")
    norms = output_errors_and_norms(fom, result.rom, 1)[1]
    assert norms[1] < 1e-6 * norms[0] and result.converged
    np.testing.assert_allclose(result.output_weights, 1 / norms[[0, 1, 0]], 1e-4)


def test_an_output_that_does_not_respond_gets_a_finite_weight():
    result = tl.reduce(tl.LTI(FOM.A, FOM.B, FOM.C * [[1], [0]]), 2, **QUICK, output_weights="equal")
    assert result.output_weights[1] == result.output_weights[0] and result.output_errors[1] == 0


def test_tol_is_for_the_weighted_error():
    result = tl.reduce(FOM, **QUICK, tol=0.35, **WEIGHTS)
    assert relative_error(scaled(FOM), scaled(result.rom), 0.6) <= 0.35
    assert result.rom.order == tl.reduce(scaled(FOM), **QUICK, tol=0.35).rom.order


@slow
def test_initial_states_have_the_weight_one_or_with_equal_the_norm_one():
    x0 = np.arange(8.0)
    result = tl.reduce(FOM, 2, **QUICK, x0=x0, **WEIGHTS)
    by_hand = tl.reduce(scaled(FOM), 2, **QUICK, x0=x0)
    assert result.relative_error == pytest.approx(by_hand.relative_error, 1e-6)
    assert list(result.input_weights) == list(INPUTS)
    times, rest = np.linspace(0, 0.6, 5), np.zeros((5, 2))
    free = [tl.simulate(each.rom, times, rest, each.x0) for each in (result, by_hand)]
    np.testing.assert_allclose(free[0] * OUTPUTS, free[1], atol=1e-5 * abs(free[1]).max())
    equal = [tl.reduce(FOM, 2, **QUICK, x0=size * x0, input_weights="equal") for size in (1, 1e6)]
    assert equal[0].relative_error == pytest.approx(equal[1].relative_error, 1e-6)


@slow
@pytest.mark.parametrize("kind", ["impulse", "step"])
def test_samples(kind):
    times, response = np.linspace(0, 0.6, 200), getattr(tl, kind)
    samples = tl.Samples(times, response(FOM, times), kind, baseline=0, output_names=["p", "T"])
    result = tl.reduce(samples, 2, effort=0.1, input_weights=INPUTS, output_weights="equal")

    def norms(values):
        return np.sqrt(np.einsum("t,tpm->p", samples.weights, (values * INPUTS) ** 2))

    errors = norms(samples.values - response(result.rom, times)) / norms(samples.values)
    np.testing.assert_allclose(result.output_weights * norms(samples.values), 1, 1e-12)
    np.testing.assert_allclose(result.output_errors, errors, 1e-8)
    assert result.relative_error == pytest.approx(np.sqrt(np.mean(errors**2)), 1e-8)
    assert result.extended_error is None and result.rom.output_names == ("p", "T")


@slow
def test_an_improper_model_keeps_its_own_term_in_s():
    fom = tl.as_lti(([2, 8, 8, 4], [1, 4, 3]))
    result = tl.reduce(fom, 1, horizon=2, output_weights=[5])
    assert result.error == pytest.approx(5 * tl.h2_error(fom, result.rom, 2), 1e-8)


@slow
def test_the_error_of_a_compressed_model_is_weighted_too(heat):
    small = tl.compress(tl.LTI(heat.A, heat.B, np.eye(heat.order)[[70, 199]] * [[1], [1e-9]]), 1, 1e-6)
    with pytest.warns(tl.ConvergenceWarning, match="compressed too coarsely"):
        tl.reduce(small, 2, horizon=1, effort=0.1, output_weights=[1, 1e9])


@slow
def test_a_batch_shares_flat_weights_and_varies_lists_of_them():
    shared = tl.batch(tl.reduce, fom=FOM, order=[2, 2], **QUICK, output_weights=list(OUTPUTS))
    varied = tl.batch(tl.reduce, fom=FOM, order=2, **QUICK, output_weights=[OUTPUTS, "equal", None])
    assert [list(each.output_weights) for each in (*shared, varied[0])] == 3 * [list(OUTPUTS)]
    assert varied[1].error == pytest.approx(2**0.5 * varied[1].relative_error)
    assert varied[2].output_weights is None


def test_a_plot_of_errors_measures_a_weighted_result_afresh():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = tl.reduce(FOM, 2, **QUICK, **WEIGHTS)
    drawn = tl.plot.orders(FOM, [result]).lines[0].get_ydata()
    pyplot.close("all")
    assert drawn[0] == pytest.approx(relative_error(FOM, result.rom, 0.6), 1e-6)


@slow
@pytest.mark.parametrize("structure", ["passive", "rc", "second_order"])
def test_weights_that_keep_a_structure(structure):
    A = np.diag([-2.0] * 6) + np.eye(6, k=1) + np.eye(6, k=-1)
    B = np.eye(6)[:, [0, 4]] * [1, 1e-2]
    fom, outputs = tl.LTI(A, B, B.T, np.diag([0.1, 1e-5])), np.array([1.0, 100.0])
    inputs = INPUTS if structure == "second_order" else outputs
    result = tl.reduce(fom, 2, horizon=2, structure=structure, input_weights=inputs, output_weights=outputs)
    assert_structure(structure, explicit(result.rom), result.rom.D, result.params)
    measured = relative_error(scaled(fom, inputs, outputs), scaled(result.rom, inputs, outputs), 2)
    assert result.relative_error == pytest.approx(measured, 1e-8)


@pytest.mark.parametrize("structure", ["passive", "rc"])
@pytest.mark.parametrize(
    "weights", [{"output_weights": [1, 2]}, WEIGHTS, dict.fromkeys(WEIGHTS, "equal")], ids=str
)
def test_weights_that_would_break_a_structure_are_refused(structure, weights):
    with pytest.raises(ValueError, match=f'would break structure="{structure}"'):
        tl.reduce(FOM, 2, horizon=1, structure=structure, **weights)


@pytest.mark.parametrize("port", ["input", "output"])
@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ([1, 0], "must be positive, but that of .*put 1 is 0"),
        ([-2, 1], "must be positive, but that of .*put 0 is -2"),
        ([1, 2, 3], "which makes 2, but it has 3"),
        (2.0, "which makes 2, but it has 1"),
        (np.eye(2), r"its shape is \(2, 2\)"),
        ([1, np.nan], "NaN or Inf"),
        ([1, 1j], "complex"),
        ("auto", 'must be "equal" or'),
    ],
    ids=str,
)
def test_bad_weights_are_named(port, weights, cause):
    with pytest.raises(ValueError, match=f"{port}_weights.*{cause}"):
        tl.reduce(FOM, 2, horizon=1, **{f"{port}_weights": weights})


def test_weights_that_overflow():
    with pytest.raises(ValueError, match="With these weights"):
        tl.reduce(FOM, 2, horizon=1, input_weights=[1e200, 1], output_weights=[1e200, 1])

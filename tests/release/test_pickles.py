"""What the releases pickled still loads, prints and computes. Never rewrite the pickles beside this file."""

import operator
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.oracles import error_and_norm, relative_error, step_error

RELEASES = "d18c7cd", "cdfbade", "19e8def"


def pickled(release):
    return Path(__file__).with_name(f"{release}.pickle")


@pytest.fixture(scope="module", params=RELEASES)
def stored(request):
    return pickle.loads(pickled(request.param).read_bytes())


@pytest.fixture(scope="module")
def first():
    return pickle.loads(pickled("d18c7cd").read_bytes())


@pytest.fixture(scope="module")
def second():
    return pickle.loads(pickled("cdfbade").read_bytes())


@pytest.fixture(scope="module")
def third():
    return pickle.loads(pickled("19e8def").read_bytes())


@pytest.mark.parametrize("name", ["dense", "sparse", "fom", "compressed"])
def test_a_model(first, name, tmp_path):
    model = first[name]
    assert isinstance(model, tl.LTI) and f"order={model.order}" in repr(model)
    assert (model.dt, model.D.shape) == (None, (model.outputs, model.inputs))
    norm = tl.h2_norm(tl.LTI(model.A, model.B, model.C, model.D, model.E), 1.0)
    tl.save(tmp_path / "model.npz", model)
    for copy in model, tl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert tl.h2_norm(copy, 1.0) == pytest.approx(norm, rel=1e-12)


def test_a_compressed_model_remembers_its_horizon(stored):
    small = stored["compressed"]
    assert 0 <= small.error < 1e-8
    with pytest.raises(ValueError, match="horizon"):
        tl.h2_norm(small, 2 * small.horizon)


def test_gramians_and_deviations(stored):
    gramians, deviations = stored["gramians"], stored["deviations"]
    fom = stored["fom"]
    assert repr(gramians).startswith("Gramians(P=") and repr(deviations).startswith("Deviations(E_c=")
    assert np.trace(fom.C @ gramians.P @ fom.C.T) == pytest.approx(tl.h2_norm(fom, 1) ** 2)
    assert deviations.E_c.shape == (fom.outputs, len(deviations.poles))


@pytest.mark.parametrize(
    ("method", "status", "error"),
    [("tl_bt", "TRUNCATED", "3.1641e-01"), ("reduce", "CONVERGED", "5.4902e-02")],
)
def test_a_result(first, method, status, error):
    loaded = first[method]
    for result in loaded, pickle.loads(pickle.dumps(loaded)), jax.tree.map(lambda leaf: leaf, loaded):
        assert (result.method, result.status, result.horizon) == (method, tl.Status[status], 2)
        assert result.converged and not result.stable
        assert result.output_errors is None and result.extended_error is None
        assert error in str(result) and f"{result.optimality.e_c:.1e}" in str(result)
    assert loaded.relative_error == pytest.approx(relative_error(first["fom"], loaded.rom, 2), rel=1e-8)
    assert tl.h2_error(first["fom"], loaded.rom, 2) == pytest.approx(loaded.error, rel=1e-8)


def test_discrete_sparse_and_improper_models(second):
    assert tl.impulse(second["dense"], [0, 0.1, 0.2]).ravel() == pytest.approx([0, 3, 0.1])
    assert tl.h2_norm(second["sparse"], 2) == pytest.approx(tl.h2_norm(second["fom"], 1) / 2**0.5)
    assert tl.step(second["descriptor"], [0, 1]).ravel() == pytest.approx([0, 1 - np.exp(-1)])
    assert second["fom"].input_names == ("heat",)


def test_results_for_an_impulse_a_step_and_an_initial_state(second):
    fom = second["fom"]
    for name, error in ("tl_bt", relative_error), ("reduce", relative_error), ("step", step_error):
        result = pickle.loads(pickle.dumps(second[name]))
        assert result.converged and result.trusted and f"{result.relative_error:.4e}" in str(result)
        assert result.relative_error == pytest.approx(error(fom, result.rom, 2), rel=1e-8)
    assert (second["step"].match, second["x0"].x0.shape) == ("step", (3,))


def test_every_public_class_and_function(second):
    assert len(second["public"]) == 32 and isinstance(second["warning"], tl.ConvergenceWarning)
    assert all(value is getattr(tl, name) for name, value in second["public"].items())


def test_each_kind_of_model(third):
    fom, t = third["fom"], np.array([0.0, 1.0])
    assert tl.step(third["dense"], t).ravel() == pytest.approx(2.5 - np.exp(-t) - np.exp(-2 * t))
    assert tl.impulse(third["discrete"], [0, 0.1, 0.2]).ravel() == pytest.approx([0, 3, 0.1])
    assert tl.step(third["descriptor"], t).ravel() == pytest.approx(3 - np.exp(-t))
    assert tl.h2_norm(third["sparse"], 2) == pytest.approx(error_and_norm(fom, fom, 1)[1] / 2**0.5)
    assert relative_error(fom, third["compressed"], 1) < 1e-8
    for name in "dense", "discrete", "descriptor", "sparse", "compressed":
        assert f"order={third[name].order}" in repr(third[name])


@pytest.mark.parametrize(
    "name", ["tl_bt", "tl_irka", "reduce", "step", "passive", "second_order", "rc", "fit"]
)
def test_a_result_of_each_method_and_structure(third, name):
    loaded, fom = third[name], third["masses" if name == "second_order" else "fom"]
    error = (step_error if name == "step" else relative_error)(fom, loaded.rom, 2)
    for result in loaded, pickle.loads(pickle.dumps(loaded)), jax.tree.map(lambda leaf: leaf, loaded):
        assert result.converged and result.trusted and result.stable
        assert result.relative_error == pytest.approx(error, rel=1e-7)
        assert f"{result.relative_error:.4e}" in str(result)


def test_the_parameters_of_structures_and_of_a_fit(third):
    for name in "passive", "second_order", "rc":
        assert third[name].structure == name and f"{third[name].free_error:.4e}" in str(third[name])
    passive, springs, rc, fit = (third[name].params for name in ("passive", "second_order", "rc", "fit"))
    assert passive["J"] - passive["R"] == pytest.approx(third["passive"].rom.A)
    assert springs["K"].item() == pytest.approx(np.linalg.det(third["second_order"].rom.A))
    assert tl.step(third["rc"].rom, [1.0]).item() == pytest.approx(rc["R"] @ (1 - np.exp(-1 / rc["tau"])))
    assert -np.exp(fit["log_rate"]) == pytest.approx(third["fit"].rom.A.item())


def test_a_reduced_initial_state(third):
    fom, result = third["fom"], third["x0"]
    full = tl.LTI(fom.A, [0, 1, 0], fom.C)
    assert relative_error(full, tl.LTI(result.rom.A, result.x0, result.rom.C), 2) < 0.02


def test_samples_and_their_result(third):
    samples, result = third["samples"], third["sampled"]
    assert (samples.kind, samples.input_names, samples.outputs) == ("step", ("heat",), 1)
    assert repr(samples).startswith("Samples(") and f"{result.relative_error:.4e}" in str(result)
    for copy in samples, pickle.loads(pickle.dumps(samples)), jax.tree.map(lambda leaf: leaf, samples):
        assert tl.h2_error(copy, third["fom"], relative=True) < 1e-10
        assert tl.h2_error(copy, result.rom, relative=True) == pytest.approx(result.relative_error)
    # The sum over 41 samples is a rough rule for the integral.
    assert result.relative_error == pytest.approx(step_error(third["fom"], result.rom, 2), rel=0.05)
    assert result.converged and result.noise < result.relative_error


def test_a_reduced_family_and_its_result(third, tmp_path):
    fom, family, result = third["fom"], third["family"], third["family_result"]
    assert repr(family) == "AffineLTI(order=1, inputs=1, outputs=1, parameters=1)"
    assert family.bounds.tolist() == [[0, 2]]
    assert result.converged and result.stable and f"{result.worst_error:.2e}" in str(result)
    p = result.worst_point
    full = tl.LTI(fom.A - np.diag([0, 0, p[0]]), fom.B, fom.C)
    tl.save(tmp_path / "family.npz", family)
    for copy in result.rom, tl.load(tmp_path / "family.npz"), jax.tree.map(lambda leaf: leaf, family):
        assert relative_error(full, copy(p), 2) == pytest.approx(result.worst_error, rel=1e-6)


def test_wilson_gradients_and_optimality(third):
    fom, gradients, h = third["fom"], third["wilson_gradients"], 1e-5
    for k, name in enumerate("ABC"):
        up, down = (tl.LTI(*([-1, 1, 1] + sign * h * np.eye(3)[k])) for sign in (1, -1))
        slope = (error_and_norm(fom, up, 2)[0] ** 2 - error_and_norm(fom, down, 2)[0] ** 2) / (2 * h)
        assert getattr(gradients, name).item() == pytest.approx(slope, rel=1e-6)
    assert repr(third["optimality"]).startswith("Optimality(e_c=")
    assert third["optimality"] == pytest.approx(tl.optimality(fom, third["tl_bt"].rom, 2), rel=1e-5)


def test_every_public_class_and_function_with_the_plots_and_examples(third):
    assert len(third["public"]) == 53
    assert all(value is operator.attrgetter(name)(tl) for name, value in third["public"].items())
    assert isinstance(third["warning"], tl.ConvergenceWarning) and str(third["warning"]) == "stopped short"


@pytest.mark.parametrize("release", RELEASES)
def test_a_process_that_has_not_imported_the_library(release):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['reduce'].status.name)"
    done = subprocess.run([sys.executable, "-c", code, pickled(release)], capture_output=True, text=True)
    assert done.stdout.strip() == "CONVERGED", done.stderr
